//! Stage 5: checking that the key may be used.
//!
//! It comes after the signature, so that only a key's holder learns anything about the key.

use super::authenticate::Authenticated;
use super::policy::Policy;
use crate::{Key, Reason, Refusal};

/// Proof that the request was signed with a key that may be used.
pub(crate) struct Authorized<'a>(Authenticated<'a>);

impl<'a> Authorized<'a> {
    pub(super) fn authenticated(&self) -> &Authenticated<'a> {
        &self.0
    }
}

pub(super) fn authorize(authenticated: Authenticated<'_>) -> Result<Authorized<'_>, Refusal> {
    check_key(authenticated.inspected().request().policy, authenticated.key())?;
    Ok(Authorized(authenticated))
}

/// Refuses a key that has expired.
pub(super) fn check_key(policy: &Policy, key: &Key) -> Result<(), Refusal> {
    match key.expiry().is_some_and(|expiry| policy.clock.now() >= expiry) {
        true => Err(Reason::KeyExpired.because("The key has expired. Ask for a new one.")),
        false => Ok(()),
    }
}
