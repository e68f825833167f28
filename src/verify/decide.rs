//! Stages 4 and 5 in their order, and what a request that passes them comes to.

use super::admission::Admission;
use super::stages::authenticate::{Candidate, SignedHead, authenticate};
use super::stages::authorize::authorize;
use super::stages::find_key::KeyLookedUp;
use super::stages::handshake::{self, HandshakeResponse};
use super::stages::inspect::Incoming;
use crate::Refusal;

/// A request whose key has been looked for, and whose whole body is here.
pub(crate) struct BodyRead {
    pub(crate) looked_up: KeyLookedUp,
    /// It is set if the signature has passed without the body, under this same key.
    pub(crate) signed_head: Option<SignedHead>,
    /// There was no room for the body among those of unknown keys. If its own key is unknown, its
    /// bytes were therefore dropped.
    pub(crate) is_crowded: bool,
}

pub(crate) enum Decided {
    /// The request is authentic and authorized. The store has yet to be asked.
    Admit(Box<Admission>),
    /// A provider is checking the endpoint. Visit the URL, if there is one, and send this answer.
    Handshake(HandshakeResponse, Option<String>),
}

/// Checks the signature and the key. It changes no state.
pub(crate) fn decide(request: &Incoming<'_>, read: &BodyRead) -> Result<Decided, Refusal> {
    let candidate = Candidate::new(request, &read.looked_up);
    let authorized =
        authorize(authenticate(&candidate, read.signed_head.as_ref(), read.is_crowded)?)?;
    match handshake::answer_signed(&authorized)? {
        Some((answer, url)) => Ok(Decided::Handshake(answer, url)),
        None => Admission::of(&authorized).map(Decided::Admit),
    }
}
