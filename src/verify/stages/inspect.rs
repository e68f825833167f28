//! Stage 1: the checks that need no key, and in most schemes no body.

use http::request::Parts;

use super::credentials::SentCredentials;
use crate::request::{RequestView, original_uri, signed_host};
use crate::scheme::{Components, Definition, Presence};
use crate::verify::policy::Policy;
use crate::verify::policy::accepted::AcceptedScheme;
use crate::verify::policy::route::RouteRules;
use crate::{Reason, Refusal};

/// What is known of the body when a request is inspected.
#[derive(Clone, Copy)]
pub(crate) enum BodySoFar {
    Unread { declared_length: u64, limit: usize },
    Whole,
}

impl BodySoFar {
    /// A length that is over the limit is refused before anything is read.
    pub(crate) fn fits(self) -> Result<(), Refusal> {
        match self {
            Self::Unread { declared_length, limit } if declared_length > limit as u64 => {
                Err(too_large(limit))
            }
            _ => Ok(()),
        }
    }
}

pub(crate) enum Inspection {
    Signed(Box<Inspected>),
    /// Credentials or a handshake may be in the body. Read it, and inspect again.
    NeedsBody,
    Unsigned,
    Handshake(UnsignedHandshake),
}

/// Proof that the credentials are well formed and in time, and cover what they must.
pub(crate) struct Inspected {
    scheme: usize,
    /// It is set if it may be signed.
    host: Option<Box<str>>,
    sent: SentCredentials,
}

impl Inspected {
    pub(crate) fn scheme<'a>(&self, request: &Incoming<'a>) -> &'a AcceptedScheme {
        &request.policy.schemes[self.scheme]
    }

    /// The request with its host.
    pub(super) fn view<'a>(&'a self, request: &Incoming<'a>) -> RequestView<'a> {
        RequestView { host: self.host.as_deref(), ..request.view }
    }

    /// If the body has several signed items, these are the credentials of the first.
    pub(crate) fn sent(&self) -> &SentCredentials {
        &self.sent
    }
}

/// Which scheme's credentials a request has.
#[derive(Clone, Copy)]
pub(crate) enum SchemeChoice<'a> {
    /// It has this scheme's signature. If that fails, no other scheme is tried.
    Signed(&'a AcceptedScheme),
    /// It has some of this scheme's credentials, and no scheme's signature.
    Partial(&'a AcceptedScheme),
    Unsigned,
}

/// The first scheme whose signature is in `view`, or else the first that has any credential there.
pub(crate) fn select_scheme<'a>(
    schemes: &'a [AcceptedScheme],
    view: &RequestView<'_>,
) -> SchemeChoice<'a> {
    let mut choice = SchemeChoice::Unsigned;
    for scheme in schemes {
        match (scheme.definition().engine.presence(view), choice) {
            (Presence::Signed, _) => return SchemeChoice::Signed(scheme),
            (Presence::Partial, SchemeChoice::Unsigned) => choice = SchemeChoice::Partial(scheme),
            _ => {}
        }
    }
    choice
}

fn credentials_need_body(request: &Incoming<'_>, choice: SchemeChoice<'_>) -> bool {
    let mut schemes = request.schemes.iter().map(AcceptedScheme::definition);
    // A handshake that counts as unsigned may still have a signature, made with some other key.
    let may_be_handshake = |scheme: &Definition| {
        let mut unsigned = scheme.handshakes.iter().filter(|handshake| !handshake.signed);
        request.policy.options.answers_handshakes
            && unsigned.any(|handshake| handshake.depends_on_body(&request.view))
    };
    match choice {
        SchemeChoice::Signed(scheme) => {
            scheme.definition().engine.reads_body() || may_be_handshake(scheme.definition())
        }
        _ => schemes.any(|scheme| scheme.engine.signature_is_in_body() || may_be_handshake(scheme)),
    }
}

/// It also gives the index of the scheme whose credentials the request has, for logs and metrics.
pub(crate) fn inspect(
    request: &Incoming<'_>,
    body: BodySoFar,
) -> (Option<usize>, Result<Inspection, Refusal>) {
    let choice = select_scheme(request.schemes, &request.view);
    let inspection =
        if matches!(body, BodySoFar::Unread { .. }) && credentials_need_body(request, choice) {
            body.fits().map(|()| Inspection::NeedsBody)
        } else if let Some(handshake) = find_unsigned_handshake(request) {
            Ok(Inspection::Handshake(handshake))
        } else {
            match choice {
                SchemeChoice::Signed(scheme) => {
                    read_credentials(request, scheme, body).map(Inspection::Signed)
                }
                SchemeChoice::Partial(_) => {
                    Err(refuse_unsigned(request.schemes, Reason::IncompleteCredentials))
                }
                SchemeChoice::Unsigned => Ok(Inspection::Unsigned),
            }
        };
    match choice {
        SchemeChoice::Signed(scheme) | SchemeChoice::Partial(scheme) => {
            (Some(scheme.index), inspection)
        }
        SchemeChoice::Unsigned => (None, inspection),
    }
}

pub(crate) fn too_large(limit: usize) -> Refusal {
    Reason::BodyTooLarge.because(format!("The body is over the limit of {limit} bytes."))
}

/// Reads the credentials, and checks the window, the declared length and the coverage.
fn read_credentials(
    request: &Incoming<'_>,
    scheme: &AcceptedScheme,
    body: BodySoFar,
) -> Result<Box<Inspected>, Refusal> {
    let (policy, definition, mut view) = (request.policy, scheme.definition(), request.view);
    if definition.sometimes_signed.has(Components::HOST) {
        view.host =
            signed_host(request.head, original_uri(request.head), policy.public_url.as_ref())?;
    }
    let (first, _) = definition.engine.split_body(&view)?;
    let sent = SentCredentials::read(policy, scheme, &view.with_body(first))?;
    body.fits()?;
    let is_declared = matches!(body, BodySoFar::Unread { declared_length: 1.., .. });
    check_coverage(scheme, &view, &sent, is_declared || !request.view.body.is_empty())?;
    Ok(Box::new(Inspected { scheme: scheme.index, host: view.host.map(Box::from), sent }))
}

/// Refuses a request that has a part which its signature does not cover, unless that is allowed.
pub(super) fn check_coverage(
    scheme: &AcceptedScheme,
    view: &RequestView<'_>,
    sent: &SentCredentials,
    has_body: bool,
) -> Result<(), Refusal> {
    let covered = sent.credentials.covers | scheme.may_be_unsigned;
    let target = Components::METHOD | Components::PATH;
    let parts = [
        (target, true, Reason::UnsignedTarget, "the method and path"),
        (Components::QUERY, view.has_query(), Reason::UnsignedQuery, "the query"),
        (Components::BODY, has_body, Reason::UnsignedBody, "the body"),
    ];
    // Every gap is named at once, so that the sender need not find them one refusal at a time.
    let gaps = || parts.iter().filter(|(part, is_sent, ..)| *is_sent && !covered.has(*part));
    let Some((_, _, reason, _)) = gaps().next() else { return Ok(()) };
    let all = gaps().fold(Components::NONE, |all, (part, ..)| all | *part);
    let definition = scheme.definition();
    let remedy = match () {
        () if all.has(target) => "Sign them",
        () if !definition.sometimes_signed.has(all) => "Leave it out",
        () => "Sign it or leave it out",
    };
    let names = definition.engine.names_of(all).map(|names| format!(" ({names})"));
    let what = gaps().map(|(.., what)| *what).collect::<Vec<_>>().join(", or ");
    let opt_ins = gaps().map(|(_, _, reason, _)| reason.to_string()).collect::<Vec<_>>();
    Err(reason.because(format!(
        "The signature does not cover {what}{}. {remedy}, or have the server allow `{}`.",
        names.unwrap_or_default(),
        opt_ins.join("` and `")
    )))
}

/// The refusal of a request that has no signature. It names every place where one could be.
pub(crate) fn refuse_unsigned(schemes: &[AcceptedScheme], reason: Reason) -> Refusal {
    let places = schemes.iter().map(|scheme| scheme.definition().engine.signature_place());
    let start = match reason {
        Reason::MissingCredentials => "The request is not signed",
        _ => "The request has some credentials but no signature",
    };
    reason.because(format!("{start}: it lacks {}.", places.collect::<Vec<_>>().join(", or ")))
}

/// A handshake that has no signature, by its place among a policy's. Some carry a verify token.
#[derive(Clone, Copy)]
pub(crate) struct UnsignedHandshake {
    pub(super) scheme: usize,
    pub(super) index: usize,
    pub(crate) uses_key: bool,
}

fn find_unsigned_handshake(request: &Incoming<'_>) -> Option<UnsignedHandshake> {
    if !request.policy.options.answers_handshakes {
        return None;
    }
    request.schemes.iter().find_map(|scheme| {
        let all = &scheme.definition().handshakes;
        let index = all.iter().position(|it| !it.signed && it.matches(&request.view))?;
        Some(UnsignedHandshake { scheme: scheme.index, index, uses_key: all[index].uses_key })
    })
}

/// What every stage can see of a request, and the policy that it is checked against.
#[derive(Clone, Copy)]
pub(crate) struct Incoming<'a> {
    pub(crate) policy: &'a Policy,
    /// The schemes that it may be signed in: all of the policy's, or some of them.
    pub(crate) schemes: &'a [AcceptedScheme],
    pub(crate) route: &'a RouteRules,
    /// The head that arrived. Key lookups and the client's address depend on it.
    pub(crate) head: &'a Parts,
    /// What the sender signed, without the host. The body is empty until it has been read.
    pub(crate) view: RequestView<'a>,
}

impl<'a> Incoming<'a> {
    #[inline]
    pub(crate) fn with_body(&self, body: &'a [u8]) -> Self {
        Self { view: self.view.with_body(body), ..*self }
    }
}
