//! Serves a request that has no credentials, at its client's rate.

use http::request::Parts;

use super::{meter, spend};
use crate::crypto::Id;
use crate::rate::RateFields;
use crate::store::Budget;
use crate::verify::policy::route::RouteRules;
use crate::verify::policy::tiers::Limits;
use crate::verify::policy::{Policy, UnsignedRates};
use crate::verify::stages::inspect::refuse_unsigned;
use crate::{Reason, Refusal};

/// Charges the client's address, or refuses the request if unsigned callers are not served. They
/// have no scopes, so they never are on a route that needs one.
pub(crate) async fn admit_unsigned(
    policy: &Policy,
    route: &RouteRules,
    head: &Parts,
) -> Result<Option<RateFields>, Refusal> {
    let cost = route.cost();
    let rates = policy.unsigned.as_ref().filter(|_| route.scopes().is_empty());
    let Some(UnsignedRates { each_client, all_together }) = rates else {
        return Err(refuse_unsigned(&policy.schemes, Reason::MissingCredentials));
    };
    let client = policy.clients.identify(&policy.options.endpoint, head)?;
    let (mut charges, more) = match all_together {
        // The first byte of the client's name spreads the budgets over 256 partitions.
        None => {
            let partition = Id::of(&[b"a", &client.as_bytes()[..1]]);
            (vec![Budget::of_stranger(each_client, client).charge(partition)], "")
        }
        // Budgets that are charged in one step must share a partition.
        Some(total) => {
            let all = Id::of(&[b"all", policy.options.endpoint.as_bytes()]);
            let both = [Budget::of_stranger(each_client, client), Budget::of_key(total, all)];
            (both.map(|budget| budget.charge(all)).into(), ", or the cap on all unsigned requests")
        }
    };
    charges.iter_mut().for_each(|charge| charge.cost = cost);
    let Some(charged) = spend(policy, &charges).await? else { return Ok(None) };
    let limits = Limits { rate: Some(each_client), quota: None };
    Ok(meter::read(limits, 0, cost, charged, more)?.fields)
}
