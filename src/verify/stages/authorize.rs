//! Stage 5: checking that the key may be used, from this address and on this route.
//!
//! It comes after the signature, so that only a key's holder learns anything about the key.

use std::net::IpAddr;

use http::request::Parts;

use super::authenticate::Authenticated;
use crate::text::quoted;
use crate::verify::policy::Policy;
use crate::verify::policy::route::RouteRules;
use crate::verify::verified::Caller;
use crate::{Key, Reason, Refusal};

/// Proof that the request was signed with a key that may be used.
pub(crate) struct Authorized<'a> {
    authenticated: Authenticated<'a>,
    caller: Caller,
}

impl<'a> Authorized<'a> {
    pub(crate) fn authenticated(&self) -> &Authenticated<'a> {
        &self.authenticated
    }

    pub(crate) fn caller(&self) -> Caller {
        self.caller
    }
}

pub(crate) fn authorize(authenticated: Authenticated<'_>) -> Result<Authorized<'_>, Refusal> {
    let (request, key) = (authenticated.candidate().request, authenticated.key());
    let secret = authenticated.first_secret_to_expire();
    let caller = check_key(request.policy, request.route, request.head, key, secret)?;
    Ok(Authorized { authenticated, caller })
}

/// Checks the expiry, the address and the scopes, in that order.
pub(crate) fn check_key(
    policy: &Policy,
    route: &RouteRules,
    head: &Parts,
    key: &Key,
    secret: usize,
) -> Result<Caller, Refusal> {
    let caller = Caller { secret, address: policy.clients.address(head) };
    check_caller(policy, key, caller, route.scopes(), || policy.clients.stops_at_proxy(head))?;
    key.note_use(secret);
    Ok(caller)
}

/// `is_a_proxy` says whether the caller's address is only that of a proxy in front of it.
pub(crate) fn check_caller(
    policy: &Policy,
    key: &Key,
    caller: Caller,
    scopes: &[String],
    is_a_proxy: impl Fn() -> bool,
) -> Result<(), Refusal> {
    check_expiry(policy, key, caller.secret)
        .and_then(|()| check_address(key, caller.address, is_a_proxy))
        .and_then(|()| check_scopes(key, scopes))
        .map_err(|refusal| refusal.of_key(key.id()))
}

/// Refuses a key that has expired, or all of whose secrets have.
pub(super) fn check_key_expiry(policy: &Policy, key: &Key) -> Result<(), Refusal> {
    match key.end().is_some_and(|end| policy.clock.now() >= end) {
        true => Err(Reason::KeyExpired.because("The key has expired. Ask for a new one.")),
        false => Ok(()),
    }
}

fn check_expiry(policy: &Policy, key: &Key, secret: usize) -> Result<(), Refusal> {
    check_key_expiry(policy, key)?;
    let secret = &key.secrets()[secret];
    match secret.expiry().is_some_and(|expiry| policy.clock.now() >= expiry) {
        true => Err(Reason::KeyExpired
            .because("This secret has expired. Sign with the key's newer one.")
            .caused_by(format_args!("secret {}", quoted(secret.id())))),
        false => Ok(()),
    }
}

fn check_address(
    key: &Key,
    address: Option<IpAddr>,
    is_a_proxy: impl Fn() -> bool,
) -> Result<(), Refusal> {
    match (key.allowed_addresses(), address) {
        ([], _) => Ok(()),
        _ if is_a_proxy() => Err(Reason::AddressNotAllowed.because(
            "This key is limited to some addresses, and the server's proxy did not report a readable one.",
        )),
        (ranges, Some(address)) if ranges.iter().any(|range| range.contains(&address)) => Ok(()),
        (_, Some(address)) => Err(Reason::AddressNotAllowed
            .because(format!("This key may not be used from the address {address}."))),
        (_, None) => Err(Reason::Misconfigured.because(
            "The server limits this key to some addresses but has none: it must be served with `ConnectInfo<SocketAddr>`.",
        )),
    }
}

fn check_scopes(key: &Key, needed: &[String]) -> Result<(), Refusal> {
    let missing = needed.iter().filter(|scope| !key.scopes().contains(scope));
    match &*missing.map(|scope| quoted(scope)).collect::<Vec<_>>() {
        [] => Ok(()),
        missing => Err(Reason::MissingScope.because(format!(
            "This key lacks a scope that the route needs: {}.",
            missing.join(", ")
        ))),
    }
}
