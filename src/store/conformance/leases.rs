//! The rules for leases.

use std::num::NonZeroU32;
use std::time::Duration;

use super::harness::{
    CheckResult, GRANTED, Harness, LONG, MAY_BE_COPY, SECOND, expect_answer, failed, leased,
    random_id,
};
use crate::store::Settlement::{Commit, Release, Renew};
use crate::store::{Claim, ClaimKind, Decision, DeliveryName, Variant};

pub(super) async fn exclusive(store: &Harness) -> CheckResult {
    let first = leased(&store.record(LONG * 2), LONG, None);
    let second = leased(&first, LONG, None);
    expect_answer!("a new lease", store.claim(&first).await?, GRANTED);
    expect_answer!(
        "a copy in flight, with ten minutes left",
        store.claim(&second).await?,
        Decision::Leased { wait } if wait > LONG - SECOND * 60 && wait <= LONG + SECOND
    );
    expect_answer!("a release", store.settle(&first, Release).await?, true);
    expect_answer!("a copy after the release", store.claim(&second).await?, GRANTED);
    expect_answer!("a commit", store.settle(&second, Commit).await?, true);
    expect_answer!("a copy after the commit", store.claim(&first).await?, Decision::Seen);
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
    expect_answer!("a copy after that", store.claim(&other).await?, Decision::Leased { .. });
    expect_answer!("a release", store.settle(&holder, Release).await?, true);
    no_lease("after a release", &holder).await?;
    expect_answer!("a copy after the release", store.claim(&other).await?, GRANTED);
    expect_answer!("a commit", store.settle(&other, Commit).await?, true);
    no_lease("after a commit", &other).await?;
    expect_answer!("a copy after the commit", store.claim(&holder).await?, Decision::Seen);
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
        expect_answer!(
            "a copy within the term",
            store.claim(&copy).await?,
            Decision::Leased { .. }
        );
        expect_answer!("a commit within the term", store.settle(held, Commit).await?, true);
    }
    expect_answer!("a late commit that nobody contests", store.settle(&late, Commit).await?, true);
    expect_answer!(
        "a copy after it",
        store.claim(&leased(&late, LONG, None)).await?,
        Decision::Seen
    );
    let successor = leased(&dropped, LONG, None);
    expect_answer!("a copy after the term", store.claim(&successor).await?, MAY_BE_COPY);
    expect_answer!("the old holder's release", store.settle(&dropped, Release).await?, false);
    expect_answer!("the new holder's release", store.settle(&successor, Release).await?, true);
    expect_answer!("a copy after that", store.claim(&successor).await?, MAY_BE_COPY);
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
        Decision::Seen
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
    expect_answer!("another body in flight", store.claim(&other).await?, Decision::OtherBody);
    expect_answer!("a renewal", store.settle(&first, Renew(LONG)).await?, true);
    expect_answer!("a release", store.settle(&first, Release).await?, true);
    expect_answer!("another body after a release", store.claim(&other).await?, Decision::OtherBody);
    expect_answer!("the same body after a release", store.claim(&second).await?, GRANTED);
    pass_time(SECOND * 2).await;
    expect_answer!("another body after the term", store.claim(&other).await?, Decision::OtherBody);
    expect_answer!("the same body after the term", store.claim(&third).await?, MAY_BE_COPY);
    expect_answer!("a commit", store.settle(&third, Commit).await?, true);
    expect_answer!("another body after a commit", store.claim(&other).await?, Decision::OtherBody);
    expect_answer!("the same body after a commit", store.claim(&first).await?, Decision::Seen);
    Ok(())
}

/// A lease on the same record, for this variant.
fn of_variant(record: &Claim, tag: NonZeroU32, is_strict: bool) -> Claim {
    let mut claim = leased(record, LONG, None);
    if let ClaimKind::Lease { variant, .. } = &mut claim.kind {
        *variant = Some(Variant { tag, is_strict });
    }
    claim
}

pub(super) async fn variants(store: &Harness) -> CheckResult {
    let (one, another) = (NonZeroU32::MAX, NonZeroU32::MIN);
    for keep_when_full in [None, Some(LONG / 2)] {
        let first = of_variant(&Claim { keep_when_full, ..store.record(LONG) }, one, false);
        let other = of_variant(&first, another, false);
        expect_answer!("a new lease", store.claim(&other).await?, GRANTED);
        expect_answer!("its release", store.settle(&other, Release).await?, true);
        expect_answer!("a variant after a lone release", store.claim(&first).await?, GRANTED);
        expect_answer!("another in flight", store.claim(&other).await?, Decision::OtherVariant);
        expect_answer!("a release", store.settle(&first, Release).await?, true);
        expect_answer!(
            "another after a release",
            store.claim(&other).await?,
            Decision::OtherVariant
        );
        expect_answer!("the same after a release", store.claim(&first).await?, GRANTED);
        expect_answer!("a commit", store.settle(&first, Commit).await?, true);
        expect_answer!(
            "another after a commit",
            store.claim(&other).await?,
            Decision::OtherVariant
        );
        expect_answer!("the same after a commit", store.claim(&first).await?, Decision::Seen);
    }
    let plain = leased(&store.record(LONG), LONG, None);
    expect_answer!("a lease with no variant", store.claim(&plain).await?, GRANTED);
    expect_answer!("its commit", store.settle(&plain, Commit).await?, true);
    let [lenient, strict] = [false, true].map(|is_strict| of_variant(&plain, one, is_strict));
    expect_answer!("a variant of it", store.claim(&lenient).await?, Decision::Seen);
    expect_answer!("a strict variant of it", store.claim(&strict).await?, Decision::OtherVariant);
    Ok(())
}

pub(super) async fn forgets(store: &Harness) -> CheckResult {
    for keep_when_full in [None, Some(LONG / 2)] {
        let lease = leased(&store.delivery(keep_when_full), LONG, None);
        let name = DeliveryName::of(&lease);
        let forget = async || store.store().forget(&name).await.map_err(failed);
        expect_answer!("forgetting what is not there", forget().await?, false);
        expect_answer!("a new lease", store.claim(&lease).await?, GRANTED);
        expect_answer!("its commit", store.settle(&lease, Commit).await?, true);
        expect_answer!("forgetting it", forget().await?, true);
        expect_answer!("its next copy", store.claim(&lease).await?, GRANTED);
    }
    Ok(())
}
