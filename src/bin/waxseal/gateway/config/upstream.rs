//! Builds an upstream from an `upstream` field.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use tokio_rustls::TlsConnector;
use toml::Spanned;

use super::deserializer::Shorthand;
use super::error::{Located, Result};
use super::format::UpstreamTable;
use super::pem_file;
use crate::gateway::pool::Pool;
use crate::gateway::upstream::Upstream;

/// Common servers close an idle connection after 2 s or more. The default is lower, so that they do
/// not close one just as the gateway reuses it.
const DEFAULT_IDLE_TIMEOUT: Duration = Duration::from_secs(1);

pub fn build(field: &Spanned<Shorthand<UpstreamTable>>, folder: &Path) -> Result<Arc<Upstream>> {
    let Shorthand(table) = field.get_ref();
    let origin = &table.url;
    let tls = match &table.ca_file {
        _ if origin.is_tls => Some(tls_connector(field, folder)?),
        Some(path) => return Err(path.error("`ca_file` must be left out unless the URL is https")),
        None => None,
    };
    Ok(Arc::new(Upstream {
        server: origin.host.clone(),
        port: origin.port,
        authority: origin.authority.clone(),
        host: table.host.clone().map(Into::into),
        tls,
        connect_timeout: table.connect_timeout.map_or(Duration::from_secs(5), Into::into),
        timeout: table.timeout.map_or(Duration::from_secs(60), Into::into),
        pool: Pool::new(table.idle_timeout.map_or(DEFAULT_IDLE_TIMEOUT, Into::into)),
    }))
}

fn tls_connector(field: &Spanned<Shorthand<UpstreamTable>>, folder: &Path) -> Result<TlsConnector> {
    let mut roots = RootCertStore::empty();
    if let Some(path) = &field.get_ref().0.ca_file {
        let pem = pem_file::read(path, folder)?;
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
    // rustls deprecates this provider because it has no post-quantum key exchange. The library
    // uses the same one.
    #[allow(deprecated)]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let mut config = field.locate(builder)?.with_root_certificates(roots).with_no_client_auth();
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(Arc::new(config).into())
}
