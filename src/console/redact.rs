//! Writes a request for a page, without its secrets or anything that could be sent again.

use std::fmt::Write;
use std::sync::Arc;

use bytes::Bytes;
use http::Request;

use super::site::Site;
use super::words::indent;
use crate::diagnose::{Redactor, RefusedRequest};
use crate::text;
use crate::verify::Policy;

const SHOWN_BYTES: usize = 64 << 10;
/// How many keys have their secrets searched for: in a request, and in a row of a list.
const KEYS: usize = 2000;
const KEYS_IN_A_LIST: usize = 32;
const LONGEST_UNKNOWN_ID: usize = 12;
/// Secrets that were issued with no prefix are this many hex digits.
const BARE_SECRET_DIGITS: usize = 64;

pub(super) struct ShownRequest {
    pub(super) head: String,
    pub(super) body: String,
    /// The body with a line for each member, if it is JSON and that is another text.
    pub(super) indented: Option<String>,
    pub(super) bytes: usize,
    pub(super) is_cut: bool,
    pub(super) was_read: bool,
}

/// The redaction for one page or row.
#[derive(Default)]
pub(super) struct Redaction {
    redactor: Redactor,
    /// The key that the request names.
    pub(super) key_id: Option<String>,
    /// When that key was revoked, if it was.
    pub(super) revoked_at: Option<i64>,
}

fn target(request: &Request<Bytes>) -> &str {
    request.uri().path_and_query().map_or("", |it| it.as_str())
}

/// More than is shown, so that a credential at the cut is still found whole.
fn start_of_body(request: &Request<Bytes>) -> &[u8] {
    &request.body()[..request.body().len().min(2 * SHOWN_BYTES)]
}

fn policy_of<'a>(site: &'a Site, name: &str) -> Option<&'a Policy> {
    let routes = || site.monitor.routes.iter();
    let route = routes().find(|it| it.shared.policy.options.endpoint == name);
    route.or_else(|| routes().find(|it| it.name == name)).map(|it| &it.shared.policy)
}

impl Redaction {
    pub(super) fn of_route(policy: &Policy) -> Self {
        let mut redactor = Redactor::for_schemes(policy.schemes.iter().map(|it| it.definition()));
        policy.keys.some_known(KEYS_IN_A_LIST).iter().for_each(|key| redactor.add_key(key));
        Self { redactor, ..Self::default() }
    }

    /// For a sentence about the route or the endpoint of this name.
    pub(super) fn of_name(site: &Site, name: &str) -> Self {
        policy_of(site, name).map(Self::of_route).unwrap_or_default()
    }

    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub(super) async fn of_delivery(site: &Site, details: &crate::inbox::Details) -> Self {
        Self::of(site, policy_of(site, &details.entry.endpoint), &details.request).await
    }

    /// There is no `policy` if the request's route has gone.
    pub(super) async fn of(site: &Site, policy: Option<&Policy>, request: &Request<Bytes>) -> Self {
        let Self { mut redactor, mut key_id, mut revoked_at } =
            policy.map(Self::of_route).unwrap_or_default();
        let policies =
            policy.into_iter().chain(site.monitor.routes.iter().map(|it| &it.shared.policy));
        let keys = policies.flat_map(|it| it.keys.some_known(KEYS)).take(KEYS);
        keys.for_each(|key| redactor.add_key(&key));
        // A published key is no secret, and is not fetched for this.
        if let Some(policy) = policy.filter(|policy| policy.keys.published().is_none())
            && let (head, body) = request.clone().into_parts()
            && let Some(named) = RefusedRequest::gather(policy, &head, body).await
        {
            let id = policy.keys.chosen_id(&head).or(named.key_id);
            let is_issued = policy.keys.lookup().is_some_and(|it| it.issued.is_some());
            if let Some(id) = id.as_ref().filter(|_| is_issued && named.key.is_none()) {
                revoked_at = site.revoked_at(id).await;
            }
            key_id = id.map(|id| {
                // A sender may have swapped the id and the secret.
                if named.key.is_some() || revoked_at.is_some() || id.len() <= LONGEST_UNKNOWN_ID {
                    return id;
                }
                redactor.add_value(id.as_bytes());
                id.chars().take(LONGEST_UNKNOWN_ID / 2).chain(['…']).collect()
            });
            named.key.iter().for_each(|key| redactor.add_key(key));
        }
        redactor.add_request(target(request).as_bytes(), request.headers(), start_of_body(request));
        token_signature(request.body()).into_iter().for_each(|it| redactor.add_value(it));
        for secret in bare_issued_secrets(site, request).await {
            redactor.add_secret(secret.as_bytes());
        }
        Self { redactor, key_id, revoked_at }
    }

    pub(super) fn show(&self, request: &Request<Bytes>) -> ShownRequest {
        let (method, target) =
            (self.hide(request.method().as_str()), self.redactor.target(target(request)));
        let mut head = format!("{method} {target}");
        for (name, value) in request.headers() {
            let value = self.redactor.header(name, value);
            // Writing to a string cannot fail.
            let _ =
                write!(head, "\n{}: {}", self.hide(name.as_str()), String::from_utf8_lossy(&value));
        }
        let mut body = self.redactor.body(start_of_body(request));
        // If much was hidden, the cut that `start_of_body` made would come into view.
        let is_start_cut = request.body().len() > 2 * SHOWN_BYTES;
        body.truncate(SHOWN_BYTES.min(body.len().saturating_sub(if is_start_cut {
            1024
        } else {
            0
        })));
        let (bytes, is_cut) = (request.body().len(), request.body().len() > SHOWN_BYTES);
        let [head, body] = [&*head, &*String::from_utf8_lossy(&body)].map(text::without_controls);
        let is_json =
            !is_cut && serde_json::from_slice::<serde::de::IgnoredAny>(request.body()).is_ok();
        let indented = is_json.then(|| indent(&body)).filter(|it| it != body.trim());
        ShownRequest { head, body, indented, bytes, is_cut, was_read: true }
    }

    /// The whole request, for an export. A body that is not text is in base64.
    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub(super) fn as_json(&self, request: &Request<Bytes>) -> serde_json::Value {
        use base64::prelude::{BASE64_STANDARD, Engine};
        let headers = request.headers().iter().map(|(name, value)| {
            [
                self.hide(name.as_str()),
                String::from_utf8_lossy(&self.redactor.header(name, value)).into(),
            ]
        });
        let body = self.redactor.body(request.body());
        let text = str::from_utf8(&body).ok();
        serde_json::json!({
            "method": self.hide(request.method().as_str()),
            "target": self.redactor.target(target(request)),
            "headers": headers.collect::<Vec<_>>(),
            "body": text,
            "body_b64": text.is_none().then(|| BASE64_STANDARD.encode(&body)),
        })
    }

    pub(super) fn hide(&self, text: &str) -> String {
        text::without_controls(&self.redactor.text(text))
    }
}

/// A body that is a signed token needs no header to be sent again.
fn token_signature(body: &[u8]) -> Option<&[u8]> {
    let mut parts = body.trim_ascii().splitn(4, |byte| *byte == b'.');
    let is_token = parts.next()?.starts_with(b"ey");
    parts.nth(1).filter(|_| is_token && parts.next().is_none())
}

/// Such a secret looks like any transaction's hash, so only the database can tell.
async fn bare_issued_secrets(site: &Site, request: &Request<Bytes>) -> Vec<String> {
    let headers = request.headers().values().map(|value| value.as_bytes());
    let texts = headers.chain([target(request).as_bytes(), start_of_body(request)]);
    let runs = texts.flat_map(|text| text.split(|byte| !byte.is_ascii_hexdigit()));
    // An escape such as `%22` may add digits at either end.
    let ends =
        runs.flat_map(|run| [run.first_chunk::<BARE_SECRET_DIGITS>(), run.last_chunk()]).flatten();
    let candidates: Vec<_> = ends.map(|it| String::from_utf8_lossy(it).into_owned()).collect();

    let keys = site.monitor.routes.iter().map(|route| route.shared.policy.keys.clone());
    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    let keys = keys.chain(site.issued.clone().map(Into::into));
    let sources: Vec<_> = keys.filter_map(|keys| keys.lookup()?.issued.clone()).collect();
    let mut found = Vec::new();
    for (at, source) in sources.iter().enumerate().filter(|_| !candidates.is_empty()) {
        if !sources[..at].iter().any(|earlier| Arc::ptr_eq(earlier, source)) {
            found.extend(
                source.secrets_among(&candidates).await.unwrap_or_else(|_| candidates.clone()),
            );
        }
    }
    found
}
