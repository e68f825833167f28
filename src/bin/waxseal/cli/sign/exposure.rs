//! Finds where a scheme puts the secret or the passphrase itself into the request.

use std::path::PathBuf;

use bytes::Bytes;
use http::{HeaderName, Request};
use waxseal::{Secret, internal};

use super::signer;
use crate::cli::args::Options;
use crate::cli::credentials::Credentials;

/// A stand-in for a credential. Signing with it shows where the credential appears in the request.
/// It has only letters and digits, so that URL encoding leaves it unchanged.
const MARKER: &str = "0marker0for0the0secret00";

/// Where the user keeps a credential.
#[derive(Clone)]
pub enum Source {
    Variable(String),
    File(PathBuf),
}

/// A header whose value is a credential in plain text, between a fixed prefix and suffix.
pub struct CredentialHeader {
    pub name: HeaderName,
    pub prefix: String,
    pub source: Source,
    pub suffix: String,
}

pub struct Exposure {
    pub headers: Vec<CredentialHeader>,
    /// True if no credential appears outside `headers`. A curl command can then read each one from
    /// its source, and need not contain it.
    pub is_all_in_headers: bool,
}

impl Exposure {
    pub fn detect(options: &Options, credentials: &Credentials, request: &Request<Bytes>) -> Self {
        let mut exposure = Self { headers: Vec::new(), is_all_in_headers: true };
        let Ok(marker) = Secret::new(MARKER) else { return exposure };
        let sign = |marked| signer::sign(options, &marked, request.clone()).ok();

        let file = options.secret_file.clone().map(Source::File);
        let source = options.secret_env.clone().map(Source::Variable).or(file);
        exposure.find(sign(Credentials { secret: marker.clone(), ..credentials.clone() }), source);
        // A token scheme always sends the secret. If the marker was not found, it is sent encoded.
        let is_token = internal::sends_secret(&credentials.scheme);
        exposure.is_all_in_headers &= !(is_token && exposure.headers.is_empty());

        let source = options.passphrase_env.clone().map(Source::Variable);
        exposure
            .find(sign(Credentials { passphrase: Some(marker), ..credentials.clone() }), source);
        exposure
    }

    pub fn is_exposed(&self) -> bool {
        !self.headers.is_empty() || !self.is_all_in_headers
    }

    fn find(&mut self, marked: Option<Request<Bytes>>, source: Option<Source>) {
        let (Some(marked), Some(source)) = (marked, source) else { return };
        self.is_all_in_headers &= !marked.uri().to_string().contains(MARKER)
            && memchr::memmem::find(marked.body(), MARKER.as_bytes()).is_none();
        for (name, value) in marked.headers() {
            if let Some((prefix, suffix)) = value.to_str().ok().and_then(|it| it.split_once(MARKER))
            {
                let (name, source) = (name.clone(), source.clone());
                let (prefix, suffix) = (prefix.to_owned(), suffix.to_owned());
                self.headers.push(CredentialHeader { name, prefix, source, suffix });
            }
        }
    }
}
