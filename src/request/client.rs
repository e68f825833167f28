//! Finds the client's address, and tells unsigned callers apart.

use std::net::IpAddr;
use std::sync::Arc;

use http::HeaderName;
use http::request::Parts;
use ipnet::IpNet;

use super::connection::peer;
use super::forwarded::{entries, forwarded_chain};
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
        self.trusted.push(parse_range("trusted_proxies", "the trusted proxy", range)?);
        Ok(())
    }

    /// The client's address, behind any trusted proxies. It is `None` if the peer is not known.
    pub(crate) fn address(&self, head: &Parts) -> Option<IpAddr> {
        forwarded_chain(peer(head)?, &head.headers, &self.header, |hop| self.trusts(hop)).last()
    }

    /// Whether [`address`](Self::address) is only that of a proxy, whose entry for its client is unreadable.
    pub(crate) fn stops_at_proxy(&self, head: &Parts) -> bool {
        let chain =
            |peer| forwarded_chain(peer, &head.headers, &self.header, |hop| self.trusts(hop));
        peer(head).and_then(|peer| chain(peer).enumerate().last()).is_some_and(|(read, last)| {
            self.trusts(&last) && entries(&head.headers, &self.header).nth(read).is_some()
        })
    }

    fn trusts(&self, address: &IpAddr) -> bool {
        self.trusted.iter().any(|range| range.contains(address))
    }

    /// The name that a caller is counted under, within `scope`.
    pub(crate) fn identify(&self, scope: &str, head: &Parts) -> Result<Id, Refusal> {
        let named = |kind: &[u8], name: &[u8]| Id::of(&[kind, scope.as_bytes(), name]);
        if let Some(name) = self.custom.as_ref().and_then(|custom| custom(head)) {
            return Ok(named(b"c", name.as_bytes()));
        }
        let address = self.address(head).ok_or_else(|| {
            Reason::Misconfigured.because(
                "The server limits callers by address but has none: it must be served with `ConnectInfo<SocketAddr>`.",
            )
        })?;
        Ok(match address {
            IpAddr::V4(address) => named(b"a", &address.octets()),
            IpAddr::V6(address) => {
                let mask = u128::MAX.checked_shl(128 - u32::from(self.ipv6_prefix)).unwrap_or(0);
                named(b"a", &(address.to_bits() & mask).to_be_bytes())
            }
        })
    }
}

/// Reads an address or a range. `what` begins the error's message.
pub fn parse_range(setting: &'static str, what: &str, range: &str) -> Result<IpNet, ConfigError> {
    let text = range.trim();
    let parsed =
        text.parse().or_else(|_| text.parse::<IpAddr>().map(|it| it.to_canonical().into()));
    parsed.map_err(|_| {
        let range = text::quoted(range);
        ConfigError::invalid(
            setting,
            format!("{what} {range} is not an address or a range like 10.0.0.0/8"),
        )
    })
}
