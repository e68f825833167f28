//! Builds a route's keys. Entries with the same id, or with no id, are one key with several
//! secrets.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use toml::Spanned;
use waxseal::{Key, KeyMap, Keys, Scheme, Secret, VerifyLayerBuilder};

use super::cache::{Fingerprint, Inputs};
use super::deserializer::Scalar;
use super::document::Node;
use super::error::{Located, Result, unknown_name};
use super::format::KeyTable;
use super::shared::Shared;
use crate::load::{self, DEFAULT_KEY_ID};

type Entry = Spanned<KeyTable>;

pub struct RouteKeys {
    /// These are sorted by id. Each has the position of its first entry.
    keys: Vec<Spanned<Key>>,
    /// The only key has no id although requests carry one, so it matches any id.
    matches_any_id: bool,
    pub fingerprint: Fingerprint,
}

impl RouteKeys {
    pub fn build(
        list: &Spanned<Vec<Entry>>,
        route: Node<'_>,
        schemes: &[Scheme],
        shared: &Shared<'_>,
    ) -> Result<Self> {
        let mut by_id = BTreeMap::<Option<&str>, (&Entry, Vec<&Entry>, Inputs)>::new();
        let nodes = route.field("keys").map(Node::elements).unwrap_or_default();
        for (entry, node) in list.get_ref().iter().zip(nodes) {
            let KeyTable { id, secret_file, passphrase_file, tier, .. } = entry.get_ref();
            tier.iter().try_for_each(|tier| check_tier(tier, shared))?;
            let (_, _, inputs) = by_id
                .entry(id.as_ref().map(|id| id.0.as_str()))
                .and_modify(|(_, rest, _)| rest.push(entry))
                .or_insert_with(|| (entry, Vec::new(), Inputs::default()));
            // The environment cannot change, so a variable's name stands for its value.
            inputs.add_node(node);
            for path in secret_file.iter().chain(passphrase_file) {
                inputs.add_file(&shared.folder.join(path.get_ref()));
            }
        }
        let has_no_id = by_id.contains_key(&None);
        match by_id.len() {
            0 => return Err(list.error("`keys` is empty, so no request could be verified")),
            1 => {}
            _ if !schemes.iter().all(load::has_key_id) => {
                return Err(list.error(
                    "the scheme's requests name no key, so its entries must have one `id` or none",
                ));
            }
            _ if has_no_id => return Err(list.error("give every key an `id`, or none of them")),
            _ => {}
        }
        let mut all_inputs = Inputs::default();
        let keys = by_id.into_iter().map(|(id, (first, rest, inputs))| {
            all_inputs.add(inputs.fingerprint());
            let build = || key(id.unwrap_or(DEFAULT_KEY_ID), first, &rest, shared.folder);
            Ok(Spanned::new(first.span(), shared.keys.get_or_build(&inputs, build)?))
        });
        let keys = keys.collect::<Result<_>>()?;
        let matches_any_id = has_no_id && schemes.iter().any(load::has_key_id);
        Ok(Self { keys, matches_any_id, fingerprint: all_inputs.fingerprint() })
    }

    pub fn find(&self, id: &str) -> Option<&Spanned<Key>> {
        self.keys.get(self.keys.binary_search_by_key(&id, |key| key.get_ref().id()).ok()?)
    }

    pub fn to_map(&self) -> KeyMap {
        self.keys.iter().map(|key| key.get_ref().clone()).collect()
    }

    pub fn add_to(&self, builder: VerifyLayerBuilder) -> VerifyLayerBuilder {
        match &self.keys[..] {
            [key] if self.matches_any_id => builder.keys(Keys::for_any_id(key.get_ref().clone())),
            [key] => builder.keys(key.get_ref().clone()),
            _ => builder.keys(self.to_map()),
        }
    }
}

fn key(id: &str, first: &Entry, rest: &[&Entry], folder: &Path) -> Result<Key> {
    let secret = |entry: &Entry| {
        let KeyTable { secret_env, secret_file, .. } = entry.get_ref();
        credential("secret", secret_env.as_ref(), secret_file.as_ref(), folder)?
            .ok_or_else(|| entry.error("this key needs `secret_env` or `secret_file`"))
    };
    let mut key = Key::new(id, secret(first)?);
    for entry in rest {
        key = key.add_secret(secret(entry)?);
        // Without this check, a date that was meant for an old secret would also end the new one.
        if entry.get_ref().expires.is_some() != first.get_ref().expires.is_some() {
            return Err(entry.error(
                "`expires` ends the key with all its secrets: put it on each entry, or on none",
            ));
        }
    }
    let entries = &[&[first], rest].concat();
    let variable = common_field("passphrase_env", entries, |it| &it.passphrase_env)?;
    let file = common_field("passphrase_file", entries, |it| &it.passphrase_file)?;
    if let Some(passphrase) = credential("passphrase", variable, file, folder)? {
        key = key.with_passphrase(passphrase);
    }
    if let Some(field) = common_field("tier", entries, |it| &it.tier)? {
        key = key.with_tier(&field.get_ref().0);
    }
    if let Some(expires) = common_field("expires", entries, |it| &it.expires)? {
        key = key.with_expiry(expires.get_ref().0);
    }
    if let Some(algorithm) = common_field("algorithm", entries, |it| &it.algorithm)? {
        key = key.with_algorithm(algorithm.get_ref().0);
    }
    Ok(key)
}

fn check_tier(field: &Spanned<Scalar>, shared: &Shared<'_>) -> Result<()> {
    let (tier, known) = (field.get_ref().0.as_str(), shared.tiers.iter().map(|(name, _)| *name));
    match known.clone().any(|name| name == tier) {
        true => Ok(()),
        false => Err(field.error(unknown_name("tier", tier, &known.collect::<Vec<_>>()))),
    }
}

/// Returns a field that applies to the whole key. All entries that set it must agree.
fn common_field<'a, T: PartialEq>(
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
fn credential(
    kind: &str,
    variable: Option<&Spanned<String>>,
    file: Option<&Spanned<PathBuf>>,
    folder: &Path,
) -> Result<Option<Secret>> {
    match (variable, file) {
        (None, None) => Ok(None),
        (Some(name), None) => name.locate(load::secret_from_env(name.get_ref())).map(Some),
        (None, Some(path)) => {
            path.locate(load::secret_from_file(&folder.join(path.get_ref()))).map(Some)
        }
        (Some(_), Some(path)) => {
            Err(path.error(format!("`{kind}_file` must be left out when `{kind}_env` is set")))
        }
    }
}
