//! Runs a scheme that is written in Rust.

use std::sync::Arc;

use http::request::Parts;
use http::{HeaderName, Request};
use zeroize::Zeroizing;

use super::custom::{CustomCredentials, CustomScheme, PublicKeyScheme};
use super::{
    Components, Credentials, Definition, Engine, MessageInput, Presence, SigningContext, Sink,
    format,
};
use crate::crypto::{Encoding, KeyRole, KeySpec, Method};
use crate::request::{DraftRequest, RequestView};
use crate::{ConfigError, Reason, Refusal};

pub(super) enum Custom {
    Shared(Box<dyn CustomScheme>),
    Public(Box<dyn PublicKeyScheme>),
}

impl Custom {
    fn credentials(&self, head: &Parts, body: &[u8]) -> Result<Option<CustomCredentials>, String> {
        match self {
            Self::Shared(scheme) => scheme.credentials(head, body),
            Self::Public(scheme) => scheme.credentials(head, body),
        }
    }

    fn reads_body(&self) -> bool {
        match self {
            Self::Shared(scheme) => scheme.reads_body(),
            Self::Public(scheme) => scheme.reads_body(),
        }
    }
}

pub(super) fn define(name: &str, scheme: Custom) -> Result<Definition, ConfigError> {
    let (is_webhook, event_type_at, role) = match &scheme {
        Custom::Shared(scheme) => (scheme.is_webhook(), scheme.event_type_at(), KeyRole::Signs),
        Custom::Public(scheme) => (scheme.is_webhook(), scheme.event_type_at(), KeyRole::Opaque),
    };
    let invalid = |message| ConfigError::invalid("scheme", message);
    let event = event_type_at.map(format::event_type_at).transpose().map_err(invalid)?;
    let engine = Arc::new(CustomEngine(name.to_owned(), scheme));
    let key_spec = KeySpec { role, ..KeySpec::new(Method::Token) };
    let definition = Definition::new(name, is_webhook, engine, key_spec);
    Ok(Definition {
        encoding: Encoding::Hex,
        nonce_is_malleable: true,
        carried: Components::KEY_ID | Components::TIMESTAMP | Components::NONCE,
        event: event.unwrap_or_default(),
        ..definition.map_err(invalid)?
    })
}

struct CustomEngine(String, Custom);

fn head(view: &RequestView<'_>) -> Result<Parts, Refusal> {
    let request = Request::builder().method(view.method).uri(view.target()).version(view.version);
    let request =
        request.body(()).map_err(|cause| Reason::MalformedRequest.because(cause.to_string()));
    let (mut head, ()) = request?.into_parts();
    head.headers = view.headers.clone();
    Ok(head)
}

fn cannot_sign() -> Refusal {
    Reason::Unsupported.because("A custom scheme verifies only, and cannot sign.")
}

impl Engine for CustomEngine {
    fn presence(&self, view: &RequestView<'_>) -> Presence {
        match head(view).map(|head| self.1.credentials(&head, view.body)) {
            Ok(Ok(None)) => Presence::Absent,
            // Faulty credentials count as present, so that `read` reports the scheme's own error.
            _ => Presence::Signed,
        }
    }

    fn signature_is_in_body(&self) -> bool {
        self.1.reads_body()
    }

    fn reads_body(&self) -> bool {
        self.1.reads_body()
    }

    fn read<'a>(&self, view: &RequestView<'a>) -> Result<Credentials<'a>, Refusal> {
        let read = self.1.credentials(&head(view)?, view.body);
        let read = read.map_err(|detail| Reason::MalformedCredentials.because(detail))?;
        Ok(read.map(|read| read.0).unwrap_or_default())
    }

    fn write(&self, input: &MessageInput<'_>, sink: &mut dyn Sink) -> Result<(), Refusal> {
        let (head, body) = (head(input.view)?, input.view.body);
        let (label, bytes) = match &self.1 {
            Custom::Shared(scheme) => ("signature", scheme.signature(&head, body, input.secret)),
            Custom::Public(scheme) => ("message", scheme.message(&head, body)),
        };
        let bytes = bytes.map_err(|detail| Reason::MalformedRequest.because(detail))?;
        sink.put(label, &Zeroizing::new(bytes));
        Ok(())
    }

    fn verifies(&self, key: &[u8], message: &[u8], signature: &[u8]) -> bool {
        matches!(&self.1, Custom::Public(scheme) if scheme.verify(key, message, signature))
    }

    fn add_credentials(&self, _: &mut DraftRequest, _: &SigningContext<'_>) -> Result<(), Refusal> {
        Err(cannot_sign())
    }

    fn attach(&self, _: &mut DraftRequest, _: &str) -> Result<(), Refusal> {
        Err(cannot_sign())
    }

    fn signature_place(&self) -> String {
        format!("the credentials of {}", self.0)
    }

    fn sensitive_headers(&self) -> Vec<HeaderName> {
        Vec::new()
    }

    fn relies_on(&self, name: &HeaderName, _: &RequestView<'_>) -> bool {
        !["connection", "keep-alive", "te", "upgrade"].contains(&name.as_str())
    }
}
