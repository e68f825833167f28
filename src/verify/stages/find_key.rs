//! Stage 2: finding the key that the credentials name.

use super::inspect::{Incoming, Inspected};
use crate::{ConfigError, Key, Reason, Refusal};

/// Proof that the key was looked for.
pub(crate) struct KeyLookedUp {
    pub(crate) inspected: Box<Inspected>,
    /// It is `None` if the key is unknown.
    pub(super) key: Option<Key>,
    /// Whether the client's new key ids were being turned away. A slow body can outlast that, and a
    /// real key must not then be called unknown.
    pub(super) was_shed: bool,
}

impl KeyLookedUp {
    pub(crate) fn is_known(&self) -> bool {
        self.key.is_some()
    }

    /// Looks once more, and says whether the key has been revoked or changed.
    pub(crate) async fn find_again(self, request: &Incoming<'_>) -> Result<(Self, bool), Refusal> {
        let again = find_key(request, &[], self.inspected).await?;
        let is_same =
            again.key.as_ref().zip(self.key).is_some_and(|(now, before)| now.is_clone_of(&before));
        Ok((again, !is_same))
    }
}

/// Fails only if a lookup fails. An unknown key is refused later, as a wrong signature is.
///
/// `body` is empty unless it has been read. It may say where a key is published.
pub(crate) async fn find_key(
    request: &Incoming<'_>,
    body: &[u8],
    inspected: Box<Inspected>,
) -> Result<KeyLookedUp, Refusal> {
    let (policy, credentials) = (request.policy, &inspected.sent().credentials);
    let key = if policy.keys.published().is_some() {
        // It is boxed so that other requests do not carry its state.
        Box::pin(async {
            let (scheme, view) =
                (inspected.scheme(request), inspected.view(request).with_body(body));
            policy.key_for(scheme.definition(), &view, credentials, request.head).await
        })
        .await?
    } else {
        policy.keys.find(credentials.key_id.as_deref(), policy.lookup_context(request.head)).await?
    };
    Ok(KeyLookedUp { inspected, key, was_shed: policy.is_shedding(request.head) })
}

/// The refusal for a key that does not suit the scheme, or that names an unknown tier.
pub(crate) fn unusable_key(key: &Key, error: ConfigError) -> Refusal {
    Reason::Misconfigured
        .because("The server's record of this key is unusable. Tell its operator.")
        .caused_by(format_args!("key {:?}: {error}", key.id()))
}
