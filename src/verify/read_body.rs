//! Stage 3: reading the body.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::body::{BodySource, LazyBody};
use super::find_key::{KeyLookedUp, find_key};
use super::inspect::{Inspected, check_coverage};
use crate::{Key, KeyLookup, Reason, Refusal};

/// A lookup with no cache is asked a second time only for a body that took this long.
const SLOW_BODY: Duration = Duration::from_secs(1);

/// Proof that the whole body is here, and that the signature covers it or need not.
pub(super) struct BodyRead<'a> {
    inspected: &'a Inspected<'a>,
    key: Option<Key>,
    body: &'a [u8],
    /// The key was revoked or changed while the body arrived.
    pub(super) has_another_key: bool,
    /// See [`Reading::is_crowded`](super::Reading).
    pub(super) is_crowded: bool,
}

impl<'a> BodyRead<'a> {
    pub(super) fn into_parts(self) -> (&'a Inspected<'a>, Option<Key>, &'a [u8]) {
        (self.inspected, self.key, self.body)
    }
}

pub(super) async fn read_body<'a, 'b: 'a>(
    looked_up: KeyLookedUp<'a>,
    body: &mut LazyBody<'b, impl BodySource>,
) -> Result<BodyRead<'a>, Refusal> {
    let (inspected, mut key) = looked_up.into_parts();
    let policy = inspected.request().policy;
    let slow_at = policy.keys.are_costly_to_find().then(|| policy.clock.elapsed() + SLOW_BODY);
    let reading = body.read_for_key(key.is_some()).await?;
    let (body, is_crowded, mut has_another_key) = (body.if_read(), reading.is_crowded, false);
    // A request can have a body without declaring one, so the coverage is checked again.
    let has_body = !body.is_empty() || is_crowded;
    check_coverage(inspected.scheme(), inspected.view(), inspected.sent(), has_body)?;
    if let Some(before) = &key
        && reading.has_waited
        && policy.keys.may_change()
        && slow_at.is_none_or(|slow_at| policy.clock.elapsed() >= slow_at)
    {
        // It is boxed so that other requests do not carry its state.
        let (_, now) = Box::pin(find_key(inspected)).await?.into_parts();
        has_another_key = now.as_ref().is_none_or(|now| !now.is_clone_of(before));
        key = now;
    }
    Ok(BodyRead { inspected, key, body, has_another_key, is_crowded })
}

/// An unknown key's body may have been dropped, and nothing can then be said about it. A known key's
/// must get the same answer, or that would tell a stranger which ids exist.
pub(super) fn refuse_crowded(inspected: &Inspected<'_>, refusal: Refusal) -> Refusal {
    let is_signed = matches!(refusal.reason(), Reason::BadPassphrase | Reason::DigestMismatch);
    if inspected.was_shed.load(Relaxed) {
        KeyLookup::refusal_while_shedding()
    } else if is_signed || refusal.status().is_server_error() {
        refusal
    } else {
        Reason::BadSignature
            .because("The signature does not match, the body does not suit the scheme, or the key is unknown.")
            .caused_by(refusal.cause().unwrap_or(refusal.detail()))
    }
}
