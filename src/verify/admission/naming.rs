//! The parts of a record's name that API requests and deliveries have in common.

use crate::Refusal;
use crate::crypto::{Id, Tag};
use crate::scheme::{Components, Credentials};
use crate::verify::stages::authenticate::Authenticated;

pub(super) fn signed_nonce<'a>(request: &Authenticated<'a>) -> Option<&'a str> {
    let credentials = request.credentials();
    credentials.nonce.as_deref().filter(|_| credentials.covers.has(Components::NONCE))
}

/// A name for the bytes that would be signed with these credentials. It stays the same when the
/// secret is rotated, and signed items count in any order.
pub(super) fn name_by_signed_bytes(
    request: &Authenticated<'_>,
    credentials: &Credentials<'_>,
    owner: Id,
) -> Result<Id, Refusal> {
    let scheme = request.candidate().scheme.definition();
    // A custom scheme never shows its signed bytes, so the MAC stands for them.
    if scheme.is_custom() {
        return Ok(Id::of(&[owner.as_bytes(), b"m", request.mac().bytes()]));
    }
    let first = request.message_digest(credentials)?;
    if request.other_items().is_empty() {
        return Ok(Id::of(&[owner.as_bytes(), b"s", first.bytes()]));
    }
    let mut digests: Vec<_> =
        request.other_items().iter().chain([&first]).map(Tag::bytes).collect();
    digests.sort_unstable();
    digests.dedup();
    Ok(Id::of(&[owner.as_bytes(), b"s", &digests.concat()]))
}
