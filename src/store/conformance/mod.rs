//! Checks that a store follows the rules of [`Store`].

mod budgets;
mod harness;
mod leases;
mod quotas;
mod races;
mod records;

use std::fmt;
use std::time::Duration;

use self::harness::Harness;
use super::Store;

/// Runs every rule against `store`, and stops at the first that it breaks.
///
/// - `pass_time` must let at least the given time pass for the store, by moving a test clock or by
///   sleeping. It is asked for about 20 seconds in all.
/// - The store must limit one owner to between 1,000 and 20,000 records, because the suite fills
///   that share. Record names are random, so the store need not be empty.
/// - The races run as Tokio tasks. Use a runtime with several threads, or they prove little.
///
/// The suite cannot show that a store's size is bounded, that it survives a restart, or that it
/// notices a loss.
///
/// ```
/// use waxseal::ManualClock;
/// use waxseal::store::{MemoryStore, conformance};
///
/// # #[tokio::main]
/// # async fn main() -> Result<(), conformance::Violation> {
/// let clock = ManualClock::from_unix_millis(0);
/// let store = MemoryStore::with_capacity_and_clock(10_000, clock.clone());
/// conformance::check(store, async |time| clock.advance(time)).await?;
/// # Ok(())
/// # }
/// ```
///
/// # Errors
///
/// Fails if the store gives a wrong answer or returns an error.
pub async fn check(
    store: impl Store,
    mut pass_time: impl AsyncFnMut(Duration),
) -> Result<(), Violation> {
    let (store, time) = (&Harness::new(store), &mut pass_time);
    let rule =
        |rule, result: harness::CheckResult| result.map_err(|detail| Violation { rule, detail });

    rule("a record is granted once", records::once(store).await)?;
    rule("a record lives for all of `keep`", records::kept_until_expiry(store, time).await)?;
    rule("a number must be above the last", records::increasing(store, time).await)?;
    rule("what was signed before a loss is not taken for new", records::losses(store).await)?;
    rule("a label keeps its first value", records::labels(store).await)?;

    rule("a lease has one holder", leases::exclusive(store).await)?;
    rule("only the holder settles a lease", leases::holder_only(store).await)?;
    rule("a lease runs out unless renewed", leases::expires_unless_renewed(store, time).await)?;
    rule("a commit is kept from its own time", leases::kept_from_commit(store, time).await)?;
    rule("a record stays bound to its body", leases::bound_to_body(store, time).await)?;
    rule("a record keeps its variant", leases::variants(store).await)?;
    rule("a delivery can be forgotten", leases::forgets(store).await)?;

    rule("a budget starts with its burst", budgets::burst(store).await)?;
    rule("a budget refills at its rate", budgets::refills(store, time).await)?;
    rule("two budgets are charged together or not at all", budgets::pairs(store).await)?;
    rule("a replay costs no budget", budgets::replays_are_free(store).await)?;
    rule(
        "a request over its rate leaves no record",
        budgets::refusal_leaves_no_record(store).await,
    )?;
    rule("a cost is taken whole or not at all", quotas::costs(store).await)?;
    rule("a quota is exact", quotas::exact(store, time).await)?;
    rule("record, quota and budget are one decision", quotas::one_decision(store).await)?;
    rule("racing claims stay within the quota", quotas::races(store).await)?;
    rule("a flood of budgets resets nobody", budgets::flood(store).await)?;

    rule("racing claims have one winner", races::claims(store).await)?;
    rule("racing settlements have one winner", races::settlements(store).await)?;
    rule("racing charges stay within the burst", races::charges(store).await)?;

    rule("expired records make room", records::expiry_frees_room(store, time).await)?;
    rule("a full share forgets nothing and spares other owners", records::share(store).await)?;
    rule(
        "a delivery that was forgotten early comes back flagged",
        records::forgetting_early(store).await,
    )
}

/// A rule that a store broke, and the step that showed it.
#[derive(Debug, Clone)]
pub struct Violation {
    rule: &'static str,
    detail: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the store breaks the rule that {}: {}", self.rule, self.detail)
    }
}

impl std::error::Error for Violation {}
