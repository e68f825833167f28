//! The URL that a sender addressed. Behind a proxy, it differs from the one that arrives.

use std::borrow::Cow;

use http::header::HOST;
use http::request::Parts;
use http::uri::{Authority, Uri};

use super::view::RequestView;
use crate::text::quoted;
use crate::{ConfigError, Reason, Refusal};

/// An origin, with the path prefix that a proxy strips.
#[derive(Debug, Clone)]
pub(crate) struct PublicUrl {
    protocol: &'static str,
    host: String,
    prefix: String,
}

impl PublicUrl {
    pub(crate) fn parse(text: &str) -> Result<Self, ConfigError> {
        let bad = |fault: &str| {
            // Whatever stands before an `@` may be a password.
            let shown = quoted(text.rsplit('@').next().unwrap_or_default());
            ConfigError::invalid(
                "public_url",
                format!("the public URL {shown} {fault}: write it like https://shop.example"),
            )
        };
        let uri: Uri = text.parse().map_err(|_| bad("is not a URL"))?;
        let protocol = ["https", "http"].into_iter().find(|known| uri.scheme_str() == Some(known));
        let protocol = protocol.ok_or_else(|| bad("does not begin with https:// or http://"))?;
        let host = uri.authority().map(Authority::as_str).filter(|host| is_host(host));
        let host = host.ok_or_else(|| bad("has a bad host or port, or a user name"))?;
        if text.contains(['?', '#']) {
            return Err(bad("has a query or a fragment"));
        }
        Ok(Self {
            protocol,
            host: host.to_owned(),
            prefix: uri.path().trim_end_matches('/').to_owned(),
        })
    }

    /// Whether a path that has this URL's prefix before it now begins with the prefix twice. That
    /// happens if the URL was given with the route's own path.
    pub(crate) fn is_doubled_in(&self, path: &str) -> bool {
        let rest = path.strip_prefix(&self.prefix).and_then(|rest| rest.strip_prefix(&self.prefix));
        !self.prefix.is_empty() && rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }
}

/// Whether `text` is a name or an address with an optional port. Anything more could have been
/// moved here from the signed path.
fn is_host(text: &str) -> bool {
    let (name, port) = match text.rsplit_once(':') {
        Some((name, port)) if !port.contains(']') => (name, port),
        _ => (text, "0"),
    };
    let is_name = match name.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
        None => {
            !name.is_empty()
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte))
        }
    };
    is_name && !port.starts_with('+') && port.parse::<u16>().is_ok()
}

/// A request's head, with the public URL applied to its path and host.
pub(crate) struct RequestTarget<'a> {
    head: &'a Parts,
    uri: &'a Uri,
    public: Option<&'a PublicUrl>,
    path: Cow<'a, str>,
}

impl<'a> RequestTarget<'a> {
    /// `uri` is the one that arrived, before any router changed it.
    pub(crate) fn new(head: &'a Parts, uri: &'a Uri, public: Option<&'a PublicUrl>) -> Self {
        let path = match public.filter(|public| !public.prefix.is_empty()) {
            Some(public) => format!("{}{}", public.prefix, uri.path()).into(),
            None => uri.path().into(),
        };
        Self { head, uri, public, path }
    }

    /// The request with no body and no host yet.
    pub(crate) fn view(&self) -> RequestView<'_> {
        RequestView {
            method: self.head.method.as_str(),
            protocol: self.public.map(|public| public.protocol).or(self.uri.scheme_str()),
            host: None,
            path: &self.path,
            query: self.uri.query(),
            version: self.head.version,
            headers: &self.head.headers,
            body: &[],
            json: Default::default(),
        }
    }

    /// As [`signed_host`].
    pub(crate) fn host(&self) -> Result<Option<&'a str>, Refusal> {
        signed_host(self.head, self.uri, self.public)
    }
}

/// The host that the sender addressed. Forwarding headers never choose it.
pub(crate) fn signed_host<'a>(
    head: &'a Parts,
    uri: &'a Uri,
    public: Option<&'a PublicUrl>,
) -> Result<Option<&'a str>, Refusal> {
    let lines = head.headers.get_all(HOST).into_iter().map(|line| line.to_str().unwrap_or("?"));
    let mut named = lines.chain(uri.authority().map(Authority::as_str));
    let first = named.next();
    if named.any(|other| !first.is_some_and(|first| first.eq_ignore_ascii_case(other))) {
        return Err(Reason::MalformedRequest.because("The request names two different hosts."));
    }
    match (public, first) {
        (Some(public), _) => Ok(Some(&public.host)),
        (None, Some(host)) if !is_host(host) => Err(Reason::MalformedRequest
            .because(format!("The host {} is not a name with an optional port.", quoted(host)))),
        (None, host) => Ok(host),
    }
}
