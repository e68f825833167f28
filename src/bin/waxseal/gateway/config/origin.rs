//! The URL of an upstream.

use std::path::PathBuf;

use http::{HeaderValue, Uri};
use rustls::pki_types::ServerName;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::environment::expand_all;
use super::values::must_be;

/// An `http` or `https` URL with no path, query or user, or a Unix socket.
pub struct Origin {
    pub is_tls: bool,
    /// The host and port as written.
    pub authority: HeaderValue,
    pub address: Address,
}

impl Origin {
    /// The same text for each way of spelling one address.
    pub fn name(&self) -> String {
        match &self.address {
            Address::Tcp(host, port) => format!("{}:{port}", host.to_str().to_lowercase()),
            Address::Unix(path) => path.display().to_string(),
        }
    }
}

impl<'de> Deserialize<'de> for Origin {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let not_a_url =
            || must_be("a URL like \"http://127.0.0.1:3000\" or \"unix:/run/app.sock\"");
        let text = <&str>::deserialize(deserializer).map_err(|_| not_a_url())?.trim();
        let text = expand_all(text).map_err(Error::custom)?;
        let text = text.trim();
        let has_path = || {
            must_be(
                "an origin with no path or user: a path goes in { url = \"...\", path = \"/new\" }",
            )
        };
        if let Some(path) = socket_path(text) {
            if path.to_string_lossy().contains(":/") {
                return Err(has_path());
            }
            let (authority, address) = (HeaderValue::from_static("localhost"), Address::Unix(path));
            return Ok(Self { is_tls: false, authority, address });
        }
        let uri: Uri = text.parse().map_err(|_| not_a_url())?;
        let (is_tls, authority) = match (uri.scheme_str(), uri.authority()) {
            (Some(scheme @ ("http" | "https")), Some(authority)) => (scheme == "https", authority),
            _ => return Err(not_a_url()),
        };
        if uri.path() != "/" || text.contains(['?', '#', '@']) {
            return Err(has_path());
        }
        let port = match authority.port_u16() {
            Some(port @ 1..) => port,
            None if authority.host() == authority.as_str() => [80, 443][usize::from(is_tls)],
            _ => return Err(must_be("a URL whose port is from 1 to 65535")),
        };
        let host = authority.host().trim_matches(['[', ']']).to_owned();
        let address = Address::Tcp(host.try_into().map_err(|_| not_a_url())?, port);
        let authority = authority.as_str().parse().map_err(|_| not_a_url())?;
        Ok(Self { is_tls, authority, address })
    }
}

/// Takes the spellings of gunicorn, Docker, Caddy and nginx.
fn socket_path(text: &str) -> Option<PathBuf> {
    let path = match text.strip_prefix("http://unix:/") {
        Some(rest) => {
            text[text.len() - rest.len() - 1..].trim_end_matches('/').trim_end_matches(':')
        }
        None => ["unix://", "unix:", "unix/"].iter().find_map(|start| text.strip_prefix(start))?,
    };
    (!path.is_empty()).then(|| path.into())
}

#[derive(Clone)]
pub enum Address {
    Tcp(ServerName<'static>, u16),
    Unix(PathBuf),
}
