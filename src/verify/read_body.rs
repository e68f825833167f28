//! Stage 3: reading the body.

use super::body::{BodySource, LazyBody};
use super::find_key::KeyLookedUp;
use super::inspect::{Inspected, check_coverage};
use crate::{Key, Refusal};

/// Proof that the whole body is here, and that the signature covers it or need not.
pub(super) struct BodyRead<'a> {
    inspected: &'a Inspected<'a>,
    key: Option<Key>,
    body: &'a [u8],
}

impl<'a> BodyRead<'a> {
    pub(super) fn into_parts(self) -> (&'a Inspected<'a>, Option<Key>, &'a [u8]) {
        (self.inspected, self.key, self.body)
    }
}

pub(super) async fn read_body<'a, 'b: 'a>(
    looked_up: KeyLookedUp<'a>,
    body: &mut LazyBody<'b, impl BodySource>,
) -> Result<BodyRead<'a>, Refusal> {
    let (inspected, key) = looked_up.into_parts();
    let body = body.read().await?;
    // A request can have a body without declaring one, so the coverage is checked again.
    check_coverage(inspected.scheme(), inspected.view(), inspected.sent(), !body.is_empty())?;
    Ok(BodyRead { inspected, key, body })
}
