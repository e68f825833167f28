//! An API call that the page is about to make, in the JSON form that the page and server exchange.

use base64::Engine;
use base64::prelude::BASE64_STANDARD as BASE64;
use http::request::Parts;
use http::{HeaderName, HeaderValue, Request};
use serde::{Deserialize, Serialize};

use crate::SignError;
use crate::request::DraftRequest;
use crate::scheme::Definition;
use crate::text::quoted;

const MAX_HEADERS: usize = 100;

#[derive(Deserialize, Serialize)]
pub(super) struct Call {
    pub(super) method: String,
    /// The absolute URL, encoded exactly as the browser will send it.
    pub(super) url: String,
    pub(super) headers: Vec<(String, String)>,
    /// The body, in base64.
    pub(super) body: String,
}

impl Call {
    pub(super) fn draft(&self, scheme: &Definition) -> Result<DraftRequest, SignError> {
        let body =
            BASE64.decode(&self.body).map_err(|_| SignError("The body is not base64.".into()))?;
        crate::sign::draft(scheme, &self.head()?, body.into(), None)
    }

    fn head(&self) -> Result<Parts, SignError> {
        let request = Request::builder().method(&*self.method).uri(&self.url).body(());
        let request =
            request.map_err(|cause| SignError(format!("The call is not valid: {cause}.")));
        let (mut head, ()) = request?.into_parts();
        if self.headers.len() > MAX_HEADERS {
            return Err(SignError(format!("The call has over {MAX_HEADERS} headers.")));
        }
        for (name, value) in &self.headers {
            let header = HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value).ok());
            header
                .and_then(|(name, value)| head.headers.try_append(name, value).ok())
                .ok_or_else(|| SignError(format!("The header {} is not valid.", quoted(name))))?;
        }
        Ok(head)
    }

    /// Returns this call with the query, headers and body of `draft`.
    pub(super) fn updated(self, draft: &DraftRequest) -> Result<Self, SignError> {
        let headers = draft.headers.iter().map(|(name, value)| match value.to_str() {
            Ok(value) => Ok((name.to_string(), value.to_owned())),
            // A browser would send this value in Latin-1, which differs from the signed bytes.
            Err(_) => Err(SignError(format!("In a browser, the {name} header must be ASCII."))),
        });
        let start = self.url.split(['?', '#']).next().unwrap_or_default();
        Ok(Self {
            method: self.method,
            url: draft.query.as_ref().map_or(start.to_owned(), |query| format!("{start}?{query}")),
            headers: headers.collect::<Result<_, _>>()?,
            body: BASE64.encode(&draft.body),
        })
    }
}
