//! Tells unsigned callers apart.

use std::net::IpAddr;
use std::sync::Arc;

use http::HeaderName;
use http::request::Parts;
use ipnet::IpNet;

use super::connection::peer;
use super::forwarded::forwarded_chain;
use crate::crypto::Id;
use crate::{ConfigError, Reason, Refusal, text};

type KeyFn = dyn Fn(&Parts) -> Option<String> + Send + Sync;

#[derive(Clone)]
pub(crate) struct ClientResolver {
    trusted: Vec<IpNet>,
    pub(crate) header: HeaderName,
    pub(crate) ipv6_prefix: u8,
    pub(crate) custom: Option<Arc<KeyFn>>,
}

impl Default for ClientResolver {
    fn default() -> Self {
        Self {
            trusted: Vec::new(),
            header: HeaderName::from_static("x-forwarded-for"),
            ipv6_prefix: 64,
            custom: None,
        }
    }
}

impl ClientResolver {
    pub(crate) fn trust(&mut self, range: &str) -> Result<(), ConfigError> {
        let parsed = range.parse().or_else(|_| range.parse::<IpAddr>().map(IpNet::from));
        self.trusted.push(parsed.map_err(|_| {
            ConfigError::invalid(
                "trusted_proxies",
                format!(
                    "the trusted proxy {} is not an address or a range like 10.0.0.0/8",
                    text::quoted(range)
                ),
            )
        })?);
        Ok(())
    }

    /// The name that a caller is counted under, within `scope`.
    pub(crate) fn identify(&self, scope: &str, head: &Parts) -> Result<Id, Refusal> {
        let named = |kind: &[u8], name: &[u8]| Id::of(&[kind, scope.as_bytes(), name]);
        if let Some(name) = self.custom.as_ref().and_then(|custom| custom(head)) {
            return Ok(named(b"c", name.as_bytes()));
        }
        let peer = peer(head).ok_or_else(|| {
            Reason::Misconfigured.because(
                "The server limits callers by address but has none: it must be served with `ConnectInfo<SocketAddr>`.",
            )
        })?;
        let is_trusted = |hop: &IpAddr| self.trusted.iter().any(|range| range.contains(hop));
        Ok(
            match forwarded_chain(peer, &head.headers, &self.header, is_trusted)
                .last()
                .unwrap_or(peer)
            {
                IpAddr::V4(address) => named(b"a", &address.octets()),
                IpAddr::V6(address) => {
                    let mask =
                        u128::MAX.checked_shl(128 - u32::from(self.ipv6_prefix)).unwrap_or(0);
                    named(b"a", &(address.to_bits() & mask).to_be_bytes())
                }
            },
        )
    }
}
