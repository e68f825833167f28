//! Decides what to do with each frame, and remembers the keys that a connection has proved.

use std::sync::Mutex;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Version};
use zeroize::Zeroizing;

use super::config::Config;
use super::connection::Message;
use super::frame::{self, AUTH, Fault, Frame, Proof};
use crate::layer::telemetry::Passed;
use crate::request::RequestView;
use crate::sync::lock;
use crate::verify::{self, Admission, BodyRead, BodySoFar, Decided, Incoming, Inspection, Policy};
use crate::{Reason, Refusal, Verified};

/// A connection's keys are limited, because each is looked up again for as long as it is open.
const MAX_KEYS: usize = 16;
const PING: &str = "ping";

pub(super) struct Session {
    pub(super) config: Config,
    /// The head of the upgrade request.
    head: Parts,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The latest proof of each key that was used. One signed `subscribe` is enough to start
    /// private pushes, so all of these must stay valid.
    proved: Vec<Verified>,
    /// The key that unsigned messages belong to. Only the op `auth` chooses it.
    current: Option<Verified>,
}

#[allow(clippy::large_enum_variant, reason = "the large one is the usual one")]
pub(super) enum Action {
    Deliver(Message),
    /// Answer an `auth` or a `ping` that passed.
    Acknowledge(Option<i64>),
    Refuse(Option<i64>, Refusal),
    /// Refuse the frame, and close the connection.
    Close(Option<i64>, Refusal),
}

impl Session {
    pub(super) fn new(config: Config, head: Parts) -> Self {
        Self { config, head, state: Mutex::default() }
    }

    fn policy(&self) -> &Policy {
        &self.config.shared.policy
    }

    pub(super) fn has_proved_a_key(&self) -> bool {
        !lock(&self.state).proved.is_empty()
    }

    pub(super) async fn on_text(&self, text: &str) -> Action {
        let failures = self.policy().failures.as_ref();
        if let Some(Err(refusal)) = failures.map(|budget| budget.check(&self.head)) {
            return Action::Close(None, refusal);
        }
        let parsed = frame::parse(text);
        if parsed.as_ref().map_or_else(|unreadable| unreadable.is_auth, |frame| frame.op == AUTH) {
            // A client may send more without reading the reply. If this `auth` fails, those
            // messages must not run as the earlier account.
            lock(&self.state).current = None;
        }
        let action = match parsed {
            Ok(frame) => self.on_frame(&frame).await,
            Err(unreadable) => Action::Refuse(unreadable.id, refusal(unreadable.fault)),
        };
        if let (Action::Refuse(_, refusal), Some(budget)) = (&action, failures) {
            budget.count(&self.head, refusal);
        }
        action
    }

    async fn on_frame(&self, frame: &Frame<'_>) -> Action {
        let current = lock(&self.state).current.clone();
        let verified = match (&frame.proof, current) {
            (Some(proof), _) => self.verify_signed(frame, proof).await,
            // A keep-alive asks for nothing, and does not extend the time to authenticate.
            (None, _) if frame.op == PING => return Action::Acknowledge(frame.id),
            (None, Some(login)) => {
                match login.renew(self.policy(), &self.config.route, &self.head).await {
                    Ok(admission) => self.admit(admission, false).await,
                    Err(refusal) if refusal.status().is_server_error() => Err(refusal),
                    Err(refusal) => return Action::Close(frame.id, refusal),
                }
            }
            (None, None) => Err(Reason::MissingCredentials
                .because("The message is not signed. Sign it, or send the op `auth` first.")),
        };
        match verified {
            Err(refusal) => Action::Refuse(frame.id, refusal),
            Ok(_) if frame.op == AUTH || frame.op == PING => Action::Acknowledge(frame.id),
            Ok(verified) => Action::Deliver(Message {
                id: frame.id,
                op: frame.op.to_string(),
                data: frame.data.to_owned(),
                verified,
            }),
        }
    }

    /// Aevo signs a frame as a request with the method `ws`, the op as its path and the data as
    /// its body. So that request goes through the same stages as any other.
    async fn verify_signed(&self, frame: &Frame<'_>, proof: &Proof) -> Result<Verified, Refusal> {
        let scheme = match proof {
            Proof::Signature { .. } => self.config.signature_scheme,
            Proof::Secret { .. } => self.config.secret_scheme.ok_or_else(|| {
                Reason::Unsupported.because("This server takes no secret. Send a signature.")
            })?,
        };
        let (policy, headers) = (self.policy(), headers(proof)?);
        let view = RequestView {
            method: "ws",
            protocol: None,
            host: None,
            path: &frame.op,
            query: None,
            version: Version::HTTP_11,
            headers: &headers,
            body: frame.data.as_bytes(),
            json: Default::default(),
        };
        let schemes = &policy.schemes[scheme..=scheme];
        let request =
            Incoming { policy, schemes, route: &self.config.route, head: &self.head, view };
        let not_aevos = || Reason::Misconfigured.because("The server's scheme is not Aevo's.");
        let Inspection::Signed(inspected) = verify::inspect(&request, BodySoFar::Whole).1? else {
            return Err(not_aevos());
        };
        let looked_up = verify::find_key(&request, request.view.body, inspected).await?;
        let read = BodyRead { looked_up, signed_head: None, is_crowded: false };
        let Decided::Admit(admission) = verify::decide(&request, &read)? else {
            return Err(not_aevos());
        };
        lock(&self.state).check_room_for(admission.caller())?;
        self.admit(admission, frame.op == AUTH).await
    }

    /// Fails if any key that this connection has used is no longer valid.
    pub(super) async fn recheck(&self) -> Result<(), Refusal> {
        let logins = lock(&self.state).proved.clone();
        for login in logins {
            login.recheck(self.policy(), &self.config.route).await?;
        }
        Ok(())
    }

    /// As [`recheck`](Self::recheck), but only if that costs no query.
    pub(super) async fn recheck_if_cheap(&self) -> Result<(), Refusal> {
        if self.policy().keys.are_costly_to_find() { Ok(()) } else { self.recheck().await }
    }

    async fn admit(&self, admission: Box<Admission>, is_auth: bool) -> Result<Verified, Refusal> {
        let caller = admission.admit(self.policy()).await?.verified().clone();
        let scheme = self.policy().schemes.iter().position(|it| it.name == caller.scheme());
        let telemetry = &self.config.shared.telemetry;
        telemetry.passed(&tracing::Span::none(), scheme, Passed::Accepted, Some(&caller));
        lock(&self.state).remember(caller.clone(), is_auth);
        Ok(caller)
    }

    pub(super) fn count_refused(&self, refusal: &Refusal) {
        self.config.shared.telemetry.refused(Some(self.config.signature_scheme), refusal, true);
    }
}

impl State {
    /// Refuses a key that would be one too many, before its frame is recorded.
    fn check_room_for(&self, login: &Verified) -> Result<(), Refusal> {
        if self.proved.iter().filter(|other| other.key_id() != login.key_id()).count() >= MAX_KEYS {
            return Err(Reason::Unsupported
                .because(format!("A connection may use {MAX_KEYS} keys. Open another.")));
        }
        Ok(())
    }

    /// Replaces any earlier proof of the same key, since the client may have changed its secret.
    /// One with a scope that is now lost stays, so that the next check closes the connection.
    fn remember(&mut self, login: Verified, is_auth: bool) {
        let is_same_key = |other: &Verified| other.key_id() == login.key_id();
        if is_auth || self.current.as_ref().is_some_and(is_same_key) {
            self.current = Some(login.clone());
        }
        let is_lost = |scope: &String| !login.scopes().contains(scope);
        self.proved.retain(|other| !is_same_key(other) || other.scopes().iter().any(is_lost));
        self.proved.push(login);
    }
}

fn refusal(fault: Fault) -> Refusal {
    match fault {
        Fault::Frame(detail) => Reason::MalformedRequest.because(detail),
        Fault::Credentials(detail) => Reason::MalformedCredentials.because(detail),
        Fault::MissingCredential(detail) => Reason::IncompleteCredentials.because(detail),
    }
}

/// The credentials as the headers that they would be in a request.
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
