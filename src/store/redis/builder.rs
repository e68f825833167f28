//! The constructors and settings of a Redis store.

use std::sync::Arc;
use std::time::Duration;

use redis::{ClientTlsConfig, TlsCertificates};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::runtime::Handle;
use zeroize::Zeroizing;

use super::manager::ConnectionManager;
use super::queue::Queue;
use super::server::Server;
use super::store::RedisStore;
use crate::ConfigError;
use crate::store::Store;

impl RedisStore {
    /// Makes a store on one server, with the default settings.
    ///
    /// # Errors
    ///
    /// Fails unless the URL is `redis://[[user]:password@]host[:port][/database]`, or the same with
    /// `rediss://` for TLS.
    pub fn new(url: impl AsRef<str>) -> Result<Self, ConfigError> {
        Self::builder(url).build()
    }

    /// Returns a builder for a store on one server.
    pub fn builder(url: impl AsRef<str>) -> RedisStoreBuilder {
        RedisStoreBuilder::new([url], false)
    }

    /// Returns a builder for a store on Redis Cluster, given the URLs of some of its nodes.
    pub fn cluster_builder(urls: impl IntoIterator<Item = impl AsRef<str>>) -> RedisStoreBuilder {
        RedisStoreBuilder::new(urls, true)
    }
}

/// The settings of a [`RedisStore`].
#[must_use]
pub struct RedisStoreBuilder {
    urls: Vec<Zeroizing<String>>,
    cluster: bool,
    certificates: TlsCertificates,
    prefix: String,
    deadline: Duration,
    records_per_key: u64,
}

impl RedisStoreBuilder {
    fn new(urls: impl IntoIterator<Item = impl AsRef<str>>, cluster: bool) -> Self {
        Self {
            urls: urls.into_iter().map(|url| Zeroizing::new(url.as_ref().to_owned())).collect(),
            cluster,
            certificates: TlsCertificates { client_tls: None, root_cert: None },
            prefix: "waxseal".into(),
            deadline: Duration::from_secs(1),
            records_per_key: 1_000_000,
        }
    }

    /// Sets what every Redis key starts with. The default is `waxseal`.
    pub fn prefix(mut self, prefix: impl Into<String>) -> Self {
        self.prefix = prefix.into();
        self
    }

    /// Sets how long one call to the store may take, including connecting. The default is 1 s.
    pub fn deadline(mut self, deadline: Duration) -> Self {
        self.deadline = deadline;
        self
    }

    /// Sets how many live records one signing key may hold. The default is a million.
    ///
    /// Past that, its oldest deliveries are forgotten, and its API requests are refused.
    pub fn records_per_key(mut self, records: u64) -> Self {
        self.records_per_key = records;
        self
    }

    /// Trusts these PEM certificates instead of the system's.
    pub fn root_certificates(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.certificates.root_cert = Some(pem.into());
        self
    }

    /// Presents this PEM certificate chain to a server that asks for one.
    pub fn client_certificate(
        mut self,
        chain_pem: impl Into<Vec<u8>>,
        key_pem: impl Into<Vec<u8>>,
    ) -> Self {
        self.certificates.client_tls =
            Some(ClientTlsConfig { client_cert: chain_pem.into(), client_key: key_pem.into() });
        self
    }

    /// Makes the store. In a Tokio runtime it starts to connect, but it does not wait for that.
    ///
    /// # Errors
    ///
    /// Fails if a URL or certificate cannot be parsed, if certificates are given without
    /// `rediss://`, if the prefix has a brace, if the deadline is zero or over an hour, or if
    /// `records_per_key` is zero.
    pub fn build(self) -> Result<RedisStore, ConfigError> {
        if self.prefix.contains(['{', '}']) {
            let prefix = &self.prefix;
            return Err(ConfigError::invalid(
                "prefix",
                format!(
                    "the Redis prefix {prefix:?} has a brace, which would change the keys' hash tag"
                ),
            ));
        }
        if self.deadline.is_zero() || self.deadline > Duration::from_secs(3600) {
            return Err(ConfigError::invalid(
                "deadline",
                "the Redis deadline must be above zero and within an hour",
            ));
        }
        if self.records_per_key == 0 {
            return Err(ConfigError::invalid(
                "records_per_key",
                "zero records per key would refuse every request",
            ));
        }
        let chain = self.certificates.client_tls.iter().map(|client| &client.client_cert);
        let roots = self.certificates.root_cert.iter().map(|pem| ("root_certificates", pem));
        let mut files = chain.map(|pem| ("client_certificate", pem)).chain(roots);
        if let Some((setting, _)) =
            files.find(|(_, pem)| CertificateDer::from_pem_slice(pem).is_err())
        {
            return Err(ConfigError::invalid(
                setting,
                "a certificate for Redis is not in PEM form",
            ));
        }
        let manager = ConnectionManager::new(
            Server::new(&self.urls, self.cluster, self.certificates)?,
            self.deadline,
        );
        let store = RedisStore(Arc::new(Queue::new(manager, self.prefix, self.records_per_key)));
        // A flush can only be told from a new server by a process that saw the server before it.
        if let (Ok(runtime), store) = (Handle::try_current(), store.clone()) {
            runtime.spawn(async move { store.complete_since().await });
        }
        Ok(store)
    }
}

crate::text::debug_only!(RedisStoreBuilder, |it| prefix: it.prefix);
