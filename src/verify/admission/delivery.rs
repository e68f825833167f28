//! Which event a webhook's delivery is, and what a copy of it means.
//!
//! A delivery has a name, which each retry shares. It also has a variant: what else could make it
//! another event, or the same event for another receiver. A copy of the same variant is a
//! duplicate. One of another variant gets a record of its own, and passes flagged.
//!
//! Records outlive a release, so the parts of a name never change. Each begins with the owner.
//!
//! | the delivery | further parts of its name |
//! | --- | --- |
//! | has an id in its body | as [`DeliveryId::name`](crate::scheme::DeliveryId) says |
//! | has a signed nonce that retries keep | `n`, nonce |
//! | also comes to several subscriptions | `p`, nonce |
//! | is signed in a way that cannot be taken apart, or not at all | `r`, body; with no body, `q`, query |
//! | any other | `s`, digests of the signed bytes without what a retry signs afresh |
//! | is another variant of one of these | no owner, but that name, `c`, variant |

use std::borrow::Cow;
use std::net::Ipv4Addr;
use std::num::NonZeroU32;

use http::header::HOST;
use smallvec::SmallVec;

use super::naming::{name_by_signed_bytes, signed_nonce};
use crate::Refusal;
use crate::crypto::Id;
use crate::request::{Multipart, RequestView};
use crate::scheme::{Components, Definition, EqualBodies};
use crate::store::Variant;
use crate::verify::stages::authenticate::Authenticated;

pub(super) struct Event {
    pub(super) id: Id,
    pub(super) former_ids: Vec<Id>,
    /// The only body that may come under `id`.
    pub(super) body: Option<Id>,
    pub(super) guard: Option<Guard>,
    /// It is `None` if nothing tells a retry from a second, equal event. Each copy is then flagged.
    pub(super) variant: Option<(Variant, OtherVariant)>,
    /// A retry with a new timestamp has this name too, so the record must last for the retention.
    pub(super) outlasts_window: bool,
    /// The signature does not make the delivery unique, so a replay could pass in any case.
    pub(super) can_be_replayed: bool,
}

/// A signature that does not fix the bytes that name the event. It is bound to its first body, or
/// a replay could come back as another event.
#[derive(Clone, Copy)]
pub(super) struct Guard {
    pub(super) signature: Id,
    pub(super) body: Id,
    /// The signature has a nonce or a time, so another body is refused. Otherwise it is flagged.
    pub(super) is_unique: bool,
}

/// What becomes of a delivery if another variant was first.
#[derive(Clone, Copy)]
pub(super) struct OtherVariant {
    digest: Id,
    /// Variants are told apart by what is not signed, so this may be a replay.
    pub(super) is_flagged: bool,
}

impl OtherVariant {
    pub(super) fn name(self, first: Id) -> Id {
        Id::of(&[first.as_bytes(), b"c", self.digest.as_bytes()])
    }
}

/// What a delivery's name rests on.
#[derive(Clone, Copy, PartialEq)]
enum Basis {
    /// The sender's own id.
    Id,
    Body,
    SignedBytes,
}

pub(super) fn identify(
    request: &Authenticated<'_>,
    owner: Id,
    has_signed_time: bool,
) -> Result<Event, Refusal> {
    let (view, credentials) = (request.view(), request.credentials());
    view.check_delivery_method()?;
    let (policy, scheme) =
        (request.candidate().request.policy, request.candidate().scheme.definition());
    // A token's signature can be respelled, and its claims cannot.
    let view = match &credentials.extras {
        Some(extras) if scheme.body_is_token => {
            view.with_body(extras.claims.as_deref().unwrap_or_default().as_bytes())
        }
        _ => view,
    };
    let is_per_request = !scheme.is_reusable && !scheme.sends_secret();
    let nonce = signed_nonce(request).filter(|_| is_per_request);
    let by_nonce = nonce.map(|nonce| Id::of(&[owner.as_bytes(), b"n", nonce.as_bytes()]));
    let signs_body = credentials.covers.has(Components::BODY);
    let is_signed_afresh = has_signed_time || nonce.is_some();

    // This is the name that a delivery with no id had while a retry had to be the same request.
    let by_signature = || match by_nonce {
        Some(id) => Ok(id),
        None if is_per_request => name_by_signed_bytes(request, credentials, owner),
        None => Ok(name_by_body(&view, owner)),
    };
    let may_trust_body = signs_body || !is_per_request || is_signed_afresh;
    let by_members = may_trust_body.then(|| scheme.delivery_id.name(&view, owner)).flatten();
    let extras = credentials.extras();
    let has_opaque_message = scheme.is_custom()
        || scheme.is_standard
        || scheme.signs_attempt_indirectly
        || extras.method.is_some()
        || !extras.digests.is_empty();
    let (id, basis) = match (by_members, by_nonce) {
        (Some(id), _) => (id, if scheme.delivery_id.has_id() { Basis::Id } else { Basis::Body }),
        (None, Some(id)) if scheme.sender.keeps_nonce != Some(false) => (id, Basis::Id),
        _ if has_signed_time && scheme.sender.never_retries() => {
            (by_signature()?, Basis::SignedBytes)
        }
        _ if !is_per_request || may_trust_body && (has_opaque_message || !signs_body) => {
            (name_by_body(&view, owner), Basis::Body)
        }
        _ if is_signed_afresh => {
            let mut lasting = credentials.clone();
            lasting.timestamp.iter_mut().for_each(|timestamp| timestamp.text = "".into());
            lasting.nonce = lasting.nonce.map(|_| "".into());
            (name_by_signed_bytes(request, &lasting, owner)?, Basis::SignedBytes)
        }
        _ => (by_signature()?, Basis::SignedBytes),
    };

    // A scheme of the user's own, or a digest of sorted JSON, may sign what a body means.
    // With no body the name rests on the query, whose spelling no signature need fix.
    let is_by_query = basis == Basis::Body && view.body.is_empty();
    let signs_meaning =
        scheme.is_custom() || scheme.body_can_be_respelled || extras.digests_sorted_json;
    let fixes_body = signs_body && !signs_meaning && !is_by_query;
    let is_by_nonce = by_nonce == Some(id);
    let needs_guard = is_per_request
        && !is_by_nonce
        && (basis == Basis::Body && !fixes_body || basis == Basis::Id && !signs_body);
    let guard = needs_guard.then(|| {
        Ok(Guard {
            signature: by_signature()?,
            body: if is_by_query { name_by_body(&view, owner) } else { digest_of_body(&view)? },
            is_unique: is_signed_afresh,
        })
    });
    let guard = guard.transpose()?;

    let mut former_ids = Vec::new();
    if policy.store_outlives_releases {
        let former = scheme.former_delivery_ids.iter().map(|it| it.name(&view, owner));
        for name in former.chain((basis != Basis::Id && is_signed_afresh).then_some(None)) {
            let name = name.map_or_else(by_signature, Ok)?;
            let is_guard = guard.is_some_and(|guard: Guard| guard.signature == name);
            if name != id && !is_guard && !former_ids.contains(&name) {
                former_ids.push(name);
            }
        }
    }

    // Each subscription's copy has the one nonce, which is bound to the rest of the body.
    if is_by_nonce
        && let Some((nonce, (rest, subscription))) =
            nonce.zip(scheme.delivery_id.split_subscription(&view, owner))
    {
        former_ids.extend(policy.store_outlives_releases.then_some(id));
        return Ok(Event {
            id: Id::of(&[owner.as_bytes(), b"p", nonce.as_bytes()]),
            former_ids,
            body: Some(rest),
            guard,
            variant: Some(variant(request, basis, subscription.as_bytes(), false)),
            outlasts_window: true,
            can_be_replayed: false,
        });
    }

    let drops_equal = policy.options.drops_equal_events;
    // What is known of a sender's bodies does not hold for one that lacks its id.
    let equal_bodies = scheme.sender.equal_bodies.filter(|_| !scheme.delivery_id.has_id());
    let is_unique =
        basis == Basis::Id || drops_equal || equal_bodies == Some(EqualBodies::OneEvent);
    let time = credentials.timestamp.as_ref().filter(|_| has_signed_time && equal_bodies.is_none());
    let id_header = scheme.sender.id_header.as_ref().and_then(|name| view.headers.get(name));
    // Two events never share a nonce. Where nothing is known of the sender, nor do they a time.
    let attempt = nonce.or(time.map(|time| &*time.text));
    let event = id_header.map(|it| it.as_bytes()).or(attempt.map(str::as_bytes));
    // A signature of a few members may fit two events, such as two states of one order.
    let is_partly_signed = basis == Basis::SignedBytes && !signs_body && !scheme.signs_items;
    let whole_body = (is_unique && is_partly_signed).then(|| digest_of_body(&view)).transpose()?;
    let whole_body = whole_body.as_ref().map_or(&[][..], |digest| digest.as_bytes());
    let event = if is_unique { Some(whole_body) } else { event };
    // An earlier release kept no variants. Its record of an equal body may be another event's.
    let is_strict = !is_unique && !has_signed_time;
    Ok(Event {
        id,
        former_ids,
        body: (is_by_nonce && !signs_body).then(|| digest_of_body(&view)).transpose()?,
        guard,
        variant: event.map(|event| variant(request, basis, event, is_strict)),
        outlasts_window: basis == Basis::Id || !scheme.sender.never_retries(),
        can_be_replayed: scheme.sends_secret()
            || basis != Basis::Id && !has_signed_time && !drops_equal,
    })
}

/// `event` tells apart two events with one name.
fn variant(
    request: &Authenticated<'_>,
    basis: Basis,
    event: &[u8],
    is_strict: bool,
) -> (Variant, OtherVariant) {
    let (view, scheme) = (request.view(), request.candidate().scheme.definition());
    let header = |name| view.headers.get(name).map(|value| value.as_bytes());
    let sender = &scheme.sender;
    // What is among the signed bytes of a name may be spelled in several ways, and tells nothing more.
    let counts = |part| basis != Basis::SignedBytes || !request.credentials().covers.has(part);
    let signs_url = basis == Basis::Id && signs_whole_target(scheme) && !view.has_query();
    let host = if signs_url || scheme.always_signed.has(Components::HOST) {
        view.host.filter(|_| scheme.always_signed.has(Components::HOST))
    } else {
        let head = request.candidate().request.head;
        head.uri.host().or_else(|| head.headers.get(HOST)?.to_str().ok())
    };
    let host = host.filter(|_| counts(Components::HOST)).map_or(Cow::default(), name_of_host);
    let path = Some(view.path).filter(|_| counts(Components::PATH)).unwrap_or_default();
    // A query that may hold the id is the event itself, and has each attempt's credentials.
    let is_event = basis == Basis::Id && scheme.delivery_id.reads_query();
    let query = view.query.filter(|_| counts(Components::QUERY) && !is_event).unwrap_or_default();

    let mut parts = SmallVec::<[&[u8]; 8]>::from_slice(&[
        event,
        host.as_bytes(),
        path.as_bytes(),
        query.as_bytes(),
    ]);
    parts.extend(sender.topic_headers.iter().map(|name| header(name).unwrap_or_default()));
    let digest = Id::of(&parts);
    let [a, b, c, d, ..] = *digest.as_bytes();
    let tag = NonZeroU32::new(u32::from_be_bytes([a, b, c, d])).unwrap_or(NonZeroU32::MIN);
    let is_flagged = !signs_url || !sender.topic_headers.is_empty();
    (Variant { tag, is_strict }, OtherVariant { digest, is_flagged })
}

fn signs_whole_target(scheme: &Definition) -> bool {
    scheme.always_signed.has(Components::PATH | Components::QUERY) && !scheme.is_custom()
}

/// A tenant may have a host name. An address or a port only says which replica was asked.
fn name_of_host(host: &str) -> Cow<'_, str> {
    let name = &host[..host.bytes().position(|byte| byte == b':').unwrap_or(host.len())];
    let is_address = name.starts_with('[')
        || name.ends_with(|last: char| last.is_ascii_digit()) && name.parse::<Ipv4Addr>().is_ok();
    if is_address || name == "localhost" {
        Cow::default()
    } else if name.bytes().any(|byte| byte.is_ascii_uppercase()) {
        name.to_ascii_lowercase().into()
    } else {
        name.into()
    }
}

fn name_by_body(view: &RequestView<'_>, owner: Id) -> Id {
    match view.query {
        Some(query) if view.body.is_empty() => Id::of(&[owner.as_bytes(), b"q", query.as_bytes()]),
        _ => Id::of(&[owner.as_bytes(), b"r", view.body]),
    }
}

/// A multipart body counts without its boundary, which a retry may choose afresh.
fn digest_of_body(view: &RequestView<'_>) -> Result<Id, Refusal> {
    let form = if view.has_form_data()? { Multipart::of(view)? } else { None };
    Ok(form.map_or_else(|| Id::of(&[view.body]), |form| Id::of(&form.pieces().collect::<Vec<_>>())))
}
