//! Reads the entries of a route's `keys`: their secrets, and what their holders may do.

use std::path::PathBuf;

use toml::Spanned;
use waxseal::{Key, Secret};

use super::cache::Inputs;
use super::deserializer::Scalar;
use super::environment::Environment;
use super::error::{Located, Result};
use super::format::KeyTable;
use super::globals::Globals;
use crate::load;

pub(super) type Entry = Spanned<KeyTable>;

pub(super) fn passphrase(
    entries: &[&Entry],
    environment: Environment<'_>,
) -> Result<Option<Secret>> {
    let variable = common_field("passphrase_env", entries, |it| &it.passphrase_env)?;
    let file = common_field("passphrase_file", entries, |it| &it.passphrase_file)?;
    credential("passphrase", variable, file, environment)
}

/// Gives the key the limits and the permissions that its entries have.
pub(super) fn with_settings(mut key: Key, entries: &[&Entry]) -> Result<Key> {
    if let Some(field) = common_field("tier", entries, |it| &it.tier)? {
        key = key.with_tier(&field.get_ref().0);
    }
    if let Some(scopes) = common_field("scopes", entries, |it| &it.scopes)? {
        key = key.with_scopes(scopes.get_ref().iter().map(|scope| &scope.0));
    }
    if let Some(ranges) = common_field("allow_from", entries, |it| &it.allow_from)? {
        key = ranges.locate(key.allow_from(ranges.get_ref().iter().map(|it| it.0.to_string())))?;
    }
    if let Some(rate) = common_field("rate", entries, |it| &it.rate)? {
        key = key.with_rate((*rate.get_ref()).into());
    }
    if let Some(quota) = common_field("quota", entries, |it| &it.quota)? {
        key = key.with_quota(quota.get_ref().0);
    }
    if let Some(algorithm) = common_field("algorithm", entries, |it| &it.algorithm)? {
        key = key.with_algorithm(algorithm.get_ref().0);
    }
    Ok(key)
}

pub(super) fn check_tier(field: &Spanned<Scalar>, globals: &Globals<'_>) -> Result<()> {
    let (tier, known) = (field.get_ref().0.as_str(), globals.tiers.iter().map(|(name, ..)| *name));
    match known.clone().any(|name| name == tier) {
        true => Ok(()),
        false => Err(field.error(waxseal::internal::unknown("tier", tier, known))),
    }
}

/// Returns a field that applies to the whole key. All entries that set it must agree.
pub(super) fn common_field<'a, T: PartialEq>(
    name: &str,
    entries: &[&'a Entry],
    get: fn(&KeyTable) -> &Option<Spanned<T>>,
) -> Result<Option<&'a Spanned<T>>> {
    let mut values = entries.iter().filter_map(|entry| get(entry.get_ref()).as_ref());
    let first = values.next();
    match values.find(|other| Some(*other) != first) {
        Some(other) => {
            Err(other.error(format!("`{name}` must be the same in all entries of one key")))
        }
        None => Ok(first),
    }
}

/// Loads a secret or passphrase from its field `{kind}_env` or `{kind}_file`.
pub(super) fn credential(
    kind: &str,
    variable: Option<&Spanned<String>>,
    file: Option<&Spanned<PathBuf>>,
    environment: Environment<'_>,
) -> Result<Option<Secret>> {
    match (variable, file) {
        (None, None) => Ok(None),
        (Some(name), None) => {
            name.locate(environment.key_secret_from_env(name.get_ref())).map(Some)
        }
        (None, Some(path)) => environment.secret_from_file(path).map(Some),
        (Some(_), Some(path)) => {
            Err(path.error(format!("`{kind}_file` must be left out when `{kind}_env` is set")))
        }
    }
}

/// Adds the content of each file that holds one of this entry's secrets. The variables cannot
/// change, so their names stand for their values.
pub(super) fn add_secret_files(
    environment: Environment<'_>,
    entry: &KeyTable,
    inputs: &mut Inputs,
) {
    let named = entry.secret_file.iter().chain(&entry.passphrase_file);
    let variables = entry.secret_env.iter().chain(&entry.passphrase_env);
    let files = named.flat_map(|field| environment.path(field));
    let files = files.chain(variables.flat_map(|name| load::file_for_variable(name.get_ref())));
    for file in files.filter(|_| environment.has_secrets) {
        inputs.add(environment.secret_files.get(&file).content);
    }
}
