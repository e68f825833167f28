//! A compiled scheme.

use std::sync::Arc;

use super::coverage::Components;
use super::delivery_id::DeliveryId;
use super::engine::{Credentials, Engine, MessageInput};
use super::event::EventType;
use super::plan::{Handshake, Publication};
use super::sender::Sender;
use super::time::Window;
use crate::crypto::{Encoding, Feed, Hash, KeyMaterial, KeySpec, Method, Tag};
use crate::request::{RequestView, json};
use crate::{ConfigError, Reason, Refusal};

/// A compiled scheme: its engine, and the facts that the verifier acts on.
pub(crate) struct Definition {
    pub(crate) name: String,
    pub(crate) about: About,
    pub(super) toml: Option<String>,
    pub(crate) params: Vec<(String, String)>,
    /// The parameters that the file declares, and that nobody has set.
    pub(crate) unset_params: Vec<UnsetParam>,
    pub(crate) is_webhook: bool,
    pub(crate) engine: Arc<dyn Engine>,
    pub(crate) key_spec: KeySpec,
    #[cfg(feature = "public-key")]
    pub(crate) certificate: Option<crate::crypto::CertificateRules>,
    /// Where the sender publishes its keys.
    pub(crate) publication: Option<Publication>,
    pub(crate) encoding: Encoding,
    /// The credentials that requests can carry.
    pub(crate) carried: Components,
    /// What is signed in every request.
    pub(crate) always_signed: Components,
    /// What is signed in at least some requests.
    pub(crate) sometimes_signed: Components,
    /// Parts that may go unsigned with no opt-in.
    pub(crate) may_be_unsigned: Components,
    /// The scheme is RFC 9421, Cavage or SigV4, in which the sender chooses what is covered.
    pub(crate) is_standard: bool,
    /// One request may hold signatures under several secrets.
    pub(crate) has_many_signatures: bool,
    /// The sender may sign the URL with its port or without.
    pub(crate) either_port: bool,
    /// The sender may sign a WebSocket's URL with `ws` or `wss`, and with a final slash or without.
    pub(crate) signs_websocket_url: bool,
    /// One signature serves many requests, until it expires.
    pub(crate) is_reusable: bool,
    /// One key signs for all of the sender's customers, and nothing says which one is meant.
    pub(super) names_no_receiver: bool,
    /// The body is signed as sent, and the timestamp or nonce only as a piece of something else,
    /// such as a list of headers. So the signed bytes cannot be written without them.
    pub(crate) signs_attempt_indirectly: bool,
    /// The HMAC's key is made from a template for each request.
    pub(crate) has_templated_key: bool,
    /// The case of a second message that the sender may have signed.
    pub(crate) other_case: Option<usize>,
    /// The body is one token, whose claims stand for it wherever a delivery is named.
    pub(crate) body_is_token: bool,
    /// What the body says is signed, and not how it is spelled.
    pub(crate) body_can_be_respelled: bool,
    /// The body holds events that are signed one by one.
    pub(crate) signs_items: bool,
    pub(crate) window: Window,
    pub(crate) nonce_increases: bool,
    /// Bytes can move between the nonce and the field next to it, so one signature fits several nonces.
    pub(crate) nonce_is_malleable: bool,
    /// Milliseconds that a record lives when no timestamp bounds it.
    pub(crate) retention: i64,
    pub(crate) delivery_id: DeliveryId,
    /// The ids of earlier versions of this definition, whose records a shared store may hold.
    pub(crate) former_delivery_ids: Vec<DeliveryId>,
    /// The members whose values are the same in deliveries that must be handled in order.
    pub(crate) ordering_key: Vec<json::Path>,
    pub(crate) event: EventType,
    pub(crate) sender: Sender,
    pub(crate) handshakes: Vec<Handshake>,
    /// The sender probes with bad signatures, and wants 401 for all of them.
    pub(crate) probes: Option<Probes>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Probes {
    Expect401,
    ExpectEmpty401,
}

pub(crate) struct UnsetParam {
    pub(crate) name: String,
    pub(crate) about: String,
    pub(crate) need: Need,
}

impl UnsetParam {
    fn about_in_brackets(&self) -> String {
        if self.about.is_empty() { String::new() } else { format!(" ({})", self.about) }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Need {
    Required,
    /// Without it, a message for another of the sender's customers passes.
    Receiver,
    Optional,
}

#[derive(Default)]
pub(crate) struct About {
    pub(crate) group: String,
    pub(crate) description: String,
    pub(crate) checked: String,
    pub(crate) notes: Vec<String>,
}

impl Definition {
    const DAY: i64 = 86_400_000;

    pub(super) fn new(
        name: &str,
        is_webhook: bool,
        engine: Arc<dyn Engine>,
        key_spec: KeySpec,
    ) -> Result<Self, String> {
        // The name goes into headers, logs and metric labels as it is.
        let plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        if name.is_empty() || name.len() > 64 || !name.chars().all(plain) {
            return Err("a scheme's name is 1 to 64 letters, digits, `-`, `_` and `.`".into());
        }
        Ok(Self {
            name: name.to_owned(),
            about: About::default(),
            toml: None,
            params: Vec::new(),
            unset_params: Vec::new(),
            #[cfg(feature = "public-key")]
            certificate: None,
            publication: None,
            is_reusable: false,
            has_templated_key: false,
            other_case: None,
            body_is_token: false,
            body_can_be_respelled: false,
            signs_items: false,
            signs_attempt_indirectly: false,
            names_no_receiver: false,
            is_webhook,
            engine,
            key_spec,
            encoding: Encoding::Base64,
            carried: Components::NONE,
            always_signed: Components::NONE,
            sometimes_signed: Components::NONE,
            may_be_unsigned: Components::NONE,
            is_standard: false,
            has_many_signatures: false,
            either_port: false,
            signs_websocket_url: false,
            window: Window::around(Window::DEFAULT),
            nonce_increases: false,
            nonce_is_malleable: false,
            // Most providers give up retrying within three days.
            retention: if is_webhook { 4 * Self::DAY } else { Self::DAY },
            delivery_id: DeliveryId::default(),
            former_delivery_ids: Vec::new(),
            ordering_key: Vec::new(),
            event: EventType::default(),
            sender: Sender::default(),
            handshakes: Vec::new(),
            probes: None,
        })
    }

    /// Whether requests carry the secret itself, and no signature.
    pub(crate) fn sends_secret(&self) -> bool {
        !self.is_custom() && self.key_spec.method == Method::Token
    }

    pub(crate) fn needs_certificate(&self) -> bool {
        #[cfg(feature = "public-key")]
        return self.certificate.is_some();
        #[cfg(not(feature = "public-key"))]
        false
    }

    pub(crate) fn is_custom(&self) -> bool {
        self.toml.is_none()
    }

    /// The MAC or digest that is the right signature for this request.
    pub(crate) fn mac(&self, key: &KeyMaterial, input: &MessageInput<'_>) -> Result<Tag, Refusal> {
        let write = |mut feed: &mut dyn Feed| self.engine.write(input, &mut feed);
        match self.engine.derive_key(input) {
            Some(derived) => Hash::Sha256.keyed(derived.bytes()).run(write),
            None if self.has_templated_key
                && let Method::Hmac(hash) = key.method =>
            {
                hash.keyed(&self.engine.templated_key(hash, input)?).run(write)
            }
            // The message may not hold the secret, so only an HMAC could depend on it.
            None if self.has_templated_key => Err(Reason::Misconfigured.because(
                "The scheme derives the key of an HMAC, and this key has another algorithm.",
            )),
            None => key.start.run(write),
        }
    }

    /// A digest of the signed bytes that is the same under every secret.
    pub(crate) fn message_digest(
        &self,
        view: &RequestView<'_>,
        credentials: &Credentials<'_>,
    ) -> Result<Tag, Refusal> {
        let mut hasher = Hash::Sha256.plain();
        let input = MessageInput::redacted(view, credentials);
        // The timestamp or nonce may be signed through the key alone.
        if self.has_templated_key {
            hasher
                .update(Hash::Sha256.of(&self.engine.templated_key(Hash::Sha256, &input)?).bytes());
        }
        self.engine.write(&input, &mut hasher)?;
        Ok(hasher.finish())
    }

    pub(crate) fn needs_passphrase(&self) -> bool {
        self.carried.has(Components::PASSPHRASE)
    }

    /// Fails if the scheme still lacks a parameter.
    pub(crate) fn check_complete(&self) -> Result<(), ConfigError> {
        let declared = self.unset_params.iter().find(|param| param.need == Need::Required);
        match declared.map(|param| &*param.name).or(self.engine.missing_param()) {
            Some(name) => Err(self.missing_param(name, "needs")),
            None => Ok(()),
        }
    }

    /// Fails if a message that was sent to another of the sender's customers would pass.
    pub(crate) fn check_receiver(&self) -> Result<(), ConfigError> {
        let danger = "accepts what was sent to any of the sender's customers";
        if let Some(param) = self.unset_params.iter().find(|param| param.need == Need::Receiver) {
            let (name, about) = (&param.name, param.about_in_brackets());
            let message = format!(
                "the scheme {} {danger} until it has the parameter `{name}`{about}: add \
                 `.with_param(\"{name}\", \"...\")`, or in a route `params = {{ {name} = \"...\" }}`",
                self.name
            );
            return Err(ConfigError::missing("param", message));
        }
        if self.names_no_receiver {
            let message = format!(
                "the scheme {} {danger}, because nothing in a delivery names its receiver: have \
                 the handler check that each event is yours, and add `.allow(Allow::AnyReceiver)`, \
                 or in a route `allow = \"any-receiver\"`",
                self.name
            );
            return Err(ConfigError::missing("allow", message));
        }
        Ok(())
    }

    /// `verb` says what the scheme lacks the parameter for.
    pub(crate) fn missing_param(&self, name: &str, verb: &str) -> ConfigError {
        let param = self.unset_params.iter().find(|it| it.name == name);
        let about = param.map(UnsetParam::about_in_brackets).unwrap_or_default();
        let message = format!("the scheme {} {verb} the parameter `{name}`{about}", self.name);
        ConfigError::missing("param", message)
    }
}
