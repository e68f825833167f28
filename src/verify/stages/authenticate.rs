//! Stage 4: checking the signature.

use super::credentials::SentCredentials;
use super::find_key::{KeyLookedUp, unusable_key};
use super::inspect::{Incoming, check_coverage};
use super::signature::{Match, Secrets, check_digests};
use crate::crypto::Tag;
use crate::keys::PreparedSecret;
use crate::request::RequestView;
use crate::scheme::{Components, Credentials};
use crate::verify::policy::accepted::AcceptedScheme;
use crate::verify::policy::validate::ONE_KEY_ONLY;
use crate::{Key, KeyLookup, Reason, Refusal};

/// A request together with what the first two stages made of it.
pub(crate) struct Candidate<'a> {
    pub(crate) request: &'a Incoming<'a>,
    pub(crate) scheme: &'a AcceptedScheme,
    pub(crate) view: RequestView<'a>,
    pub(crate) sent: &'a SentCredentials,
    key: Option<&'a Key>,
    was_shed: bool,
}

impl<'a> Candidate<'a> {
    pub(crate) fn new(request: &'a Incoming<'a>, looked_up: &'a KeyLookedUp) -> Self {
        let KeyLookedUp { inspected, key, was_shed } = looked_up;
        let (scheme, view, sent) =
            (inspected.scheme(request), inspected.view(request), inspected.sent());
        Self { request, scheme, view, sent, key: key.as_ref(), was_shed: *was_shed }
    }
}

/// Proof that the holder of a key signed the request.
pub(crate) struct Authenticated<'a> {
    candidate: &'a Candidate<'a>,
    key: &'a Key,
    /// The body, or its first signed item if the scheme signs items one by one.
    signed_body: &'a [u8],
    matched: Match,
    first_to_expire: usize,
    other_items: Vec<Tag>,
}

impl<'a> Authenticated<'a> {
    pub(crate) fn candidate(&self) -> &'a Candidate<'a> {
        self.candidate
    }

    pub(crate) fn key(&self) -> &'a Key {
        self.key
    }

    pub(crate) fn credentials(&self) -> &'a Credentials<'a> {
        &self.candidate.sent.credentials
    }

    /// The request exactly as it was signed.
    pub(crate) fn view(&self) -> RequestView<'_> {
        let view = self.candidate.view.with_body(self.signed_body);
        self.matched.other_url.as_ref().map_or(view, |url| url.apply(&view))
    }

    /// The secret that made the signature.
    pub(crate) fn secret(&self) -> Result<&PreparedSecret, Refusal> {
        Ok(&secrets_of(self.candidate, self.key)?.secrets[self.matched.secret_index])
    }

    /// The place in the key of the secret that signed. Items may be signed with different ones, and
    /// then it is the one that expires first.
    pub(super) fn first_secret_to_expire(&self) -> usize {
        self.first_to_expire
    }

    /// A MAC of the signed bytes under that secret.
    pub(crate) fn mac(&self) -> &Tag {
        &self.matched.mac
    }

    /// A digest of the bytes that these credentials would sign, in the message that was signed.
    pub(crate) fn message_digest(&self, credentials: &Credentials<'_>) -> Result<Tag, Refusal> {
        message_digest(self.candidate, &self.view(), credentials, &self.matched)
    }

    /// A digest of the signed bytes of each item after the first.
    pub(crate) fn other_items(&self) -> &[Tag] {
        &self.other_items
    }
}

fn message_digest(
    candidate: &Candidate<'_>,
    view: &RequestView<'_>,
    credentials: &Credentials<'_>,
    matched: &Match,
) -> Result<Tag, Refusal> {
    let scheme = candidate.scheme.definition();
    if matched.case == credentials.case {
        scheme.message_digest(view, credentials)
    } else {
        scheme.message_digest(view, &Credentials { case: matched.case, ..credentials.clone() })
    }
}

/// Whether the signature can be checked with no body, because it covers a digest in its place.
pub(crate) fn signs_digest_only(request: &Incoming<'_>, looked_up: &KeyLookedUp) -> bool {
    let (inspected, credentials) = (&looked_up.inspected, &looked_up.inspected.sent().credentials);
    !credentials.extras().digests.is_empty()
        && !inspected.scheme(request).definition().engine.message_reads_body(credentials)
}

/// Proof that the head was signed, for a request that [`signs_digest_only`].
pub(crate) struct SignedHead(Box<Match>);

/// Checks such a signature before the body is read, so that a stranger cannot have one buffered.
pub(crate) fn authenticate_head(
    request: &Incoming<'_>,
    looked_up: &KeyLookedUp,
) -> Result<SignedHead, Refusal> {
    let candidate = &Candidate::new(request, looked_up);
    let (_, secrets) = require_secrets(candidate, &candidate.view)?;
    require_match(candidate, secrets, &candidate.view, candidate.sent).map(Box::new).map(SignedHead)
}

/// `is_crowded` says that the body would have been dropped if its key were unknown.
pub(crate) fn authenticate<'a>(
    candidate: &'a Candidate<'a>,
    head: Option<&SignedHead>,
    is_crowded: bool,
) -> Result<Authenticated<'a>, Refusal> {
    // A request can have a body without declaring one, so the coverage is checked again.
    let has_body = !candidate.view.body.is_empty() || is_crowded;
    check_coverage(candidate.scheme, &candidate.view, candidate.sent, has_body)?;
    let is_vague = is_crowded && candidate.request.policy.keys.may_be_unknown();
    check_items(candidate, head)
        .map_err(|it| if is_vague { refuse_crowded(candidate, it) } else { it })
}

fn check_items<'a>(
    candidate: &'a Candidate<'a>,
    head: Option<&SignedHead>,
) -> Result<Authenticated<'a>, Refusal> {
    let (signed_body, items) = candidate.scheme.definition().engine.split_body(&candidate.view)?;
    let (body, view) = (candidate.view.body, candidate.view.with_body(signed_body));

    let (key, secrets) = require_secrets(candidate, &view)?;
    let matched = match head {
        Some(SignedHead(matched)) => Match::clone(matched),
        None => require_match(candidate, secrets, &view, candidate.sent)?,
    };
    check_digests(candidate.sent, &view)?;
    view.json.finish_checking(body)?;

    let (mut other_items, mut last_secret) = (Vec::new(), matched.secret_index);
    for item in items {
        let view = view.with_body(item);
        let sent = SentCredentials::read(candidate.request.policy, candidate.scheme, &view)?;
        let matched = require_match(candidate, secrets, &view, &sent)?;
        last_secret = last_secret.max(matched.secret_index);
        check_digests(&sent, &view)?;
        other_items.push(message_digest(candidate, &view, &sent.credentials, &matched)?);
    }
    let first_to_expire = secrets.secrets[last_secret].place;
    Ok(Authenticated { candidate, key, signed_body, matched, first_to_expire, other_items })
}

fn require_secrets<'a>(
    candidate: &Candidate<'a>,
    view: &RequestView<'_>,
) -> Result<(&'a Key, Secrets<'a>), Refusal> {
    let key = candidate.key.ok_or_else(|| refuse_unknown_key(candidate, view))?;
    let refuse = |it: Refusal| refuse_with_decoy(candidate, view, it.cause().unwrap_or_default());
    Ok((key, secrets_of(candidate, key).map_err(refuse)?))
}

fn secrets_of<'a>(candidate: &Candidate<'a>, key: &'a Key) -> Result<Secrets<'a>, Refusal> {
    let scheme = candidate.scheme.definition();
    let secrets = key.prepared(scheme).map_err(|error| unusable_key(key, error))?;
    Ok(Secrets { policy: candidate.request.policy, scheme, secrets, passphrase: key.passphrase() })
}

fn require_match(
    candidate: &Candidate<'_>,
    secrets: Secrets<'_>,
    view: &RequestView<'_>,
    sent: &SentCredentials,
) -> Result<Match, Refusal> {
    secrets.find_match(view, sent)?.ok_or_else(|| {
        // A layer does not know its route when it is built, so this cannot be a warning then.
        let public_url = candidate.request.policy.public_url.as_ref();
        let signs_path = secrets.scheme.sometimes_signed.has(Components::PATH);
        let cause = match signs_path && public_url.is_some_and(|url| url.is_doubled_in(view.path)) {
            true => "the path of `public_url` was put before the request's own, which begins with it: leave it out unless a proxy strips it",
            false => "no secret of the key gives this signature",
        };
        bad_signature(candidate, &sent.credentials, cause)
    })
}

fn refuse_unknown_key(candidate: &Candidate<'_>, view: &RequestView<'_>) -> Refusal {
    let names_no_key = candidate.sent.credentials.key_id.is_none();
    if names_no_key && candidate.request.policy.keys.known().len() > 1 {
        let detail = "The server has several keys, and this scheme names none. Tell its operator.";
        return Reason::Misconfigured.because(detail).caused_by(ONE_KEY_ONLY);
    }
    refuse_with_decoy(candidate, view, "the key is unknown")
}

/// A key that is unknown or unusable takes the same work as a wrong signature and gets the same
/// words, so that a stranger cannot find out which key ids exist.
fn refuse_with_decoy(candidate: &Candidate<'_>, view: &RequestView<'_>, cause: &str) -> Refusal {
    let (accepted, sent) = (candidate.scheme, candidate.sent);
    let scheme = accepted.definition();
    let decoy = Secrets {
        policy: candidate.request.policy,
        scheme,
        secrets: &accepted.decoy,
        passphrase: &[],
    };
    match decoy.find_match(view, sent) {
        // An ambiguous request is refused in the same way under any key. A custom scheme's error
        // may instead be about the decoy, which would give it away.
        Err(refusal) if !scheme.is_custom() => refusal,
        _ => bad_signature(candidate, &sent.credentials, cause),
    }
}

/// Only the log gets `cause`.
fn bad_signature(candidate: &Candidate<'_>, credentials: &Credentials<'_>, cause: &str) -> Refusal {
    if candidate.was_shed {
        return KeyLookup::refusal_while_shedding();
    }
    let Incoming { policy, head, .. } = candidate.request;
    let published = policy.keys.published().filter(|_| credentials.key_id.is_none());
    if let Some(refusal) =
        published.and_then(|keys| keys.after_mismatch(policy.lookup_context(head)))
    {
        return refusal;
    }
    let detail = match credentials.extras().method {
        Some(method) => format!("The signature does not match, or the key is unknown or not one for {}.", method.name()),
        None if credentials.key_id.is_some() => {
            "The signature does not match, or the key is unknown. Check the key id, the secret and the exact bytes signed.".into()
        }
        None => "The signature does not match. Check the secret and the exact bytes signed.".into(),
    };
    Reason::BadSignature.because(detail).caused_by(cause)
}

/// An unknown key's body may have been dropped, and nothing can then be said about it. A known key's
/// must get the same answer, or that would tell a stranger which ids exist.
fn refuse_crowded(candidate: &Candidate<'_>, refusal: Refusal) -> Refusal {
    let is_signed = matches!(refusal.reason(), Reason::BadPassphrase | Reason::DigestMismatch);
    if candidate.was_shed {
        KeyLookup::refusal_while_shedding()
    } else if is_signed || refusal.status().is_server_error() {
        refusal
    } else {
        Reason::BadSignature
            .because("The signature does not match, the body does not suit the scheme, or the key is unknown.")
            .caused_by(refusal.cause().unwrap_or(refusal.detail()))
    }
}
