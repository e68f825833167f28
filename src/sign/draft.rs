//! The request that a signer works on.

use bytes::Bytes;
use http::header::HOST;
use http::request::Parts;

use super::error::SignError;
use crate::request::{DraftRequest, PublicUrl, RequestTarget, json};
use crate::scheme::{Components, Definition};

/// Builds the request as its receiver will see it, before any credentials are added.
pub(crate) fn draft(
    scheme: &Definition,
    head: &Parts,
    body: Bytes,
    public_url: Option<&PublicUrl>,
) -> Result<DraftRequest, SignError> {
    let target = RequestTarget::new(head, &head.uri, public_url);
    let mut view = target.view();
    if scheme.sometimes_signed.has(Components::HOST) {
        view.host = target.host()?;
    }
    if scheme.sometimes_signed.has(Components::PROTOCOL) && view.protocol.is_none() {
        return Err(SignError(
            "The scheme signs the full URL, so the request needs an absolute one.".into(),
        ));
    }
    // HTTP clients leave a default port out of the `Host` header that they add.
    if let Ok((name, Some(port))) = view.host_and_port()
        && port == view.default_port()
        && public_url.is_none()
        && !head.headers.contains_key(HOST)
        && !scheme.sometimes_signed.has(Components::PROTOCOL)
    {
        view.host = Some(name);
    }
    Ok(DraftRequest::of(&view, body))
}

/// Calls `change` once for each signed item, with that item as the draft's body.
pub(crate) fn for_each_item(
    scheme: &Definition,
    draft: &mut DraftRequest,
    mut change: impl FnMut(&mut DraftRequest) -> Result<(), SignError>,
) -> Result<(), SignError> {
    let body = draft.body.clone();
    let Some(items) = scheme.engine.items(&body, json::Reader::default())? else {
        return change(draft);
    };
    let (mut changed, mut done) = (Vec::new(), 0);
    for item in items {
        draft.body = body.slice_ref(item);
        change(draft)?;
        let start = json::offset(&body, item);
        changed.extend(body[done..start].iter().chain(&draft.body));
        done = start + item.len();
    }
    draft.body = [&changed, &body[done..]].concat().into();
    Ok(())
}
