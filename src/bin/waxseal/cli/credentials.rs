//! Loads the scheme and the key that `verify` and `sign` take from their options.

use std::path::Path;

use waxseal::{ConfigError, ConfigErrorKind, Key, Scheme, Secret};

use super::args::Options;
use crate::failure::Failure;
use crate::load::{self, DEFAULT_KEY_ID};

/// The scheme and credentials that the options name.
#[derive(Clone)]
pub struct Credentials {
    pub scheme: Scheme,
    pub key_id: Option<String>,
    pub secret: Secret,
    pub passphrase: Option<Secret>,
}

impl Credentials {
    pub fn load(options: &Options) -> Result<Self, Failure> {
        let mut scheme = load::scheme(&options.scheme, Path::new(""))?;
        for param in &options.params {
            let pair = param.split_once('=');
            let (name, value) = pair.ok_or("--param takes NAME=VALUE, such as region=eu-west-1")?;
            scheme = scheme.with_param(name, value).map_err(|why| format!("--param: {why}"))?;
        }
        let secret = match (&options.secret_env, &options.secret_file) {
            (Some(name), _) => load::secret_from_env(name)?,
            (None, Some(path)) => load::secret_from_file(path)?,
            (None, None) => return Err("give --secret-env or --secret-file".into()),
        };
        let passphrase =
            options.passphrase_env.as_deref().map(load::secret_from_env).transpose()?;
        Ok(Self { scheme, key_id: options.key_id.clone(), secret, passphrase })
    }

    pub fn key(&self) -> Key {
        let key = Key::new(self.key_id.as_deref().unwrap_or(DEFAULT_KEY_ID), self.secret.clone());
        self.passphrase.iter().cloned().fold(key, Key::with_passphrase)
    }
}

/// Adds the option to use to an error about a missing setting.
pub fn with_option_hint(error: ConfigError) -> Failure {
    let option = match (error.kind(), error.setting()) {
        (ConfigErrorKind::Missing, Some("public_url")) => "--public-url",
        (ConfigErrorKind::Missing, Some("param")) => "--param NAME=VALUE",
        (ConfigErrorKind::Missing, Some("passphrase")) => "--passphrase-env",
        _ => return error.into(),
    };
    format!("{error}: give it with {option}").into()
}
