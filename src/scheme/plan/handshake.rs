//! The requests with which a provider checks an endpoint, and their answers.

use bytes::Bytes;
use http::header::{CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderName, HeaderValue, Response, StatusCode};

use super::challenge::Challenge;
use super::condition::Condition;
use super::source::Source;
use super::template::Case;
use super::writer::Writer;
use crate::crypto::Hash;
use crate::request::RequestView;
use crate::scheme::MessageInput;
use crate::{Reason, Refusal};

pub(crate) struct Handshake {
    pub(crate) when: Vec<Condition>,
    /// It is answered only once its signature has passed.
    pub(crate) signed: bool,
    /// It is a made-up event, which is always answered and never handled.
    pub(crate) is_test: bool,
    /// A credential that must equal the key's passphrase.
    pub(crate) token: Option<Source>,
    pub(crate) challenge: Option<Challenge>,
    /// Where the sender gives the secret that it will sign with from now on.
    pub(crate) offered_secret: Option<Source>,
    /// A URL that the receiver must get, to show that it wants the deliveries.
    pub(crate) visit: Option<Vec<Case>>,
    pub(crate) uses_key: bool,
    pub(crate) status: StatusCode,
    pub(crate) is_json: bool,
    pub(crate) reply: Vec<Case>,
    pub(crate) headers: Vec<(HeaderName, Vec<Case>)>,
}

impl Handshake {
    /// Whether only the body can tell if a request with this head is this handshake.
    pub(crate) fn depends_on_body(&self, head: &RequestView<'_>) -> bool {
        let mut on_head = self.when.iter().filter(|condition| !condition.reads_body());
        self.when.iter().any(Condition::reads_body)
            && on_head.all(|condition| condition.holds(head).unwrap_or(false))
    }

    /// Whether the request is this handshake. One that cannot be read is not.
    pub(crate) fn matches(&self, view: &RequestView<'_>) -> bool {
        Condition::all_hold(&self.when, view).unwrap_or(false)
    }

    pub(crate) fn url_to_visit(&self, input: &MessageInput<'_>) -> Result<Option<String>, Refusal> {
        let url =
            self.visit.as_ref().map(|url| Writer::new(input, None).render(url)).transpose()?;
        Ok(url.map(|url| String::from_utf8_lossy(&url).into_owned()))
    }

    pub(crate) fn answer(&self, input: &MessageInput<'_>) -> Result<Response<Bytes>, Refusal> {
        self.challenge.iter().try_for_each(|challenge| challenge.check(input.view))?;
        if let Some(source) = &self.token {
            let sent = source.one(input.view)?.unwrap_or_default().0;
            let is_it = |sent: &str| {
                Hash::Sha256.of(input.passphrase).matches(Hash::Sha256.of(sent.as_bytes()).bytes())
            };
            // In a query, a `+` may stand for a space.
            let same = is_it(&sent) | is_it(&sent.replace('+', " "));
            if !same || input.passphrase.is_empty() {
                return Err(Reason::BadPassphrase
                    .because(format!("The token in {source} is not the key's passphrase.")));
            }
        }
        let writer = Writer::new(input, None);
        let mut response = Response::new(Bytes::from(writer.render(&self.reply)?));
        *response.status_mut() = self.status;
        if self.is_json || !response.body().is_empty() {
            // The reply echoes a stranger's text, so a browser must not treat it as a page.
            let kind = if self.is_json { "application/json" } else { "text/plain; charset=utf-8" };
            response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
            response
                .headers_mut()
                .insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        }
        for (name, template) in &self.headers {
            let value = HeaderValue::from_bytes(&writer.render(template)?).map_err(|_| {
                Reason::MalformedRequest
                    .because("The handshake's challenge has a control character.")
            })?;
            response.headers_mut().insert(name, value);
        }
        Ok(response)
    }
}
