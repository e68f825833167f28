//! The trusted proxies, and the `X-Forwarded-For` header that follows from them.

use std::net::IpAddr;

use http::{HeaderMap, HeaderName, HeaderValue};
use ipnet::IpNet;

use crate::gateway::listen::client::Client;

pub const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

#[derive(Clone)]
pub struct TrustedProxies {
    pub ranges: Vec<IpNet>,
    /// The header in which the proxies report the client's address.
    pub header: HeaderName,
}

impl TrustedProxies {
    pub fn trusts(&self, address: IpAddr) -> bool {
        self.ranges.iter().any(|range| range.contains(&address.to_canonical()))
    }

    /// The client's address: the peer's own, unless that is a trusted proxy.
    pub fn client_of(&self, headers: &HeaderMap, peer: IpAddr) -> IpAddr {
        if !self.trusts(peer) {
            return peer.to_canonical();
        }
        let hops = waxseal::forwarded_chain(peer, headers, &self.header, |hop| self.trusts(*hop));
        hops.last().unwrap_or(peer)
    }

    /// Returns the `X-Forwarded-For` value for the upstream: the client, the trusted proxies after
    /// it, and the peer. Entries that the client wrote itself are left out.
    pub fn forwarded_for(&self, headers: &HeaderMap, client: &Client) -> HeaderValue {
        let peer = client.peer.ip();
        if !self.trusts(peer) {
            return client.address.clone();
        }
        let hops = waxseal::forwarded_chain(peer, headers, &self.header, |hop| self.trusts(*hop));
        let mut chain: Vec<String> = hops.map(|hop| hop.to_string()).collect();
        chain.reverse();
        chain.join(", ").try_into().unwrap_or_else(|_| client.address.clone())
    }
}
