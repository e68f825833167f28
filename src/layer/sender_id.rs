//! Finds what a sender calls its delivery.

#[cfg(any(feature = "postgres", feature = "sqlite"))]
use std::borrow::Cow;

use http::HeaderMap;

#[cfg(any(feature = "postgres", feature = "sqlite"))]
use crate::request::json::{self, Path};
use crate::scheme::Definition;

/// The sender's id is only for an operator to read, so a long one is cut off.
pub(crate) const MAX_SENDER_ID: usize = 200;

#[cfg_attr(not(any(feature = "postgres", feature = "sqlite")), allow(unused_variables))]
pub(crate) fn sender_id(
    scheme: &Definition,
    headers: &HeaderMap,
    body: &[u8],
    nonce: Option<&str>,
) -> Option<String> {
    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    let in_body = values(body, scheme.delivery_id.paths()).map(|it| it.join(" "));
    #[cfg(not(any(feature = "postgres", feature = "sqlite")))]
    let in_body: Option<String> = None;
    let in_header =
        scheme.sender.id_header.as_ref().and_then(|name| headers.get(name)?.to_str().ok());
    let id = in_body.as_deref().or(nonce).or(in_header)?;
    Some(id[..id.floor_char_boundary(MAX_SENDER_ID)].to_owned())
}

/// The text of each value at these paths, unless one is missing or null, or there are no paths.
#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub(crate) fn values<'a>(
    body: &'a [u8],
    paths: impl IntoIterator<Item = &'a Path>,
) -> Option<Vec<Cow<'a, str>>> {
    let mut values = Vec::new();
    let mut add = |raw: &'a str| {
        json::text(raw.as_bytes()).ok().flatten().map(|text| values.push(text)).is_some()
    };
    let has_all = paths.into_iter().all(|path| json::visit(body, path, &mut add));
    (has_all && !values.is_empty()).then_some(values)
}
