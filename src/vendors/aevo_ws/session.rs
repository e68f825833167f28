//! The verdict on each frame, and what one connection has proved so far.

use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Version};
use zeroize::Zeroizing;

use super::frame::{self, AUTH, Fault, Frame, Proof};
use super::{Endpoint, Message};
use crate::layer::telemetry::Passed;
use crate::request::RequestView;
use crate::request::{original_uri, peer};
use crate::store::Id;
use crate::sync::lock;
use crate::verify::{Decision, Verifier};
use crate::{Key, Reason, Refusal, Verified};

/// Each is looked up again and again for as long as the connection lasts.
const MOST_KEYS: usize = 16;
const PING: &str = "ping";

pub(super) struct Session {
    pub(super) endpoint: Endpoint,
    head: Parts,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The latest proof of each key. One signed `subscribe` is enough to start private pushes, so
    /// all of them must stay good.
    grants: Vec<Arc<Grant>>,
    /// Whose the unsigned messages are. Only the op `auth` sets it.
    login: Option<Arc<Grant>>,
}

/// That the client once proved to hold one secret of one key.
struct Grant {
    scheme: usize,
    /// The id as the client spelled it, which is what a lookup takes, and as the lookup gave it.
    sent_id: Option<String>,
    key_id: String,
    secret: Id,
}

pub(super) enum Verdict {
    Deliver(Message),
    /// An `auth` or `ping` that passed.
    Acknowledge(Option<i64>),
    Refuse(Option<i64>, Refusal),
    Close(Option<i64>, Refusal),
}

impl Session {
    pub(super) fn new(endpoint: Endpoint, head: Parts) -> Self {
        Self { endpoint, head, state: Mutex::default() }
    }

    fn verifier(&self) -> &Verifier {
        &self.endpoint.shared.verifier
    }

    pub(super) fn has_proved_a_key(&self) -> bool {
        !lock(&self.state).grants.is_empty()
    }

    pub(super) async fn judge(&self, text: &str) -> Verdict {
        let failure = match self.verifier().check_failures(&self.head, || peer(&self.head)) {
            Ok(failure) => failure,
            Err(refusal) => return Verdict::Close(None, refusal),
        };
        let parsed = frame::parse(text);
        if parsed.as_ref().map_or_else(|unread| unread.is_auth, |frame| frame.op == AUTH) {
            // ClientResolver send on without reading the reply, and must not act as the account before.
            lock(&self.state).login = None;
        }
        let verdict = match parsed {
            Ok(frame) => self.judge_frame(&frame).await,
            Err(unread) => Verdict::Refuse(unread.id, refusal(unread.fault)),
        };
        if let Verdict::Refuse(_, refusal) = &verdict {
            self.verifier().count_failure(failure.as_ref(), refusal).await;
        }
        verdict
    }

    async fn judge_frame(&self, frame: &Frame<'_>) -> Verdict {
        let login = lock(&self.state).login.clone();
        let outcome = match (&frame.proof, login) {
            (Some(proof), _) => self.prove(frame, proof).await,
            // A keep-alive, which asks for nothing and does not put the deadline off.
            (None, _) if frame.op == PING => return Verdict::Acknowledge(frame.id),
            (None, Some(login)) => match self.current_key(&login).await {
                Ok(key) => self.admit_unsigned(&login, key).await,
                Err(refusal) if refusal.status().is_server_error() => Err(refusal),
                Err(refusal) => return Verdict::Close(frame.id, refusal),
            },
            (None, None) => Err(Reason::MissingCredentials
                .because("The message is not signed. Sign it, or send the op `auth` first.")),
        };
        match outcome {
            Err(refusal) => Verdict::Refuse(frame.id, refusal),
            Ok(_) if frame.op == AUTH || frame.op == PING => Verdict::Acknowledge(frame.id),
            Ok(verified) => Verdict::Deliver(Message {
                id: frame.id,
                op: frame.op.to_string(),
                data: frame.data.to_owned(),
                verified,
            }),
        }
    }

    /// Runs the HTTP scheme on a request that stands for the frame.
    async fn prove(&self, frame: &Frame<'_>, proof: &Proof) -> Result<Verified, Refusal> {
        let scheme = match proof {
            Proof::Signature { .. } => self.endpoint.signed,
            Proof::Secret { .. } => self.endpoint.secret.ok_or_else(|| {
                Reason::Unsupported.because("This server takes no secret. Send a signature.")
            })?,
        };
        let (verifier, headers) = (self.verifier(), headers(proof)?);
        let view = RequestView {
            method: "ws",
            protocol: None,
            host: None,
            path: &frame.op,
            query: None,
            version: Version::HTTP_11,
            headers: &headers,
            body: frame.data.as_bytes(),
        };
        let accepted = &verifier.schemes[scheme];
        let mut sent = crate::verify::Sent::default();
        verifier.inspect(accepted, &view, &mut sent)?;
        let sent_id = sent.credentials.key_id.as_deref();
        let key = verifier.find_key(sent_id, &self.head, original_uri(&self.head)).await?;
        let Decision::Authentic(mut authentic) =
            verifier.authenticate(accepted, &view, &sent, key)?
        else {
            return Err(Reason::Misconfigured.because("The server's scheme is not Aevo's."));
        };
        let grant = Arc::new(Grant {
            scheme,
            sent_id: sent_id.map(str::to_owned),
            key_id: authentic.verified.key_id().to_owned(),
            secret: authentic.terms.secret,
        });
        let is_other = |held: &Arc<Grant>| held.key_id != grant.key_id;
        if lock(&self.state).grants.iter().filter(|held| is_other(held)).count() == MOST_KEYS {
            return Err(Reason::Unsupported
                .because(format!("A connection may use {MOST_KEYS} keys. Open another.")));
        }
        verifier.admit(&mut authentic, true).await?;
        self.count_passed(&grant);
        let mut state = lock(&self.state);
        state.grants.retain(is_other);
        state.grants.push(grant.clone());
        if frame.op == AUTH || state.login.as_ref().is_some_and(|login| !is_other(login)) {
            state.login = Some(grant);
        }
        Ok(authentic.verified)
    }

    async fn admit_unsigned(&self, login: &Grant, key: Key) -> Result<Verified, Refusal> {
        let accepted = &self.verifier().schemes[login.scheme];
        self.verifier().admit_unrecorded(accepted.definition(), &key).await?;
        self.count_passed(login);
        Ok(Verified::new(key, accepted.name, None))
    }

    /// The key as it is now, if it still has the secret that was proved.
    async fn current_key(&self, grant: &Grant) -> Result<Key, Refusal> {
        let (verifier, uri) = (self.verifier(), original_uri(&self.head));
        let scheme = verifier.schemes[grant.scheme].definition();
        let key = verifier.find_key(grant.sent_id.as_deref(), &self.head, uri).await?;
        let key = key.filter(|key| {
            let mut secrets = key.prepared(scheme).unwrap_or_default().iter();
            key.id() == grant.key_id && secrets.any(|secret| secret.fingerprint() == grant.secret)
        });
        let key = key.ok_or_else(|| {
            Reason::BadSignature.because("The key was revoked, or its secret was replaced.")
        })?;
        verifier.check_unexpired(&key).map(|()| key)
    }

    /// Fails if any key that this connection has used is no longer good.
    pub(super) async fn recheck(&self) -> Result<(), Refusal> {
        let grants = lock(&self.state).grants.clone();
        for grant in grants {
            self.current_key(&grant).await?;
        }
        Ok(())
    }

    /// As [`recheck`](Self::recheck), where that costs no lookup.
    pub(super) async fn recheck_if_cheap(&self) -> Result<(), Refusal> {
        if self.verifier().keys.lookup().is_some() { Ok(()) } else { self.recheck().await }
    }

    fn count_passed(&self, grant: &Grant) {
        let telemetry = &self.endpoint.shared.telemetry;
        telemetry.passed(Some(grant.scheme), Passed::Accepted, Some(&grant.key_id));
    }

    pub(super) fn count_refused(&self, refusal: &Refusal) {
        self.endpoint.shared.telemetry.refused(Some(self.endpoint.signed), refusal, true);
    }
}

fn refusal(fault: Fault) -> Refusal {
    match fault {
        Fault::Frame(detail) => Reason::MalformedRequest.because(detail),
        Fault::Credentials(detail) => Reason::MalformedCredentials.because(detail),
        Fault::MissingCredential(detail) => Reason::IncompleteCredentials.because(detail),
    }
}

fn headers(proof: &Proof) -> Result<HeaderMap, Refusal> {
    let fields: &[(&'static str, &str)] = match proof {
        Proof::Signature { key, timestamp, signature } => {
            &[("aevo-key", key), ("aevo-timestamp", timestamp), ("aevo-signature", signature)]
        }
        Proof::Secret { key, secret } => &[("aevo-key", key), ("aevo-secret", secret)],
    };
    let mut headers = HeaderMap::new();
    for (name, text) in fields {
        let wiped_on_drop = Bytes::from_owner(Zeroizing::new(text.as_bytes().to_vec()));
        let value = HeaderValue::from_maybe_shared(wiped_on_drop).map_err(|_| {
            let name = name.trim_start_matches("aevo-");
            Reason::MalformedCredentials.because(format!("The `{name}` has a control character."))
        })?;
        headers.insert(*name, value);
    }
    Ok(headers)
}
