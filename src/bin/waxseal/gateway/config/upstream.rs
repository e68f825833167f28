//! Builds an upstream from an `upstream` field.

use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use tokio_rustls::TlsConnector;
use toml::Spanned;

use super::cache::{Built, Cache, Inputs};
use super::deserializer::Shorthand;
use super::document::Node;
use super::environment::Environment;
use super::error::{Located, Result};
use super::format::UpstreamTable;
use super::origin::Address;
use super::steering;
use crate::gateway::listen::certificate;
use crate::gateway::proxy::pool::Pool;
use crate::gateway::proxy::upstream::Upstream;

/// Common servers close an idle connection after 2 s or more. The default is lower, so that they do
/// not close one just as the gateway reuses it.
const DEFAULT_IDLE_TIMEOUT: Duration = Duration::from_secs(1);

type Field = Spanned<Shorthand<UpstreamTable>>;

/// Routes with equal `upstream` fields share their connections, and upstreams with the same
/// certificate authorities share those.
pub struct Upstreams<'a> {
    environment: Environment<'a>,
    upstreams: Cache<'a, Arc<Upstream>>,
    connectors: Cache<'a, TlsConnector>,
}

impl<'a> Upstreams<'a> {
    pub fn new(environment: Environment<'a>, running: Option<&'a Built<Arc<Upstream>>>) -> Self {
        Self { environment, upstreams: Cache::new(running), connectors: Cache::new(None) }
    }

    /// `parent` is the table that has the field.
    pub fn get(&self, field: &Field, parent: Node<'_>) -> Result<Arc<Upstream>> {
        let mut inputs = Inputs::default();
        parent.field("upstream").into_iter().fold(&mut inputs, Inputs::add_node);
        self.upstreams.get_or_build(&inputs, || {
            build(&field.get_ref().0, self.address(field)?, self.tls(field)?)
        })
    }

    pub fn into_used(self) -> Built<Arc<Upstream>> {
        self.upstreams.into_used()
    }

    fn address(&self, field: &Field) -> Result<Address> {
        let address = &field.get_ref().0.url.address;
        let Address::Unix(path) = address else { return Ok(address.clone()) };
        let path = self.environment.folder.join(path);
        #[cfg(unix)]
        std::os::unix::net::SocketAddr::from_pathname(&path).map_err(|_| {
            field
                .error("the socket's path is too long for this system, which takes about 100 bytes")
        })?;
        Ok(Address::Unix(path))
    }

    fn tls(&self, field: &Field) -> Result<Option<TlsConnector>> {
        let Shorthand(table) = field.get_ref();
        let connector = || tls_connector(field, self.environment);
        match &table.ca_file {
            path if table.url.is_tls => {
                self.connectors.get_or_build(Inputs::default().add(path), connector).map(Some)
            }
            Some(path) => Err(path.error("`ca_file` must be left out unless the URL is https")),
            None => Ok(None),
        }
    }
}

fn build(
    table: &UpstreamTable,
    address: Address,
    tls: Option<TlsConnector>,
) -> Result<Arc<Upstream>> {
    let origin = &table.url;
    Ok(Arc::new(Upstream {
        address,
        name: origin.name(),
        authority: origin.authority.clone(),
        host: table.host.clone().map(Into::into),
        headers: steering::headers(table)?,
        tls,
        connect_timeout: table.connect_timeout.map_or(Duration::from_secs(5), Into::into),
        timeout: table.timeout.map_or(Duration::from_secs(60), Into::into),
        pool: Pool::new(table.idle_timeout.map_or(DEFAULT_IDLE_TIMEOUT, Into::into)),
    }))
}

fn tls_connector(field: &Field, environment: Environment<'_>) -> Result<TlsConnector> {
    let mut roots = RootCertStore::empty();
    if let Some(path) = &field.get_ref().0.ca_file {
        let pem = environment.pem(path)?;
        roots.add_parsable_certificates(CertificateDer::pem_slice_iter(&pem).flatten());
        if roots.is_empty() {
            return Err(path.error("`ca_file` must be a file of certificates in PEM form"));
        }
    } else {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        if roots.is_empty() {
            return Err(field.error("the system has no root certificates: set `ca_file`"));
        }
    }
    let builder = ClientConfig::builder_with_provider(certificate::provider())
        .with_safe_default_protocol_versions();
    let mut config = field.locate(builder)?.with_root_certificates(roots).with_no_client_auth();
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(Arc::new(config).into())
}
