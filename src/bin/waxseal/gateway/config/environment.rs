//! What the file refers to outside itself: other files, variables and secrets.

use std::borrow::Cow;
use std::path::{Path, PathBuf};

use toml::Spanned;
use waxseal::Secret;
use zeroize::Zeroizing;

use super::error::{Located, Result};
use super::secret_files::SecretFiles;
use crate::failure::Failure;
use crate::load;

/// Takes the place of a secret that is not read. It has the form of a token and of a master key.
const STAND_IN: &str = "c3RhbmRzIGluIGZvciBhIHNlY3JldCBub3QgcmVhZC4=";

#[derive(Clone, Copy)]
pub struct Environment<'a> {
    /// The gateway file's folder. Paths in the file are relative to it.
    pub folder: &'a Path,
    /// It is false for `--check --no-secrets`, whose settings never serve a request.
    pub has_secrets: bool,
    pub secret_files: &'a SecretFiles,
}

/// Replaces `${NAME}`, `${NAME:-default}` and `$NAME`. An empty variable counts as not set.
pub fn expand_all(text: &str) -> std::result::Result<Cow<'_, str>, Failure> {
    expand(text, |_| true)
}

/// Replaces only the forms with braces, for text in which a `$` may stand for itself.
pub fn expand_braces(
    text: &str,
    is_needed: fn(&str) -> bool,
) -> std::result::Result<Zeroizing<String>, Failure> {
    let escaped = Zeroizing::new(text.replace('$', "$$").replace("$${", "${"));
    Ok(Zeroizing::new(expand(&escaped, is_needed)?.into()))
}

/// A variable that is not set is an error if `is_needed` says so, and otherwise stays as written.
fn expand(text: &str, is_needed: fn(&str) -> bool) -> std::result::Result<Cow<'_, str>, Failure> {
    let value = |name: &str| match std::env::var(name) {
        Ok(value) if !value.is_empty() => Ok(Some(value)),
        _ if !is_needed(name) => Ok(None),
        _ => load::check_variable(name)
            .and(Err(
                format!("environment variable {name}: it is empty, or is not UTF-8 text").into()
            )),
    };
    shellexpand::env_with_context(text, value).map_err(|error| error.cause)
}

impl Environment<'_> {
    /// A file that has the very name that is written wins over the variables in it.
    pub fn resolve(&self, path: &Path) -> std::result::Result<PathBuf, Failure> {
        match (self.folder.join(path), path.to_str()) {
            (literal, Some(text)) if text.contains('$') && !literal.exists() => {
                Ok(self.folder.join(&*expand_all(text)?))
            }
            (literal, _) => Ok(literal),
        }
    }

    pub fn path(&self, field: &Spanned<PathBuf>) -> Result<PathBuf> {
        field.locate(self.resolve(field.get_ref()))
    }

    /// The path of a file that must exist. The error does not quote what variables gave, since a
    /// user may have put the file's content into one.
    pub fn existing_path(&self, field: &Spanned<PathBuf>) -> Result<PathBuf> {
        let path = self.path(field)?;
        if path != self.folder.join(field.get_ref()) {
            field.locate(load::check_named_file(&path, "this field's variable"))?;
        }
        Ok(path)
    }

    pub fn pem(&self, field: &Spanned<PathBuf>) -> Result<Vec<u8>> {
        field.locate(load::pem(&self.existing_path(field)?))
    }

    /// A URL may hold a password with a `$`, so only `${NAME}` is replaced in it. Without the
    /// secrets, one that lacks a variable is `stand_in`.
    pub fn url(
        &self,
        url: &str,
        stand_in: &str,
    ) -> std::result::Result<Zeroizing<String>, Failure> {
        if !url.contains("${") {
            return Ok(Zeroizing::new(url.into()));
        }
        match expand_braces(url, load::is_variable_name) {
            Err(_) if !self.has_secrets => Ok(Zeroizing::new(stand_in.into())),
            expanded => expanded,
        }
    }

    pub fn secret_from_env(&self, name: &str) -> std::result::Result<Secret, Failure> {
        if self.has_secrets { load::secret_from_env(name) } else { Ok(Secret::new(STAND_IN)?) }
    }

    pub fn secret_from_file(&self, field: &Spanned<PathBuf>) -> Result<Secret> {
        if !self.has_secrets {
            field.locate(Secret::new(STAND_IN))
        } else if let Some(secret) = self.secret_files.held(&self.path(field)?) {
            Ok(secret)
        } else {
            field.locate(self.secret_files.get(&self.existing_path(field)?).secret)
        }
    }

    /// A key's secret or passphrase. If it is in the file that `NAME_FILE` names, that is followed.
    pub fn key_secret_from_env(&self, name: &str) -> std::result::Result<Secret, Failure> {
        let Some(file) = load::file_for_variable(name).filter(|_| self.has_secrets) else {
            return self.secret_from_env(name);
        };
        self.secret_files.get(&file).secret.or_else(|error| {
            load::check_named_file(&file, &format!("environment variable {name}_FILE"))?;
            Err(error.into())
        })
    }

    /// A secret that is needed as text. Without the secrets, it is `stand_in`.
    pub fn text_from_env(
        &self,
        name: &Spanned<String>,
        stand_in: &str,
    ) -> Result<Zeroizing<String>> {
        match self.has_secrets {
            true => name.locate(load::text_from_env(name.get_ref())),
            false => Ok(Zeroizing::new(stand_in.to_owned())),
        }
    }

    pub fn token_from_env(&self, name: &Spanned<String>) -> Result<Zeroizing<String>> {
        self.text_from_env(name, STAND_IN)
    }
}
