//! An `X-Forwarded-For` that the upstream can believe.

use std::net::IpAddr;

use http::{HeaderMap, HeaderName, HeaderValue};
use ipnet::IpNet;

use super::client::Client;

pub const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

#[derive(Clone)]
pub struct Proxies {
    pub trusted: Vec<IpNet>,
    /// Where they write the client's address.
    pub header: HeaderName,
}

impl Default for Proxies {
    fn default() -> Self {
        Self { trusted: Vec::new(), header: X_FORWARDED_FOR }
    }
}

impl Proxies {
    pub fn trusts(&self, address: IpAddr) -> bool {
        self.trusted.iter().any(|range| range.contains(&address.to_canonical()))
    }

    /// The client, the trusted proxies after it, and the peer. What the client wrote is left out.
    pub fn chain(&self, headers: &HeaderMap, client: &Client) -> HeaderValue {
        let peer = client.peer.ip();
        if !self.trusts(peer) {
            return client.address.clone();
        }
        let believed =
            waxseal::forwarded_chain(peer, headers, &self.header, |hop| self.trusts(*hop));
        let mut chain: Vec<String> = believed.map(|hop| hop.to_string()).collect();
        chain.reverse();
        chain.join(", ").try_into().unwrap_or_else(|_| client.address.clone())
    }
}
