//! Builds the listener's TLS from the `tls` field.

use std::sync::Arc;
use std::time::SystemTime;

use super::environment::Environment;
use super::error::{Errors, Located, Result};
use super::format::File;
use crate::gateway::listen::certificate::Certificate;
use crate::gateway::listen::tls::Tls;

pub fn build(
    file: &File<'_>,
    environment: Environment<'_>,
    errors: &Errors,
) -> Result<Option<Arc<Tls>>> {
    let Some(field) = file.tls.spanned().filter(|_| environment.has_secrets) else {
        return Ok(None);
    };
    let table = field.get_ref();
    let (chain, key) =
        (environment.existing_path(&table.cert_file)?, environment.existing_path(&table.key_file)?);
    let certificate = field.locate(Certificate::load(chain, key))?;
    if certificate.expiry().is_some_and(|expiry| expiry < SystemTime::now()) {
        errors.warn(table.cert_file.error("`cert_file` has expired, so senders will not connect"));
    }
    field.locate(Tls::new(certificate)).map(|tls| Some(Arc::new(tls)))
}
