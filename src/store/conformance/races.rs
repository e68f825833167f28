//! The rules for calls made at the same moment.

use std::sync::Arc;

use tokio::sync::Barrier;
use tokio::task::JoinSet;

use super::harness::{CheckResult, GRANTED, Harness, LONG, expect_answer, leased, random_id};
use crate::store::{Claim, ClaimKind, Decision, Grant, Settlement};

const RACERS: usize = 16;
const ROUNDS: usize = 50;

/// Starts the racers together, and counts those that won.
pub(super) async fn winners<F>(
    store: &Harness,
    racer: impl Fn(Harness, usize) -> F,
) -> CheckResult<usize>
where
    F: Future<Output = CheckResult<bool>> + Send + 'static,
{
    tokio::runtime::Handle::try_current().map_err(|_| "the races need a Tokio runtime")?;
    let start = Arc::new(Barrier::new(RACERS));
    let mut racers = JoinSet::new();
    for index in 0..RACERS {
        let (start, racer) = (start.clone(), racer(store.clone(), index));
        racers.spawn(async move {
            start.wait().await;
            racer.await
        });
    }
    let mut won = 0;
    while let Some(result) = racers.join_next().await {
        won += usize::from(result.map_err(|error| error.to_string())??);
    }
    Ok(won)
}

pub(super) async fn claims(store: &Harness) -> CheckResult {
    for claim in (0..ROUNDS).flat_map(|_| store.record_of_each_kind()) {
        let budget = store.budget(100, false);
        let won = winners(store, |store, index| {
            let (mut claim, budget) = (claim.clone(), budget.clone());
            if let ClaimKind::Lease { token, .. } = &mut claim.kind {
                *token -= index as u64;
            }
            async move {
                Ok(matches!(store.claim_and_charge(&claim, &budget).await?, Decision::Granted(_)))
            }
        });
        expect_answer!("counting the winners", won.await?, 1);
        expect_answer!(
            "their budget",
            store.charge(&budget).await?,
            Decision::Granted(Grant { remaining: Some(98), .. })
        );
    }
    Ok(())
}

pub(super) async fn settlements(store: &Harness) -> CheckResult {
    for _ in 0..ROUNDS {
        let lease = leased(&store.record(LONG), LONG, None);
        expect_answer!("a new lease", store.claim(&lease).await?, GRANTED);
        let won = winners(store, |store, index| {
            let (lease, settlement) =
                (lease.clone(), [Settlement::Commit, Settlement::Release][index % 2]);
            async move { store.settle(&lease, settlement).await }
        });
        expect_answer!("counting the winners", won.await?, 1);
    }
    Ok(())
}

pub(super) async fn charges(store: &Harness) -> CheckResult {
    for _ in 0..ROUNDS {
        let (record, shared) = (store.record(LONG), store.budget(5, false));
        let won = winners(store, |store, index| {
            let (claim, shared) = (Claim { id: random_id(), ..record.clone() }, shared.clone());
            let own = store.budget(1, true);
            async move {
                let charged = match index % 4 {
                    0 => store.charge(&shared).await?,
                    1 => store.charge_both(&own, &shared).await?,
                    2 => store.charge_both(&shared, &own).await?,
                    _ => {
                        let claimed = store.claim_and_charge(&claim, &shared).await?;
                        return Ok(matches!(claimed, Decision::Granted(_)));
                    }
                };
                Ok(matches!(charged, Decision::Granted(_)))
            }
        });
        expect_answer!("counting the winners of a burst of 5", won.await?, 5);
    }
    Ok(())
}
