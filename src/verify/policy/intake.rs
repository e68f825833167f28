//! What the last stage asks of an inbox, which records a delivery and keeps it in one step.

use bytes::Bytes;
use http::request::Parts;

use crate::crypto::Id;
use crate::request::RequestView;
use crate::scheme::Definition;
use crate::store::{Answer, Charge, Claim, Decision};
use crate::verify::verified::Verified;

pub(crate) trait Intake: Send + Sync {
    /// Gives a function that stores the delivery. It may be called again after an error, and then
    /// stores nothing twice.
    fn prepare<'a>(
        &'a self,
        arrival: Arrival<'_>,
    ) -> Box<dyn Fn() -> Answer<'a, Received> + Send + Sync + 'a>;

    /// Keeps a request that may pass under another secret, if there is room. It never waits.
    fn put_aside(&self, refused: Mismatch<'_>);
}

/// A request that was well formed and in time, and whose signature did not match.
pub(crate) struct Mismatch<'a> {
    pub(crate) head: &'a Parts,
    pub(crate) body: &'a [u8],
    pub(crate) scheme: &'a Definition,
    pub(crate) client: Id,
    /// The id that a lookup took from its path.
    pub(crate) key_id: Option<String>,
    /// In Unix milliseconds.
    pub(crate) received_at: i64,
}

/// An authorized delivery.
pub(crate) struct Arrival<'a> {
    pub(crate) head: &'a Parts,
    pub(crate) view: RequestView<'a>,
    pub(crate) body: &'a Bytes,
    pub(crate) scheme: &'a Definition,
    pub(crate) verified: &'a Verified,
    pub(crate) nonce: Option<&'a str>,
    pub(crate) claim: &'a Claim,
    /// A copy may be a second, equal event, so it is kept too.
    pub(crate) copies_are_events: bool,
    pub(crate) charge: Option<Charge>,
}

#[derive(Clone, Copy)]
pub(crate) enum Received {
    /// The delivery is committed if the claim is granted.
    Answered(Decision),
    /// The text says what is full, for the log.
    NoRoom(&'static str),
}
