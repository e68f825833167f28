//! A key that a long-lived connection has proved, and that its later messages rely on.
//!
//! Such a message has no signature of its own. It still takes the stages that can give another
//! answer over time: the key is found again, authorized again, and charged.

use http::request::Parts;

use super::admit::{Admitted, PendingAdmission};
use super::authorize::{Authorized, check_key};
use super::policy::Policy;
use crate::crypto::Id;
use crate::{Key, Reason, Refusal};

/// Proof that the client once signed with one secret of one key.
pub(crate) struct Login {
    /// The scheme's index in the policy.
    scheme: usize,
    /// The id as the client spelled it, which is what a lookup takes.
    sent_key_id: Option<String>,
    /// The id as the lookup gave it back.
    key_id: String,
    secret_fingerprint: Id,
}

/// Proof that a login's key still has the same secret, and may still be used.
pub(crate) struct Renewed<'a> {
    policy: &'a Policy,
    scheme: usize,
    key: Key,
}

impl Login {
    pub(crate) fn of(authorized: &Authorized<'_>) -> Result<Self, Refusal> {
        let request = authorized.authenticated();
        Ok(Self {
            scheme: request.inspected().scheme().index,
            sent_key_id: request.credentials().key_id.as_deref().map(str::to_owned),
            key_id: request.key().id().to_owned(),
            secret_fingerprint: request.secret()?.fingerprint(),
        })
    }

    pub(crate) fn scheme(&self) -> usize {
        self.scheme
    }

    pub(crate) fn key_id(&self) -> &str {
        &self.key_id
    }

    /// Finds and authorizes the key again. `head` is that of the request that opened the connection.
    pub(crate) async fn renew<'a>(
        &self,
        policy: &'a Policy,
        head: &Parts,
    ) -> Result<Renewed<'a>, Refusal> {
        let is_same = |key: &Key| {
            let secrets =
                key.prepared(policy.schemes[self.scheme].definition()).unwrap_or_default();
            key.id() == self.key_id
                && secrets.iter().any(|secret| secret.fingerprint() == self.secret_fingerprint)
        };
        let key = policy.key(self.sent_key_id.as_deref(), head).await?.filter(is_same);
        let key = key.ok_or_else(|| {
            Reason::BadSignature.because("The key was revoked, or its secret was replaced.")
        })?;
        check_key(policy, &key)?;
        Ok(Renewed { policy, scheme: self.scheme, key })
    }
}

impl Renewed<'_> {
    /// Charges the key for one message.
    pub(crate) async fn admit(self) -> Result<Admitted, Refusal> {
        let scheme = &self.policy.schemes[self.scheme];
        PendingAdmission::without_record(self.policy, scheme, self.key, None)?.admit().await
    }
}
