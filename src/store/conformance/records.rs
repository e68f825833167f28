//! The rules for plain records, increasing numbers, losses, labels and capacity.

use std::time::Duration;

use futures_util::future::try_join_all;

use super::harness::{
    CheckResult, GRANTED, Harness, LONG, MAY_BE_COPY, SECOND, expect_answer, failed, leased,
    numbered, random_id,
};
use crate::store::{Claim, Decision, Settlement};

const MAX_SHARE: usize = 20_000;

pub(super) async fn once(store: &Harness) -> CheckResult {
    let record = store.record(LONG);
    expect_answer!("a new record", store.claim(&record).await?, GRANTED);
    expect_answer!("its copy", store.claim(&record).await?, Decision::Seen);
    let other_owner = Claim { owner: random_id(), ..record.clone() };
    expect_answer!("its copy from another owner", store.claim(&other_owner).await?, Decision::Seen);
    expect_answer!(
        "another record",
        store.claim(&Claim { id: random_id(), ..record }).await?,
        GRANTED
    );
    Ok(())
}

pub(super) async fn kept_until_expiry(
    store: &Harness,
    pass_time: &mut impl AsyncFnMut(Duration),
) -> CheckResult {
    let record = store.record(SECOND * 3);
    expect_answer!("a new record", store.claim(&record).await?, GRANTED);
    let brief = Claim { keep: SECOND / 10, ..record.clone() };
    expect_answer!("a copy with a short `keep`", store.claim(&brief).await?, Decision::Seen);
    pass_time(SECOND * 2).await;
    expect_answer!("a copy after 2 of 3 seconds", store.claim(&record).await?, Decision::Seen);
    Ok(())
}

pub(super) async fn increasing(
    store: &Harness,
    pass_time: &mut impl AsyncFnMut(Duration),
) -> CheckResult {
    let record = store.record(SECOND / 10);
    // 9 and 10 sort wrongly as text; the rest are lost by floats or by signed integers.
    for number in [0, 9, 10, 1 << 53, (1 << 53) + 1, 1 << 63, u64::MAX - 1, u64::MAX] {
        let step = format!("the number {number}");
        expect_answer!(&step, store.claim(&numbered(&record, number)).await?, GRANTED);
        for old in [0, number.saturating_sub(1), number] {
            let step = format!("{old} after {number}");
            expect_answer!(&step, store.claim(&numbered(&record, old)).await?, Decision::Seen);
        }
    }
    pass_time(SECOND * 2).await;
    expect_answer!(
        "an old number after `keep`",
        store.claim(&numbered(&record, 1)).await?,
        Decision::Seen
    );
    let other = Claim { id: random_id(), ..record };
    expect_answer!("a low number elsewhere", store.claim(&numbered(&other, 1)).await?, GRANTED);
    Ok(())
}

/// Adds records like this one until the store refuses, and returns those that it took.
async fn fill(store: &Harness, like: &Claim) -> CheckResult<Vec<Claim>> {
    let mut held = Vec::new();
    while held.len() <= MAX_SHARE {
        let claims: Vec<_> = (0..50).map(|_| Claim { id: random_id(), ..like.clone() }).collect();
        let answers = try_join_all(claims.iter().map(|claim| store.claim(claim))).await?;
        for (claim, answer) in claims.into_iter().zip(&answers) {
            expect_answer!("a new record", *answer, GRANTED | Decision::Full);
            held.extend((*answer == GRANTED).then_some(claim));
        }
        if answers.contains(&Decision::Full) {
            break;
        }
    }
    Ok(held)
}

pub(super) async fn expiry_frees_room(
    store: &Harness,
    pass_time: &mut impl AsyncFnMut(Duration),
) -> CheckResult {
    let record = store.record(SECOND * 2);
    fill(store, &record).await?;
    // `keep` is a minimum, so a store may expire records late, in coarse steps.
    for _ in 0..120 {
        pass_time(SECOND * 3).await;
        if store.claim(&record).await? == GRANTED {
            return Ok(());
        }
    }
    Err("the owner had no room six minutes after its records expired".into())
}

pub(super) async fn share(store: &Harness) -> CheckResult {
    let record = store.record(LONG);
    let held = fill(store, &record).await?;
    if held.len() > MAX_SHARE {
        return Err(format!("one owner was granted over {MAX_SHARE} records"));
    }
    for claim in [record.clone(), numbered(&record, 1), leased(&record, LONG, None)] {
        expect_answer!("a record over the share", store.claim(&claim).await?, Decision::Full);
    }
    let budget = store.budget(1, false);
    expect_answer!(
        "a charged one",
        store.claim_and_charge(&record, &budget).await?,
        Decision::Full
    );
    expect_answer!("its budget afterwards", store.charge(&budget).await?, Decision::Granted(_));
    expect_answer!(
        "one over share and rate",
        store.claim_and_charge(&record, &budget).await?,
        Decision::Full
    );
    let other_owner = Claim { owner: random_id(), ..record };
    expect_answer!("another owner's record", store.claim(&other_owner).await?, GRANTED);
    for claims in held.chunks(50) {
        for answer in try_join_all(claims.iter().map(|claim| store.claim(claim))).await? {
            expect_answer!("a copy of a live record", answer, Decision::Seen);
        }
    }
    Ok(())
}

pub(super) async fn losses(store: &Harness) -> CheckResult {
    let since = store.store().complete_since().await.map_err(failed)?;
    let Some(since) = since else { return Ok(()) };
    for (claim, early) in store.record_of_each_kind().into_iter().zip([
        Decision::Unknown,
        Decision::Unknown,
        MAY_BE_COPY,
    ]) {
        let before = Claim { signed_by: since.checked_sub(LONG), ..claim.clone() };
        expect_answer!("a claim from before then", store.claim(&before).await?, it if it == early);
        let after = Claim { id: random_id(), signed_by: Some(since + LONG), ..claim };
        expect_answer!("a claim from after it", store.claim(&after).await?, GRANTED);
    }
    Ok(())
}

pub(super) async fn labels(store: &Harness) -> CheckResult {
    let (name, value) = (random_id(), Some(random_id()));
    let label = async |first| store.store().label(name, first).await.map_err(failed);
    expect_answer!("reading a new label", label(None).await?, None);
    for (step, first) in
        [("setting it", value), ("setting it again", Some(name)), ("reading it", None)]
    {
        expect_answer!(step, label(first).await?, found if found == value);
    }
    Ok(())
}

/// A store need not forget a delivery to make room. If it does, it must own up to that.
pub(super) async fn forgetting_early(store: &Harness) -> CheckResult {
    let like = leased(&store.delivery(Some(Duration::ZERO)), LONG, None);
    let handle = async |claim: &Claim| {
        let answer = store.claim(claim).await?;
        store.settle(claim, Settlement::Commit).await.map(|_| answer)
    };
    let (mut first, mut has_forgotten) = (Vec::new(), false);
    for _ in 0..=MAX_SHARE / 50 {
        let claims: Vec<_> = (0..50).map(|_| Claim { id: random_id(), ..like.clone() }).collect();
        if try_join_all(claims.iter().map(handle)).await?.contains(&Decision::Full) || has_forgotten
        {
            break;
        }
        if first.is_empty() {
            first = claims;
        }
        let answer = handle(&first[0]).await?;
        expect_answer!("a late copy", answer, Decision::Seen | MAY_BE_COPY);
        has_forgotten = answer == MAY_BE_COPY;
    }
    for answer in try_join_all(first.iter().map(handle)).await? {
        expect_answer!("a late copy", answer, Decision::Seen | Decision::Full | MAY_BE_COPY);
    }
    Ok(())
}
