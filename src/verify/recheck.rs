//! A key that a long-lived connection has proved, and that its later messages rely on.
//!
//! Such a message has no signature of its own. It still takes the stages that can give another
//! answer over time: the key is found again, authorized again, and charged.

use std::cmp::Reverse;

use http::request::Parts;

use super::admission::{Admission, Admitted};
use super::decide::BodyRead;
use super::policy::Policy;
use super::policy::route::RouteRules;
use super::stages::authorize::{check_caller, check_key};
use super::stages::find_key::unusable_key;
use super::stages::inspect::Incoming;
use super::verified::{Caller, Verified};
use crate::crypto::Id;
use crate::{Key, Reason, Refusal, Secret};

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
    route: &'a RouteRules,
    verified: Verified,
}

impl Login {
    /// `admission` is what `read` was decided to be.
    pub(crate) fn of(
        request: &Incoming<'_>,
        read: &BodyRead,
        admission: &Admission,
    ) -> Result<Self, Refusal> {
        let (inspected, caller) = (&read.looked_up.inspected, admission.caller());
        let (scheme, key) = (inspected.scheme(request), caller.key());
        let secrets = key.prepared(scheme.definition()).map_err(|it| unusable_key(key, it))?;
        let secret = secrets.iter().find(|secret| secret.place == caller.place_of_secret());
        Ok(Self {
            scheme: scheme.index,
            sent_key_id: inspected.sent().credentials.key_id.as_deref().map(str::to_owned),
            key_id: key.id().to_owned(),
            secret_fingerprint: secret.ok_or_else(revoked)?.fingerprint(),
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
        route: &'a RouteRules,
        head: &Parts,
    ) -> Result<Renewed<'a>, Refusal> {
        let scheme = &policy.schemes[self.scheme];
        let with_same_secret = |key: Key| {
            let mut secrets = key.prepared(scheme.definition()).ok()?.iter();
            let place =
                secrets.find(|secret| secret.fingerprint() == self.secret_fingerprint)?.place;
            (key.id() == self.key_id).then_some((key, place))
        };
        let found = policy.key(self.sent_key_id.as_deref(), head).await?.and_then(with_same_secret);
        let (key, secret) = found.ok_or_else(revoked)?;
        let caller = check_key(policy, route, head, &key, secret)?;
        let verified = Verified::new(key, caller, scheme.name, None);
        Ok(Renewed { policy, scheme: self.scheme, route, verified })
    }
}

fn revoked() -> Refusal {
    Reason::BadSignature.because("The key was revoked, or its secret was replaced.")
}

impl Verified {
    /// Whether [`recheck`](Self::recheck) could ever fail under the policy that made this.
    pub(crate) fn may_end(&self, policy: &Policy) -> bool {
        let expiry = self.secret().and_then(Secret::expiry).or(self.key().end());
        policy.keys.may_change() || expiry.is_some()
    }

    /// Fails unless the key still has the secret that signed, and may do all that it then could.
    pub(crate) async fn recheck(&self, policy: &Policy, route: &RouteRules) -> Result<(), Refusal> {
        let (before, (head, ())) = (self.key(), http::Request::new(()).into_parts());
        let has_scheme = policy.schemes.iter().any(|scheme| scheme.name == self.scheme());
        let with_same_secret = |key: Key| {
            let signed_with = self.secret()?.bytes();
            let same = key.secrets().iter().enumerate().filter(|(_, it)| it.bytes() == signed_with);
            let (place, _) = same.min_by_key(|(_, secret)| secret.expiry().map(Reverse))?;
            let is_same = key.id() == before.id() && key.passphrase() == before.passphrase();
            (has_scheme && is_same).then_some((key, place))
        };
        let found = policy.keys.find_again(before, policy.lookup_context(&head)).await?;
        let (key, secret) =
            found.and_then(with_same_secret).ok_or_else(|| revoked().of_key(before.id()))?;
        // The application has decided by these scopes what the connection may do.
        let scopes = [route.scopes(), before.scopes()].concat();
        let caller = Caller { secret, address: self.client_address() };
        check_caller(policy, &key, caller, &scopes, || false)
    }
}

impl Renewed<'_> {
    /// Charges the key for one message.
    pub(crate) async fn admit(self) -> Result<Admitted, Refusal> {
        let scheme = &self.policy.schemes[self.scheme];
        Admission::without_record(self.policy, scheme, self.route, self.verified)?
            .admit(self.policy)
            .await
    }
}
