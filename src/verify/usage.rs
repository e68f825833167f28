//! Reads how much of its quota a key has used, without a request.

use super::claim::register;
use super::meter::Meter;
use super::policy::Policy;
use crate::store::StoreError;
use crate::{KeyLookup, Refusal, Usage};

/// It gives `None` for a key that is unknown or has no quota.
pub(crate) async fn usage(policy: &Policy, key_id: &str) -> Result<Option<Usage>, StoreError> {
    let (head, ()) = http::Request::new(()).into_parts();
    let failed = |it: Refusal| StoreError::new(it.cause().unwrap_or(it.detail()).to_owned());
    let key = match policy.key(Some(key_id), &head).await.map_err(failed)? {
        Some(key) => key,
        None if policy.is_shedding(&head) => {
            return Err(failed(KeyLookup::refusal_while_shedding()));
        }
        None => return Ok(None),
    };
    register(policy).await.map_err(StoreError::new)?;
    let (scheme, limits) =
        (policy.schemes[0].definition(), policy.tiers.of(&key).map_err(StoreError::new)?);
    let meter = Meter::new(policy, scheme, &key, limits, 1);
    let Some(meter) = meter.filter(|_| limits.quota.is_some()) else { return Ok(None) };
    let used = policy.store.quota_used(&meter.charge).within(policy.options.store_timeout).await?;
    Ok(meter.usage(limits, used))
}
