//! The names of records. Those in a shared store depend on every derivation here.

use std::borrow::Cow;

use smallvec::SmallVec;

use super::Verifier;
use super::record::Evidence;
use crate::Refusal;
use crate::crypto::{Hash, Tag};
use crate::request::{RequestView, json};
use crate::scheme::{Components, Credentials, Definition, MessageInput};
use crate::store::Id;

/// A digest of the signed bytes that is the same under every secret.
pub(super) fn content(
    scheme: &Definition,
    view: &RequestView<'_>,
    credentials: &Credentials<'_>,
) -> Result<Tag, Refusal> {
    let mut hasher = Hash::Sha256.plain();
    scheme.engine.write(&MessageInput::redacted(view, credentials), &mut hasher)?;
    Ok(hasher.finish())
}

impl Verifier {
    #[inline(never)]
    pub(super) fn name(&self, parts: &[&[u8]]) -> Id {
        Id::of(parts)
    }

    pub(super) fn by_mac(&self, evidence: &Evidence<'_>) -> Id {
        self.name(&[b"m", evidence.tag.bytes()])
    }

    /// A name that outlasts a rotation of the secret, at the cost of a second pass over the signed
    /// bytes where there can be one. Items count in any order.
    pub(super) fn by_signed_bytes(
        &self,
        evidence: &Evidence<'_>,
        scope: Id,
    ) -> Result<Id, Refusal> {
        let has_one_secret = self.own_store.as_ref().is_some_and(|own| own.has_one_secret);
        if has_one_secret && evidence.accepted.signs_whole {
            return Ok(self.by_mac(evidence));
        }
        // A custom scheme gives only its signature, and only under a real secret.
        if evidence.scheme().is_custom() {
            return Ok(self.name(&[scope.as_bytes(), b"m", evidence.tag.bytes()]));
        }
        let first = content(evidence.scheme(), evidence.view, &evidence.sent.credentials)?;
        let mut all: Vec<&[u8]> =
            evidence.other_items.iter().chain([&first]).map(Tag::bytes).collect();
        all.sort_unstable();
        all.dedup();
        Ok(self.name(&[scope.as_bytes(), b"s", &all.concat()]))
    }

    /// By the members of the body that the scheme lists, if all are there.
    #[inline]
    pub(super) fn by_delivery_id(&self, evidence: &Evidence<'_>, scope: Id) -> Option<Id> {
        let (paths, body) = (&*evidence.scheme().delivery_id, evidence.view.body);
        if paths.is_empty() || !evidence.sent.credentials.covers.has(Components::BODY) {
            return None;
        }
        if let [path] = paths
            && let Some(value) = json::leading_string(body, path)
        {
            return Some(self.name_delivery(scope, &[&[], value]));
        }
        self.by_members(paths, body, scope)
    }

    #[inline(never)]
    fn by_members(&self, paths: &[json::Path], body: &[u8], scope: Id) -> Option<Id> {
        let mut values = SmallVec::<[Cow<'_, [u8]>; 8]>::new();
        let complete = paths.iter().all(|path| {
            // No value is empty, so this marks where one path's values begin.
            values.push(Cow::default());
            json::visit(body, path, &mut |raw| {
                // A scheme may sign a string's meaning and not its spelling, so the name must too.
                values.push(match json::text(raw) {
                    Ok(Some(Cow::Owned(unescaped))) => unescaped.into_bytes().into(),
                    Ok(Some(Cow::Borrowed(text))) => text.as_bytes().into(),
                    _ => raw.as_bytes().into(),
                });
                !matches!(raw, "null" | "\"\"" | "[]" | "{}")
            })
        });
        let values: SmallVec<[&[u8]; 8]> = values.iter().map(|value| &**value).collect();
        complete.then(|| self.name_delivery(scope, &values))
    }

    #[inline]
    fn name_delivery(&self, scope: Id, values: &[&[u8]]) -> Id {
        let mut parts = SmallVec::<[&[u8]; 8]>::from_slice(&[scope.as_bytes(), b"d"]);
        parts.extend_from_slice(values);
        self.name(&parts)
    }
}
