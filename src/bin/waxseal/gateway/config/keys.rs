//! Builds a route's keys. Entries with the same id, or with no id, are one key with several
//! secrets.

use std::collections::BTreeMap;
use std::convert::Infallible;

use toml::Spanned;
use waxseal::internal::{has_key_id, keys_by_segment};
use waxseal::issued::NewSecret;
use waxseal::{Key, KeyLookup, KeyMap, Keys, Scheme, Secret, Signer, VerifyLayerBuilder};

use super::cache::{Fingerprint, Inputs};
use super::document::Node;
use super::environment::Environment;
use super::error::{Located, Result};
use super::format::{KeyTable, KeysField, RouteTable};
use super::globals::Globals;
use super::key_entries::{
    Entry, add_secret_files, check_tier, credential, passphrase, with_settings,
};
use super::published;
use crate::load::DEFAULT_KEY_ID;

pub struct RouteKeys {
    /// These are sorted by id. Each has the position of its first entry.
    keys: Vec<Spanned<Key>>,
    /// The only key has no id although requests carry one, so it matches any id.
    matches_any_id: bool,
    /// Keys that are issued or published. If this is set, there are no others.
    elsewhere: Option<Keys>,
    /// The place among the path's segments of the one that is the key's id.
    segment: Option<usize>,
    pub fingerprint: Fingerprint,
}

impl RouteKeys {
    pub fn build(
        table: &RouteTable,
        route: Node<'_>,
        schemes: &[Scheme],
        globals: &Globals<'_>,
    ) -> Result<Self> {
        let list = table.keys.as_ref().ok_or_else(|| route.error("this `route` needs `keys`"))?;
        let segment = table.key_param.as_ref().map(|name| segment_of(name, table)).transpose()?;
        let names_keys = segment.is_some() || schemes.iter().all(has_key_id);
        if let Some(entries) = table.published_keys() {
            let (keys, fingerprint) = published::build(entries, globals)?;
            return Ok(Self {
                keys: Vec::new(),
                matches_any_id: false,
                elsewhere: Some(keys),
                segment,
                fingerprint,
            });
        }
        let KeysField::List(entries) = list.get_ref() else {
            if !names_keys {
                return Err(list.error("the scheme's requests name no key, so its keys cannot be issued unless `key_param` takes the id from the path"));
            }
            return Self::issued(list, schemes, segment, globals);
        };
        let mut by_id = BTreeMap::<Option<&str>, (&Entry, Vec<&Entry>, Inputs)>::new();
        let nodes = route.field("keys").map(Node::elements).unwrap_or_default();
        for (entry, node) in entries.iter().zip(nodes) {
            let KeyTable { id, tier, .. } = entry.get_ref();
            tier.iter().try_for_each(|tier| check_tier(tier, globals))?;
            let (_, _, inputs) = by_id
                .entry(id.as_ref().map(|id| id.0.as_str()))
                .and_modify(|(_, rest, _)| rest.push(entry))
                .or_insert_with(|| (entry, Vec::new(), Inputs::default()));
            add_secret_files(globals.environment, entry.get_ref(), inputs.add_node(node));
        }
        let has_no_id = by_id.contains_key(&None);
        match by_id.len() {
            0 => return Err(list.error("`keys` is empty, so no request could be verified")),
            _ if has_no_id && segment.is_some() => {
                return Err(list.error("with `key_param`, give every key an `id`"));
            }
            1 => {}
            _ if !names_keys => {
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
            let build = || key(id.unwrap_or(DEFAULT_KEY_ID), first, &rest, globals.environment);
            Ok(Spanned::new(first.span(), globals.keys.get_or_build(&inputs, build)?))
        });
        let keys = keys.collect::<Result<_>>()?;
        let matches_any_id = has_no_id && schemes.iter().any(has_key_id);
        // No one stand-in suits every scheme, so the layer is checked with keys that it cannot see.
        let unseen = || KeyLookup::with_head(async |_, _| Ok::<_, Infallible>(None)).into();
        let elsewhere = (!globals.environment.has_secrets).then(unseen);
        Ok(Self { keys, matches_any_id, elsewhere, segment, fingerprint: all_inputs.fingerprint() })
    }

    fn issued(
        field: &Spanned<KeysField>,
        schemes: &[Scheme],
        segment: Option<usize>,
        globals: &Globals<'_>,
    ) -> Result<Self> {
        for scheme in schemes {
            let like_issued = Key::new(
                "id",
                field.locate(Secret::new([NewSecret::PREFIX, &"0".repeat(64)].concat()))?,
            );
            let unsuited = |error| {
                format!(
                    "an issued key is one shared secret, which does not suit the scheme: {error}"
                )
            };
            field.locate(Signer::new(scheme.clone(), like_issued).map_err(unsuited))?;
        }
        // They are missing only if the database or the master key has an error of its own.
        let elsewhere = globals.lasting.issued.as_ref().map(|issued| issued.keys.clone().into());
        let fingerprint = Inputs::default().fingerprint();
        Ok(Self { keys: Vec::new(), matches_any_id: false, elsewhere, segment, fingerprint })
    }

    pub fn find(&self, id: &str) -> Option<&Spanned<Key>> {
        self.keys.get(self.keys.binary_search_by_key(&id, |key| key.get_ref().id()).ok()?)
    }

    pub fn to_map(&self) -> KeyMap {
        self.keys.iter().map(|key| key.get_ref().clone()).collect()
    }

    pub fn add_to(&self, builder: VerifyLayerBuilder) -> VerifyLayerBuilder {
        match &self.keys[..] {
            _ if let Some(segment) = self.segment => builder.keys(keys_by_segment(
                self.elsewhere.clone().unwrap_or_else(|| self.to_map().into()),
                segment,
            )),
            _ if let Some(keys) = &self.elsewhere => builder.keys(keys.clone()),
            [key] if self.matches_any_id => builder.keys(Keys::for_any_id(key.get_ref().clone())),
            [key] => builder.keys(key.get_ref().clone()),
            _ => builder.keys(self.to_map()),
        }
    }
}

fn segment_of(name: &Spanned<String>, table: &RouteTable) -> Result<usize> {
    if table.published_keys().is_some() {
        return Err(name.error("`key_param` must be left out where the sender publishes the keys"));
    }
    let wanted = format!(":{}", name.get_ref().trim().trim_start_matches(':'));
    let path =
        table.path.as_ref().filter(|_| !table.literal_path).map_or("", |path| path.get_ref());
    let place = path.split('/').position(|segment| segment == wanted);
    place.ok_or_else(|| {
        name.error(format!("`key_param` needs a whole segment {wanted:?} in the route's `path`"))
    })
}

fn key(id: &str, first: &Entry, rest: &[&Entry], environment: Environment<'_>) -> Result<Key> {
    let mut key = Key::new(id, secret(first, environment)?);
    for entry in rest {
        key = key.add_secret(secret(entry, environment)?);
    }
    let entries = &[&[first], rest].concat();
    with_settings(
        passphrase(entries, environment)?.into_iter().fold(key, Key::with_passphrase),
        entries,
    )
}

/// Unless it has a `secret_id`, a secret goes by its variable's name or its file's path. That stays the
/// same when other entries come and go.
fn secret(entry: &Entry, environment: Environment<'_>) -> Result<Secret> {
    let KeyTable { secret_env, secret_file, secret_id, expires, .. } = entry.get_ref();
    let secret = credential("secret", secret_env.as_ref(), secret_file.as_ref(), environment)?
        .ok_or_else(|| entry.error("this key needs `secret_env` or `secret_file`"))?;
    let path = secret_file.as_ref().and_then(|path| path.get_ref().to_str());
    let variable = secret_env.as_ref().map(|name| name.get_ref().as_str());
    let id = secret_id.as_ref().map(|id| id.0.as_str()).or(variable).or(path);
    let secret = id.into_iter().fold(secret, Secret::with_id);
    Ok(expires.iter().fold(secret, |secret, expires| secret.with_expiry(expires.get_ref().0)))
}
