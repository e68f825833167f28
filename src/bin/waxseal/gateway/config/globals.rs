//! The settings that apply to every route.

use std::sync::Arc;
use std::time::SystemTime;

use toml::Spanned;
use waxseal::{BufferLimit, Key, Quota, Rate, Scheme};

use super::cache::{Built, Cache, Fingerprint, Inputs};
use super::document::Node;
use super::environment::Environment;
use super::error::{Errors, Located};
use super::format::File;
use super::issued::Issued;
use super::origin::Origin;
use super::steering;
use super::store::Store;
use super::upstream::Upstreams;
use crate::gateway::proxy::proxies::{TrustedProxies, X_FORWARDED_FOR};
use crate::gateway::proxy::route::Guard;
use crate::gateway::proxy::upstream::Upstream;

pub struct Globals<'a> {
    pub environment: Environment<'a>,
    /// Whether the file has a top-level `upstream`, valid or not.
    pub has_upstream: bool,
    pub has_tls: bool,
    pub upstream: Option<Arc<Upstream>>,
    pub upstream_url: Option<&'a Origin>,
    pub upstream_path: Option<Spanned<String>>,
    pub proxies: TrustedProxies,
    pub ipv6_prefix: Option<u8>,
    pub tiers: Vec<(&'a str, Option<Rate>, Option<Quota>)>,
    pub lasting: Lasting,
    pub errors: &'a Errors,
    /// Stands for all of the file but its routes.
    pub fingerprint: Fingerprint,
    pub keys: Cache<'a, Key>,
    pub layers: Cache<'a, Guard>,
    pub schemes: Cache<'a, Scheme>,
    pub upstreams: Upstreams<'a>,
}

/// What every reload carries over.
#[derive(Clone)]
pub struct Lasting {
    pub store: Store,
    /// It is set if a route has `keys = "database"`.
    pub issued: Option<Issued>,
    /// Without `limits.max_buffered`, the layers share the library's own limit.
    pub buffer_limit: Option<BufferLimit>,
    /// When the process first loaded the file.
    pub started: SystemTime,
}

/// What the next reload can use again, if its part of the file has not changed.
pub struct Reusable {
    pub keys: Built<Key>,
    pub layers: Built<Guard>,
    /// These two may come from other files, so they are used again only when just secrets change.
    pub schemes: Built<Scheme>,
    pub upstreams: Built<Arc<Upstream>>,
}

impl<'a> Globals<'a> {
    /// An invalid setting is replaced by a default, so that the routes can still be checked.
    pub fn build(
        file: &'a File<'_>,
        root: Node<'_>,
        environment: Environment<'a>,
        lasting: Lasting,
        running: Option<&'a Reusable>,
        keeps_other_files: bool,
        errors: &'a Errors,
    ) -> Self {
        let kept = running.filter(|_| keeps_other_files);
        let upstreams = Upstreams::new(environment, kept.map(|it| &it.upstreams));
        let upstream = file.upstream.spanned().map(|field| upstreams.get(field, root));
        let upstream_path =
            file.upstream.get().and_then(|it| errors.record(steering::path(&it.0))?);
        let users = file.route.iter().filter_map(|it| it.get()).filter(|it| it.upstream.is_none());
        if let Some(path) = upstream_path.as_ref().filter(|_| users.count() > 1) {
            errors.push(path.error(
                "the upstream's `path` takes the place of one route's path: give each route an \
                 `upstream` of its own",
            ));
        }
        let mut inputs = Inputs::default();
        let fields = root.fields().into_iter().filter(|field| field.name != "route");
        let fingerprint = fields.fold(&mut inputs, Inputs::add_node).fingerprint();
        let tiers = file.tiers.get().into_iter().flatten().map(|(name, field)| {
            if let Some(field) = field.spanned().filter(|it| it.get_ref().0.lacks_rate()) {
                errors.push(field.error(format!("this `{name}` needs `rate`, or only `quota`")));
            }
            let (rate, quota) =
                field.get().map(|it| (it.0.rate(), it.0.quota())).unwrap_or_default();
            (name.as_str(), rate.or(quota.is_none().then_some(Rate::per_second(1))), quota)
        });
        Self {
            environment,
            has_tls: !file.tls.is_absent(),
            has_upstream: !file.upstream.is_absent(),
            upstream: upstream.and_then(|upstream| errors.record(upstream)),
            upstream_url: file.upstream.get().map(|it| &it.0.url),
            upstream_path,
            proxies: TrustedProxies {
                ranges: file.trusted_proxies.get().into_iter().flatten().map(|it| it.0).collect(),
                header: file.forwarding_header.get().map_or(X_FORWARDED_FOR, |it| it.0.clone()),
            },
            ipv6_prefix: file.ipv6_prefix.get().map(|it| it.0),
            tiers: tiers.collect(),
            lasting,
            errors,
            fingerprint,
            keys: Cache::new(running.map(|it| &it.keys)),
            layers: Cache::new(running.map(|it| &it.layers)),
            schemes: Cache::new(kept.map(|it| &it.schemes)),
            upstreams,
        }
    }
}
