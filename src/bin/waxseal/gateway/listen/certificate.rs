//! The listener's certificate, which follows its files.

use std::fmt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use waxseal::internal::lock;
use x509_cert::der::Decode;
use zeroize::Zeroizing;

use crate::failure::Failure;
use crate::gateway::config::{Fingerprint, Inputs};
use crate::load;

pub struct Certificate {
    files: Files,
    current: Mutex<Arc<CertifiedKey>>,
    /// Stands for what the files held when they were last read, valid or not.
    seen: Mutex<Fingerprint>,
}

struct Files {
    chain: PathBuf,
    key: PathBuf,
}

impl Certificate {
    pub fn load(chain: PathBuf, key: PathBuf) -> Result<Self, Failure> {
        let files = Files { chain, key };
        let seen = Mutex::new(files.fingerprint());
        Ok(Self { current: Mutex::new(Arc::new(files.read()?)), files, seen })
    }

    /// Takes up a renewed certificate. A renewal may write one file before the other, so a pair
    /// that does not load changes nothing.
    pub fn follow_files(&self) {
        let fingerprint = self.files.fingerprint();
        if std::mem::replace(&mut *lock(&self.seen), fingerprint) == fingerprint {
            return;
        }
        match self.files.read() {
            Ok(renewed) => {
                *lock(&self.current) = Arc::new(renewed);
                tracing::info!("the certificate was renewed");
            }
            Err(error) => {
                tracing::error!(%error, "the new certificate was not loaded, and the old one stays");
            }
        }
    }

    pub fn expiry(&self) -> Option<SystemTime> {
        let parsed = x509_cert::Certificate::from_der(lock(&self.current).cert.first()?).ok()?;
        Some(parsed.tbs_certificate().validity().not_after.to_system_time())
    }
}

impl Files {
    /// A pipe is left out, since it can be read only once.
    fn fingerprint(&self) -> Fingerprint {
        let files = [&self.chain, &self.key].into_iter().filter(|path| path.is_file());
        files.fold(&mut Inputs::default(), |inputs, path| inputs.add_file(path)).fingerprint()
    }

    /// The parsers' own errors are not passed on, because they may quote a line of the key.
    fn read(&self) -> Result<CertifiedKey, Failure> {
        let (chain, key) =
            (Zeroizing::new(load::pem(&self.chain)?), Zeroizing::new(load::pem(&self.key)?));
        let chain = CertificateDer::pem_slice_iter(&chain).collect::<Result<Vec<_>, _>>();
        let chain = chain.ok().filter(|chain| !chain.is_empty());
        let chain = chain
            .ok_or("`cert_file` must hold certificates in PEM form, with `BEGIN CERTIFICATE`")?;
        if memchr::memmem::find(&key, b"ENCRYPTED").is_some() {
            return Err(
                "`key_file` is encrypted: `openssl pkey` writes it without its password".into()
            );
        }
        let key = PrivateKeyDer::from_pem_slice(&key)
            .map_err(|_| "`key_file` must hold a key in PEM form, with `BEGIN PRIVATE KEY`")?;
        CertifiedKey::from_der(chain, key, &provider()).map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => {
                "`key_file` is not the key of the first certificate in `cert_file`".into()
            }
            rustls::Error::InvalidCertificate(why) => {
                format!("the first certificate in `cert_file` must be valid X.509 version 3: {why}")
                    .into()
            }
            _ => {
                "`key_file` must be RSA of 2,048 to 4,096 bits, ECDSA on P-256 or P-384, or Ed25519"
                    .into()
            }
        })
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(lock(&self.current).clone())
    }
}

impl fmt::Debug for Certificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Certificate").field(&self.files.chain).finish()
    }
}

/// rustls deprecates this provider because it has no post-quantum key exchange. The library uses
/// the same one.
#[allow(deprecated)]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}
