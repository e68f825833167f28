//! A record as the memory store holds it, and the whole seconds in which it counts time.

use crate::clock::NANOS_PER_SECOND;
use crate::store::rules::Record;

/// A whole second on the store's clock.
pub(super) type Second = u32;

/// The expiry of a record that never expires. No clock reading reaches it.
pub(super) const NEVER: Second = Second::MAX;

/// The second that this time lies in.
pub(super) fn second_of(nanos: u64) -> Second {
    (nanos / NANOS_PER_SECOND).min(u64::from(NEVER - 1)) as Second
}

/// The first whole second in which a record with this expiry is gone.
pub(super) fn expiry_second(nanos: u64) -> Second {
    nanos.div_ceil(NANOS_PER_SECOND).try_into().unwrap_or(NEVER)
}

/// 96 bits of a keyed hash of a record's name. A collision refuses a request and never admits one.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(Rust, packed(4))]
pub(super) struct Fingerprint(pub(super) u64, pub(super) u32);

/// A record with its name, and with a hash of the owner whose share it counts against.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub(super) name: Fingerprint,
    pub(super) owner: u32,
    pub(super) record: Record,
}

impl Entry {
    pub(super) fn expires(&self) -> Second {
        expiry_second(self.record.expires)
    }
}
