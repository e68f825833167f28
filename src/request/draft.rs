//! A request while it is being signed.

use http::{HeaderMap, HeaderName, HeaderValue, Version};

use super::RequestView;
use crate::{Reason, Refusal};

#[derive(Clone)]
pub(crate) struct DraftRequest {
    pub(crate) method: String,
    pub(crate) protocol: Option<String>,
    pub(crate) host: Option<String>,
    pub(crate) path: String,
    pub(crate) query: Option<String>,
    pub(crate) version: Version,
    pub(crate) headers: HeaderMap,
    pub(crate) body: bytes::Bytes,
}

impl DraftRequest {
    pub(crate) fn of(view: &RequestView<'_>, body: bytes::Bytes) -> Self {
        Self {
            method: view.method.to_owned(),
            protocol: view.protocol.map(str::to_owned),
            host: view.host.map(str::to_owned),
            path: view.path.to_owned(),
            query: view.query.map(str::to_owned),
            version: view.version,
            headers: view.headers.clone(),
            body,
        }
    }

    pub(crate) fn view(&self) -> RequestView<'_> {
        RequestView {
            method: &self.method,
            protocol: self.protocol.as_deref(),
            host: self.host.as_deref(),
            path: &self.path,
            query: self.query.as_deref(),
            version: self.version,
            headers: &self.headers,
            body: &self.body,
            json: Default::default(),
        }
    }

    pub(crate) fn set_header(&mut self, name: &HeaderName, value: &str) -> Result<(), Refusal> {
        let value = HeaderValue::from_bytes(value.as_bytes()).map_err(|_| {
            Reason::MalformedCredentials
                .because(format!("The value for the {name} header has a control character."))
        })?;
        self.headers
            .try_insert(name, value)
            .map(drop)
            .map_err(|_| Reason::MalformedRequest.because("The request has too many headers."))
    }
}
