//! The rules for leases.

use std::time::Duration;

use super::harness::{
    CheckResult, GRANTED, Harness, LONG, SECOND, expect_answer, leased, random_id,
};
use crate::store::Claimed;
use crate::store::Settlement::{Commit, Release, Renew};

pub(super) async fn exclusive(store: &Harness) -> CheckResult {
    let first = leased(&store.record(LONG * 2), LONG, None);
    let second = leased(&first, LONG, None);
    expect_answer!("a new lease", store.claim(&first).await?, GRANTED);
    expect_answer!(
        "a copy in flight, with ten minutes left",
        store.claim(&second).await?,
        Claimed::Leased { wait } if wait > LONG - SECOND * 60 && wait <= LONG + SECOND
    );
    expect_answer!("a release", store.settle(&first, Release).await?, true);
    expect_answer!("a copy after the release", store.claim(&second).await?, GRANTED);
    expect_answer!("a commit", store.settle(&second, Commit).await?, true);
    expect_answer!("a copy after the commit", store.claim(&first).await?, Claimed::Seen);
    Ok(())
}

pub(super) async fn holder_only(store: &Harness) -> CheckResult {
    let no_lease = async |step, claim| {
        for settlement in [Renew(LONG), Commit, Release] {
            let step = format!("{settlement:?} {step}");
            expect_answer!(&step, store.settle(claim, settlement).await?, false);
        }
        Ok(())
    };
    let holder = leased(&store.record(LONG), LONG, None);
    let other = leased(&holder, LONG, None);
    no_lease("before any claim", &holder).await?;
    expect_answer!("a new lease", store.claim(&holder).await?, GRANTED);
    no_lease("with another token", &other).await?;
    expect_answer!("a copy after that", store.claim(&other).await?, Claimed::Leased { .. });
    expect_answer!("a release", store.settle(&holder, Release).await?, true);
    no_lease("after a release", &holder).await?;
    expect_answer!("a copy after the release", store.claim(&other).await?, GRANTED);
    expect_answer!("a commit", store.settle(&other, Commit).await?, true);
    no_lease("after a commit", &other).await?;
    expect_answer!("a copy after the commit", store.claim(&holder).await?, Claimed::Seen);
    Ok(())
}

pub(super) async fn expires_unless_renewed(
    store: &Harness,
    pass_time: &mut impl AsyncFnMut(Duration),
) -> CheckResult {
    let dropped = leased(&store.record(LONG), SECOND, None);
    let late = leased(&store.record(LONG), SECOND, None);
    // These two leases outlast their records' `keep`.
    let renewed = leased(&store.record(SECOND / 10), SECOND, None);
    let long = leased(&store.record(SECOND / 10), LONG, None);
    for claim in [&dropped, &late, &long, &renewed] {
        expect_answer!("a new lease", store.claim(claim).await?, GRANTED);
    }
    expect_answer!("a renewal", store.settle(&renewed, Renew(LONG)).await?, true);
    pass_time(SECOND * 2).await;

    for held in [&renewed, &long] {
        let copy = leased(held, LONG, None);
        expect_answer!("a copy within the term", store.claim(&copy).await?, Claimed::Leased { .. });
        expect_answer!("a commit within the term", store.settle(held, Commit).await?, true);
    }
    expect_answer!("a late commit that nobody contests", store.settle(&late, Commit).await?, true);
    expect_answer!(
        "a copy after it",
        store.claim(&leased(&late, LONG, None)).await?,
        Claimed::Seen
    );
    let successor = leased(&dropped, LONG, None);
    expect_answer!("a copy after the term", store.claim(&successor).await?, GRANTED);
    expect_answer!("the old holder's release", store.settle(&dropped, Release).await?, false);
    expect_answer!("the new holder's commit", store.settle(&successor, Commit).await?, true);
    Ok(())
}

pub(super) async fn kept_from_commit(
    store: &Harness,
    pass_time: &mut impl AsyncFnMut(Duration),
) -> CheckResult {
    let lease = leased(&store.record(SECOND * 3), SECOND * 3, None);
    expect_answer!("a new lease", store.claim(&lease).await?, GRANTED);
    pass_time(SECOND * 2).await;
    expect_answer!("a commit after 2 of 3 seconds", store.settle(&lease, Commit).await?, true);
    pass_time(SECOND * 2).await;
    let copy = leased(&lease, LONG, None);
    expect_answer!(
        "a copy 2 of 3 seconds after the commit",
        store.claim(&copy).await?,
        Claimed::Seen
    );
    Ok(())
}

pub(super) async fn bound_to_body(
    store: &Harness,
    pass_time: &mut impl AsyncFnMut(Duration),
) -> CheckResult {
    let body = Some(random_id());
    let first = leased(&store.record(LONG), LONG, body);
    let second = leased(&first, SECOND / 2, body);
    let third = leased(&second, LONG, body);
    let other = leased(&third, LONG, Some(random_id()));
    expect_answer!("a new lease", store.claim(&first).await?, GRANTED);
    expect_answer!("another body in flight", store.claim(&other).await?, Claimed::OtherBody);
    expect_answer!("a renewal", store.settle(&first, Renew(LONG)).await?, true);
    expect_answer!("a release", store.settle(&first, Release).await?, true);
    expect_answer!("another body after a release", store.claim(&other).await?, Claimed::OtherBody);
    expect_answer!("the same body after a release", store.claim(&second).await?, GRANTED);
    pass_time(SECOND * 2).await;
    expect_answer!("another body after the term", store.claim(&other).await?, Claimed::OtherBody);
    expect_answer!("the same body after the term", store.claim(&third).await?, GRANTED);
    expect_answer!("a commit", store.settle(&third, Commit).await?, true);
    expect_answer!("another body after a commit", store.claim(&other).await?, Claimed::OtherBody);
    expect_answer!("the same body after a commit", store.claim(&first).await?, Claimed::Seen);
    Ok(())
}
