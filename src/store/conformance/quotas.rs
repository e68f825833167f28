//! The rules for costs and quotas.

use std::time::Duration;

use super::harness::{CheckResult, GRANTED, Harness, LONG, SECOND, expect_answer, random_id};
use super::races::winners;
use crate::store::Decision::{Granted, Limited, OverQuota};
use crate::store::{Charge, Claim, Decision, Grant, QuotaCharge};

fn with_quota(budget: Charge, cost: u32, limit: u64) -> Charge {
    Charge { cost, quota: Some(QuotaCharge { counter: random_id(), limit, keep: LONG }), ..budget }
}

pub(super) async fn costs(store: &Harness) -> CheckResult {
    for anonymous in [false, true] {
        let budget = Charge { cost: 4, ..store.budget(10, anonymous) };
        expect_answer!(
            "4 of 10",
            store.charge(&budget).await?,
            Granted(Grant { remaining: Some(6), .. })
        );
        expect_answer!(
            "4 of 6",
            store.charge(&budget).await?,
            Granted(Grant { remaining: Some(2), .. })
        );
        let answer = store.charge(&budget).await?;
        expect_answer!("4 of 2", answer, Limited { wait } if wait.as_secs().abs_diff(7200) < 60);
        let rest = Charge { cost: 2, ..budget };
        expect_answer!(
            "2 of 2",
            store.charge(&rest).await?,
            Granted(Grant { remaining: Some(0), .. })
        );

        let large = Charge { cost: 5, ..store.budget(2, anonymous) };
        expect_answer!(
            "5 of a full 2",
            store.charge(&large).await?,
            Granted(Grant { remaining: Some(0), .. })
        );
        let answer = store.charge(&large).await?;
        expect_answer!("5 again", answer, Limited { wait } if wait.as_secs().abs_diff(5 * 3600) < 60);
    }
    Ok(())
}

pub(super) async fn exact(
    store: &Harness,
    pass_time: &mut impl AsyncFnMut(Duration),
) -> CheckResult {
    let charge = with_quota(store.budget(100, false), 3, 7);
    expect_answer!("a new counter", store.quota_used(&charge).await?, 0);
    expect_answer!(
        "3 of 7",
        store.charge(&charge).await?,
        Granted(Grant { remaining: Some(97), used: Some(3), .. })
    );
    pass_time(SECOND).await;
    expect_answer!(
        "3 of 4",
        store.charge(&charge).await?,
        Granted(Grant { remaining: Some(94), used: Some(6), .. })
    );
    expect_answer!("3 of 1", store.charge(&charge).await?, OverQuota { used: 6 });
    let last = Charge { cost: 1, ..charge };
    expect_answer!(
        "1 of 1",
        store.charge(&last).await?,
        Granted(Grant { remaining: Some(93), used: Some(7), .. })
    );
    expect_answer!("the counter", store.quota_used(&last).await?, 7);
    let alone = with_quota(Charge { budget: None, ..last }, 2, 3);
    let answer = store.charge(&alone).await?;
    expect_answer!(
        "2 of 3 with no budget",
        answer,
        Granted(Grant { remaining: None, used: Some(2), .. })
    );
    expect_answer!("2 of 1 with no budget", store.charge(&alone).await?, OverQuota { used: 2 });
    Ok(())
}

pub(super) async fn one_decision(store: &Harness) -> CheckResult {
    for [first, second] in
        store.record_of_each_kind().into_iter().zip(store.record_of_each_kind()).map(<[_; 2]>::from)
    {
        let charge = with_quota(store.budget(2, false), 1, 1);
        let answer = store.claim_and_charge(&first, &charge).await?;
        expect_answer!("a claim", answer, Granted(Grant { remaining: Some(1), used: Some(1), .. }));
        let answer = store.claim_and_charge(&first, &charge).await?;
        expect_answer!("its copy", answer, Decision::Seen | Decision::Leased { .. });
        let answer = store.claim_and_charge(&second, &charge).await?;
        expect_answer!("a claim over the quota", answer, Decision::OverQuota { used: 1 });

        let fresh = with_quota(charge.clone(), 1, 5);
        expect_answer!(
            "the budget afterwards",
            store.charge(&fresh).await?,
            Granted(Grant { remaining: Some(0), .. })
        );
        let answer = store.claim_and_charge(&second, &fresh).await?;
        expect_answer!("a claim over the rate", answer, Decision::Limited { .. });
        expect_answer!("the counter afterwards", store.quota_used(&fresh).await?, 1);
        expect_answer!("a charge over both", store.charge(&charge).await?, OverQuota { .. });
        expect_answer!("the refused claim, uncharged", store.claim(&second).await?, GRANTED);
    }
    Ok(())
}

pub(super) async fn races(store: &Harness) -> CheckResult {
    for _ in 0..20 {
        let (record, shared) = (store.record(LONG), with_quota(store.budget(100, false), 2, 11));
        let won = winners(store, |store, _| {
            let claim = Claim { id: random_id(), ..record.clone() };
            let charge = Charge { budget: store.budget(100, false).budget, ..shared.clone() };
            async move {
                Ok(matches!(store.claim_and_charge(&claim, &charge).await?, Decision::Granted(_)))
            }
        });
        expect_answer!("counting the winners of 11 at a cost of 2", won.await?, 5);
    }
    Ok(())
}
