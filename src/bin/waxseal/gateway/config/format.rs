//! The fields of the gateway file. `docs/gateway.md` says what each one means.
//!
//! This is a stored format: once a release accepts a field, every later release must accept it.
//! A field is `Spanned` if a later check needs its line. Every `Vec` also takes a lone value.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::Deserialize;
use toml::Spanned;
use waxseal::{Algorithm, Allow, Quota, Rate};

use super::deserializer::{Part, Scalar, Shorthand};
use super::origin::Origin;
use super::values::{AddressRange, Expiry, Header, Host, KeyId, ListenAddress, Named, Number};
use super::values::{Delay, QuotaText, RateText, Scope, Size, Time, Version, required};

/// The version is read first and alone, because a later format may have other fields.
#[derive(Deserialize)]
pub struct Versioned {
    #[serde(rename = "version")]
    _version: Option<Version>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct File<'a> {
    #[serde(rename = "version")]
    _version: Option<Version>,
    pub listen: Part<ListenAddress>,
    pub admin_listen: Part<ListenAddress>,
    pub admin_token_env: Part<String>,
    pub tls: Part<TlsTable>,
    pub console: Part<ConsoleTable>,
    pub notify: Part<String>,
    pub upstream: Part<Shorthand<UpstreamTable>>,
    #[serde(borrow)]
    pub redis: Part<Shorthand<RedisTable<'a>>>,
    #[serde(borrow)]
    pub database: Part<Shorthand<DatabaseTable<'a>>>,
    pub master_key_env: Part<Vec<String>>,
    pub trusted_proxies: Part<Vec<AddressRange>>,
    pub forwarding_header: Part<Header>,
    pub ipv6_prefix: Part<Number<u8, 1, 128>>,
    pub limits: Part<LimitsTable>,
    pub log: Part<LogTable>,
    pub tiers: Part<BTreeMap<String, Part<Shorthand<TierTable>>>>,
    pub route: Vec<Part<RouteTable>>,
}

impl File<'_> {
    /// Whether a quota's count would be lost at each restart, were it not for the embedded database.
    pub fn has_quota_without_redis(&self) -> bool {
        let mut tiers = self.tiers.get().into_iter().flatten().filter_map(|(_, tier)| tier.get());
        let has_quota = tiers.any(|tier| tier.0.quota.is_some())
            || self.route.iter().filter_map(Part::get).any(RouteTable::has_quota);
        has_quota && self.redis.is_absent()
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsTable {
    #[serde(deserialize_with = "required")]
    pub cert_file: Spanned<PathBuf>,
    #[serde(deserialize_with = "required")]
    pub key_file: Spanned<PathBuf>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ConsoleTable {
    #[serde(deserialize_with = "required")]
    pub token_env: Spanned<String>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LimitsTable {
    pub connections: Option<Number<u32, 1, { 1 << 24 }>>,
    pub threads: Option<Number<usize, 1, 1024>>,
    pub header_timeout: Option<Time>,
    pub idle_timeout: Option<Time>,
    pub shutdown_delay: Option<Delay>,
    pub shutdown_timeout: Option<Time>,
    pub max_buffered: Option<Size>,
    pub memory_records: Option<Spanned<Number<usize, 2, { 1 << 32 }>>>,
}

#[derive(Clone, Copy, Default, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
pub struct LogTable {
    pub level: LogLevel,
    pub format: LogFormat,
    pub requests: bool,
}

#[derive(Clone, Copy, Default, Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Error,
    #[serde(alias = "warning")]
    Warn,
    #[default]
    Info,
    Debug,
}

#[derive(Clone, Copy, Default, Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Json,
    Text,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct UpstreamTable {
    #[serde(deserialize_with = "required")]
    pub url: Origin,
    pub ca_file: Option<Spanned<PathBuf>>,
    pub host: Option<Host>,
    pub path: Option<Spanned<String>>,
    #[serde(default)]
    pub headers: BTreeMap<String, Spanned<Scalar>>,
    pub connect_timeout: Option<Time>,
    pub timeout: Option<Time>,
    pub idle_timeout: Option<Time>,
}

#[derive(Clone, Deserialize, Hash)]
#[serde(deny_unknown_fields)]
pub struct RedisTable<'a> {
    /// The URLs may contain passwords, so they are borrowed from the file's bytes, which are
    /// zeroed.
    #[serde(borrow)]
    pub url: Option<Vec<&'a str>>,
    pub url_env: Option<Vec<Spanned<String>>>,
    #[serde(default)]
    pub cluster: bool,
    pub prefix: Option<String>,
    pub deadline: Option<Time>,
    pub records_per_key: Option<Number<u64, 1, { 1 << 40 }>>,
    pub ca_file: Option<Spanned<PathBuf>>,
    pub client_cert_file: Option<Spanned<PathBuf>>,
    pub client_key_file: Option<Spanned<PathBuf>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DatabaseTable<'a> {
    /// It is borrowed for the same reason as Redis's.
    #[serde(borrow)]
    pub url: Option<&'a str>,
    pub url_env: Option<Spanned<String>>,
    pub prefix: Option<String>,
    pub records_per_key: Option<Number<u64, 1, { 1 << 40 }>>,
    pub manual_migrations: bool,
    pub other_inboxes: bool,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RouteTable {
    pub path: Option<Spanned<String>>,
    pub literal_path: bool,
    pub open: bool,
    pub upstream: Option<Spanned<Shorthand<UpstreamTable>>>,
    pub cors: Vec<Spanned<String>>,
    pub scheme: Vec<Shorthand<SchemeTable>>,
    pub params: Params,
    pub keys: Option<Spanned<KeysField>>,
    pub key_param: Option<Spanned<String>>,
    pub cost: Option<Spanned<Number<u32, 1, 100_000>>>,
    pub scopes: Vec<Scope>,
    pub public_url: Option<String>,
    pub window: Option<Time>,
    pub allow: Vec<Named<Allow>>,
    pub max_body: Option<Size>,
    pub body_timeout: Option<Time>,
    pub max_buffered: Option<Size>,
    pub envelope: Option<Envelope>,
    pub diagnose: Option<RateField>,
    pub report_only: bool,
    pub endpoint: Option<String>,
    pub share_endpoint: bool,
    pub retention: Option<Time>,
    pub offered_secret_file: Option<Spanned<PathBuf>>,
    pub store_timeout: Option<Time>,
    pub restart_fence: bool,
    pub insecure_allow_replays: bool,
    pub drop_equal_events: bool,
    pub answer_handshakes: bool,
    pub lease: Option<Time>,
    pub longest_lease: Option<Time>,
    pub signed_rate: Option<RateField>,
    pub signed_quota: Option<QuotaText>,
    pub unsigned: Option<RateField>,
    pub unsigned_total: Option<Spanned<RateField>>,
    pub failure_budget: Option<RateField>,
    pub client_key_header: Option<Header>,
    pub rate_limit_fails_open: bool,
    inbox: Option<Shorthand<InboxTable>>,
}

#[derive(Deserialize)]
#[serde(rename = "WordOrList")]
pub enum KeysField {
    Database,
    Published,
    List(Vec<Spanned<KeyTable>>),
}

impl RouteTable {
    pub fn has_issued_keys(&self) -> bool {
        self.keys.as_ref().is_some_and(|keys| matches!(keys.get_ref(), KeysField::Database))
    }

    fn has_quota(&self) -> bool {
        let keys = match self.keys.as_ref().map(Spanned::get_ref) {
            Some(KeysField::List(keys)) => &keys[..],
            _ => &[],
        };
        self.signed_quota.is_some() || keys.iter().any(|key| key.get_ref().quota.is_some())
    }

    /// The entries for keys that their sender publishes, if the route has such keys.
    pub fn published_keys(&self) -> Option<&[Spanned<KeyTable>]> {
        match self.keys.as_ref()?.get_ref() {
            KeysField::Published => Some(&[]),
            KeysField::List(all) if all.iter().any(|entry| entry.get_ref().published) => Some(all),
            _ => None,
        }
    }

    pub fn inbox(&self) -> Option<&InboxTable> {
        self.inbox.as_ref().map(|field| &field.0).filter(|table| table.enabled != Some(false))
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct InboxTable {
    enabled: Option<bool>,
    pub events: Option<Vec<String>>,
    pub retry: Option<Vec<Time>>,
    pub concurrency: Option<Number<usize, 1, 1024>>,
    pub rate: Option<RateField>,
    pub keep_done: Option<Time>,
    pub max_size: Option<Size>,
    pub order_by: Option<Vec<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SchemeTable {
    pub name: Spanned<String>,
    #[serde(default)]
    pub params: Params,
}

pub type Params = BTreeMap<String, Spanned<Vec<Scalar>>>;

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Envelope {
    HashDit,
    AvengerDao,
    #[serde(rename = "876ex")]
    Ex876,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KeyTable {
    pub id: Option<KeyId>,
    #[serde(default)]
    pub published: bool,
    pub secret_env: Option<Spanned<String>>,
    pub secret_file: Option<Spanned<PathBuf>>,
    pub passphrase_env: Option<Spanned<String>>,
    pub passphrase_file: Option<Spanned<PathBuf>>,
    pub tier: Option<Spanned<Scalar>>,
    pub expires: Option<Spanned<Expiry>>,
    pub algorithm: Option<Spanned<Named<Algorithm>>>,
    pub secret_id: Option<Scalar>,
    pub scopes: Option<Spanned<Vec<Scope>>>,
    pub allow_from: Option<Spanned<Vec<AddressRange>>>,
    pub rate: Option<Spanned<RateField>>,
    pub quota: Option<Spanned<QuotaText>>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TierTable {
    rate: Option<RateText>,
    burst: Option<Burst>,
    quota: Option<QuotaText>,
}

impl TierTable {
    pub fn rate(&self) -> Option<Rate> {
        self.rate.map(|rate| Shorthand(RateTable { rate, burst: self.burst }).into())
    }

    pub fn quota(&self) -> Option<Quota> {
        self.quota.map(Into::into)
    }

    pub fn lacks_rate(&self) -> bool {
        self.rate.is_none() && (self.burst.is_some() || self.quota.is_none())
    }
}

type Burst = Number<u32, 1, { u32::MAX as u64 }>;

pub type RateField = Shorthand<RateTable>;

#[derive(Clone, Copy, Deserialize, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct RateTable {
    #[serde(deserialize_with = "required")]
    rate: RateText,
    burst: Option<Burst>,
}

impl From<RateField> for Rate {
    fn from(Shorthand(RateTable { rate, burst }): RateField) -> Self {
        burst.map_or(rate.0, |burst| rate.0.with_burst(burst.0))
    }
}
