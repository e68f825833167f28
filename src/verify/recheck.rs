//! Checks a caller again, for as long as its response or its connection lasts.

use std::cmp::Reverse;

use http::request::Parts;

use super::admission::Admission;
use super::policy::Policy;
use super::policy::accepted::AcceptedScheme;
use super::policy::route::RouteRules;
use super::stages::authorize::{check_caller, check_key};
use super::verified::{Caller, Verified};
use crate::{Key, Reason, Refusal, Secret};

impl Verified {
    /// Whether [`recheck`](Self::recheck) could ever fail under the policy that made this.
    pub(crate) fn may_end(&self, policy: &Policy) -> bool {
        let expiry = self.secret().and_then(Secret::expiry).or(self.key().end());
        policy.keys.may_change() || expiry.is_some()
    }

    /// Fails unless the key still has the secret that signed, and may do all that it then could.
    pub(crate) async fn recheck(&self, policy: &Policy, route: &RouteRules) -> Result<(), Refusal> {
        let (head, ()) = http::Request::new(()).into_parts();
        let (_, key, secret) = self.find_again(policy, &head).await?;
        // The application has decided by these scopes what the connection may do.
        let scopes = [route.scopes(), self.scopes()].concat();
        let caller = Caller { secret, address: self.client_address() };
        check_caller(policy, &key, caller, &scopes, || false)
    }

    /// Authorizes a later message of this caller's connection, which has no signature of its own.
    /// `head` is that of the request that opened the connection.
    #[cfg_attr(not(feature = "aevo-ws"), allow(dead_code))]
    pub(crate) async fn renew(
        &self,
        policy: &Policy,
        route: &RouteRules,
        head: &Parts,
    ) -> Result<Box<Admission>, Refusal> {
        let (scheme, key, secret) = self.find_again(policy, head).await?;
        let caller = check_key(policy, route, head, &key, secret)?;
        let verified = Self::new(key, caller, scheme.label, None);
        Admission::without_record(policy, scheme, route, verified)
    }

    /// The scheme, the key as it is now, and the place in it of the secret that signed.
    async fn find_again<'a>(
        &self,
        policy: &'a Policy,
        head: &Parts,
    ) -> Result<(&'a AcceptedScheme, Key, usize), Refusal> {
        let before = self.key();
        let with_same_secret = |key: Key| {
            let scheme = policy.schemes.iter().find(|scheme| scheme.name == self.scheme())?;
            let signed_with = self.secret()?.bytes();
            let same = key.secrets().iter().enumerate().filter(|(_, it)| it.bytes() == signed_with);
            let (place, _) = same.min_by_key(|(_, secret)| secret.expiry().map(Reverse))?;
            let is_same = key.id() == before.id() && key.passphrase() == before.passphrase();
            is_same.then_some((scheme, key, place))
        };
        let found = policy.keys.find_again(before, policy.lookup_context(head)).await?;
        found.and_then(with_same_secret).ok_or_else(|| {
            let detail = "The key was revoked, or its secret was replaced.";
            Reason::BadSignature.because(detail).of_key(before.id())
        })
    }
}
