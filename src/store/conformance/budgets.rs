//! The rules for budgets, alone and with a claim.

use std::time::Duration;

use futures_util::future::try_join_all;

use super::harness::{
    CheckResult, GRANTED, Harness, LONG, SECOND, at_rate, expect_answer, leased, numbered,
    random_id,
};
use crate::Rate;
use crate::store::Decision::{Granted, Limited};
use crate::store::{Charge, Decision, Grant, Settlement};

fn is_about(wait: Duration, hours: u32) -> bool {
    wait.abs_diff(SECOND * 3600 * hours) < SECOND * 60
}

pub(super) async fn burst(store: &Harness) -> CheckResult {
    for anonymous in [false, true] {
        let budget = store.budget(3, anonymous);
        for left in [2, 1, 0] {
            let step = format!("a charge that leaves {left}");
            expect_answer!(&step, store.charge(&budget).await?, Granted(Grant { remaining, .. }) if remaining == Some(left));
        }
        // This is asked twice, because a refusal must not add to the wait.
        for _ in 0..2 {
            let answer = store.charge(&budget).await?;
            expect_answer!("a charge an hour early", answer, Limited { wait } if is_about(wait, 1));
        }
    }
    Ok(())
}

pub(super) async fn refills(
    store: &Harness,
    pass_time: &mut impl AsyncFnMut(Duration),
) -> CheckResult {
    let both = |rate| [false, true].map(|anonymous| at_rate(rate, store.budget(1, anonymous)));
    let slow = both(Rate::per_minute(30).with_burst(2));
    let fast = both(Rate::per_second(10).with_burst(2));
    for budget in slow.iter().chain(&slow).chain(&fast) {
        expect_answer!("a charge within the burst", store.charge(budget).await?, Granted(_));
    }
    pass_time(SECOND * 2).await;
    for budget in &slow {
        expect_answer!(
            "a charge after one interval",
            store.charge(budget).await?,
            Granted(Grant { remaining: Some(0), .. })
        );
        expect_answer!("a second one", store.charge(budget).await?, Limited { .. });
    }
    for budget in &fast {
        expect_answer!(
            "a charge after a long rest",
            store.charge(budget).await?,
            Granted(Grant { remaining: Some(1), .. })
        );
    }
    Ok(())
}

pub(super) async fn pairs(store: &Harness) -> CheckResult {
    for (anonymous, flip) in [(false, false), (false, true), (true, false), (true, true)] {
        let small = store.budget(1, anonymous);
        let large = at_rate(Rate::per_day(1).with_burst(3), store.budget(1, !anonymous));
        let (a, b) = if flip { (&large, &small) } else { (&small, &large) };
        expect_answer!(
            "a pair with room",
            store.charge_both(a, b).await?,
            Granted(Grant { remaining: Some(0), .. })
        );
        let answer = store.charge_both(a, b).await?;
        expect_answer!("a pair with one spent", answer, Limited { wait } if is_about(wait, 1));
        expect_answer!(
            "the other afterwards",
            store.charge(&large).await?,
            Granted(Grant { remaining: Some(1), .. })
        );
        expect_answer!(
            "its last request",
            store.charge(&large).await?,
            Granted(Grant { remaining: Some(0), .. })
        );
        let answer = store.charge_both(a, b).await?;
        expect_answer!("a pair with both spent", answer, Limited { wait } if is_about(wait, 24));
    }
    Ok(())
}

pub(super) async fn replays_are_free(store: &Harness) -> CheckResult {
    for claim in store.record_of_each_kind() {
        let budget = store.budget(2, false);
        let answer = store.claim_and_charge(&claim, &budget).await?;
        expect_answer!("a charged claim", answer, Granted(Grant { remaining: Some(1), .. }));
        let answer = store.claim_and_charge(&claim, &budget).await?;
        expect_answer!("its copy", answer, Decision::Seen | Decision::Leased { .. });
        expect_answer!(
            "the budget afterwards",
            store.charge(&budget).await?,
            Granted(Grant { remaining: Some(0), .. })
        );
        let answer = store.claim_and_charge(&claim, &budget).await?;
        expect_answer!("a copy over the rate", answer, Decision::Seen | Decision::Leased { .. });
    }
    Ok(())
}

pub(super) async fn refusal_leaves_no_record(store: &Harness) -> CheckResult {
    let spent = store.budget(1, false);
    expect_answer!("a first charge", store.charge(&spent).await?, Granted(_));

    // These two records exist already, but a claim on them could be granted again.
    let number = numbered(&store.record(LONG), 1);
    let lease = leased(&store.record(LONG), LONG, Some(random_id()));
    expect_answer!("a first number", store.claim(&number).await?, GRANTED);
    expect_answer!("a new lease", store.claim(&lease).await?, GRANTED);
    expect_answer!("a release", store.settle(&lease, Settlement::Release).await?, true);

    for claim in store.record_of_each_kind().into_iter().chain([numbered(&number, 2), lease]) {
        let answer = store.claim_and_charge(&claim, &spent).await?;
        expect_answer!("a claim an hour early", answer, Decision::Limited { wait } if is_about(wait, 1));
        expect_answer!("the same claim, uncharged", store.claim(&claim).await?, GRANTED);
    }
    Ok(())
}

pub(super) async fn flood(store: &Harness) -> CheckResult {
    // This check has its own partition. A flood makes budgets share state, which could fail later
    // checks.
    let partition = random_id();
    let address = || Charge { partition, ..at_rate(Rate::per_minute(1), store.budget(1, true)) };
    let mut spent = Vec::new();
    for _ in 0..200 {
        let budget = at_rate(Rate::per_hour(1), address());
        if let Granted(_) = store.charge(&budget).await? {
            spent.push(budget);
        }
        let newcomers: Vec<_> = (0..50).map(|_| address()).collect();
        try_join_all(newcomers.iter().map(|budget| store.charge(budget))).await?;
    }
    for budget in &spent {
        expect_answer!(
            "a spent budget after the flood",
            store.charge(budget).await?,
            Limited { .. }
        );
    }
    let key = Charge { partition, ..store.budget(1, false) };
    expect_answer!("a new key's budget after the flood", store.charge(&key).await?, Granted(_));
    Ok(())
}
