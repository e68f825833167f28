//! The settings that apply to every route.

use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use waxseal::Rate;

use super::error::Errors;
use super::format::File;
use super::store::Store;
use super::upstream;
use crate::gateway::proxies::{TrustedProxies, X_FORWARDED_FOR};
use crate::gateway::upstream::Upstream;

pub struct Shared<'a> {
    /// The gateway file's folder. Paths in the file are relative to it.
    pub folder: &'a Path,
    /// Whether the file has a top-level `upstream`, valid or not.
    pub has_upstream: bool,
    pub upstream: Option<Arc<Upstream>>,
    pub proxies: TrustedProxies,
    pub ipv6_prefix: Option<u8>,
    pub tiers: Vec<(&'a str, Rate)>,
    pub store: Store,
    /// When the process first loaded the file.
    pub started: SystemTime,
}

impl<'a> Shared<'a> {
    /// An invalid setting is replaced by a default, so that the routes can still be checked.
    pub fn build(
        file: &'a File<'_>,
        folder: &'a Path,
        store: Store,
        started: SystemTime,
        errors: &Errors,
    ) -> Self {
        let upstream = file.upstream.spanned().map(|field| upstream::build(field, folder));
        let tiers = file.tiers.get().into_iter().flatten().map(|(name, rate)| {
            (name.as_str(), rate.get().map_or(Rate::per_second(1), |rate| (*rate).into()))
        });
        Self {
            folder,
            has_upstream: !file.upstream.is_absent(),
            upstream: upstream.and_then(|upstream| errors.record(upstream)),
            proxies: TrustedProxies {
                ranges: file.trusted_proxies.get().into_iter().flatten().map(|it| it.0).collect(),
                header: file.forwarding_header.get().map_or(X_FORWARDED_FOR, |it| it.0.clone()),
            },
            ipv6_prefix: file.ipv6_prefix.get().map(|it| it.0),
            tiers: tiers.collect(),
            store,
            started,
        }
    }
}
