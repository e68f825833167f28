//! Tells a store whose webhook endpoint a layer is, before the layer's first delivery.
//!
//! An operator changes a key's id, its secrets and where deliveries go, but not all at once. So
//! each of them leaves a label in the store, and one label that is found is enough to know a layer
//! again. That keeps a key's records when it is renamed, and keeps another service off them.

use std::collections::HashMap;
use std::sync::{LazyLock, OnceLock};

use futures_util::future::try_join_all;

use super::settings::Settings;
use crate::crypto::Id;
use crate::store::{Store, StoreError};
use crate::text::quoted;
use crate::{ConfigError, Key, Keys, Scheme};

/// Only a layer's one key gets labels, so more than a few were never that key.
const MOST_KEYS: usize = 64;

static UNNAMED: LazyLock<Id> =
    LazyLock::new(|| Key::with_secrets("default".into(), Vec::new()).name());

pub(crate) struct Registration {
    endpoint: String,
    keys: Vec<KeyMarks>,
    destination: Option<String>,
    /// What stands for the receiver where the sender's keys are the same for all its customers.
    params: Id,
    may_share: bool,
    /// The name that a key's records go by, where that is not the key's own.
    renamed: OnceLock<HashMap<Id, Id>>,
}

struct KeyMarks {
    name: Id,
    secrets: Vec<Id>,
}

/// Why a layer could not [register](crate::VerifyLayer::register).
#[derive(Debug)]
#[non_exhaustive]
pub enum RegisterError {
    /// Another service has the endpoint's name in this store.
    Taken(ConfigError),
    /// The store could not be asked.
    Store(StoreError),
}

impl std::fmt::Display for RegisterError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Taken(error) => error.fmt(f),
            Self::Store(error) => error.fmt(f),
        }
    }
}

impl std::error::Error for RegisterError {}

impl From<StoreError> for RegisterError {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

impl Registration {
    /// It gives `None` for a layer that has nothing to register.
    pub(super) fn new(settings: &Settings, keys: &Keys) -> Option<Self> {
        let options = &settings.options;
        let is_webhook = settings.schemes.iter().any(Scheme::is_webhook);
        if !is_webhook
            || settings.store.is_none()
            || !options.keeps_records
            || keys.lookup().is_some()
        {
            return None;
        }
        let params = settings.schemes.iter().flat_map(|scheme| &scheme.0.params);
        let params: Vec<_> =
            params.flat_map(|(name, value)| [name.as_bytes(), value.as_bytes()]).collect();
        let params = Id::of(&params);
        let marks = |key: &Key| {
            let secrets = key.secrets().iter().map(|it| Id::of(&[params.as_bytes(), it.bytes()]));
            KeyMarks { name: key.name(), secrets: secrets.collect() }
        };
        let mut known = keys.known();
        known.sort_by(|a, b| a.id().cmp(b.id()));
        Some(Self {
            endpoint: options.endpoint.clone(),
            keys: known.iter().take(MOST_KEYS).map(marks).collect(),
            destination: options.destination.clone(),
            params,
            may_share: options.shares_endpoint,
            renamed: OnceLock::new(),
        })
    }

    pub(crate) fn is_done(&self) -> bool {
        self.renamed.get().is_some()
    }

    /// The name that this key's records go by.
    pub(crate) fn name_of(&self, key: &Key) -> Id {
        let renamed = self.renamed.get().filter(|renamed| !renamed.is_empty());
        renamed.and_then(|renamed| renamed.get(&key.name()).copied()).unwrap_or(key.name())
    }

    /// Says whether the layer may have the endpoint.
    pub(crate) async fn run(&self, store: &dyn Store) -> Result<bool, StoreError> {
        if !self.take_endpoint(store).await? {
            return Ok(false);
        }
        let names = try_join_all(self.keys.iter().map(|key| self.name_key(store, key))).await?;
        // Two keys under one name would take each other's deliveries, as when an old id is used again.
        let is_shared = |name: &Id| names.iter().filter(|(_, other)| other == name).count() > 1;
        let renamed = names.iter().filter(|(own, name)| own != name && !is_shared(name));
        self.renamed.get_or_init(|| renamed.copied().collect());
        Ok(true)
    }

    pub(crate) fn conflict(&self) -> ConfigError {
        let message = format!(
            "the store has the endpoint {} from a service with other secrets and another \
             destination, so each would take the other's deliveries",
            quoted(&self.endpoint)
        );
        ConfigError::conflict("endpoint", message)
    }

    fn label(&self, kind: &str, mark: &[u8]) -> Id {
        Id::of(&[kind.as_bytes(), self.endpoint.as_bytes(), mark])
    }

    async fn take_endpoint(&self, store: &dyn Store) -> Result<bool, StoreError> {
        let Some(destination) = &self.destination else { return Ok(true) };
        let secrets = self.keys.iter().flat_map(|key| &key.secrets);
        let marks = secrets.chain(self.keys.is_empty().then_some(&self.params));
        let mut labels: Vec<_> = marks.map(|mark| self.label("sender", mark.as_bytes())).collect();
        labels.push(self.label("destination", destination.as_bytes()));
        let own = first_found(store, &labels).await?.unwrap_or(labels[0]);
        let holder = store.label(self.label("endpoint", &[]), Some(own)).await?.unwrap_or(own);
        if holder != own && !self.may_share {
            return Ok(false);
        }
        set_all(store, &labels, holder).await.map(|()| true)
    }

    /// Gives the key's own name, and the name that its records go by.
    async fn name_key(&self, store: &dyn Store, key: &KeyMarks) -> Result<(Id, Id), StoreError> {
        let secrets = key.secrets.iter().map(|secret| self.label("secret", secret.as_bytes()));
        let labels: Vec<_> =
            [self.label("key", key.name.as_bytes())].into_iter().chain(secrets).collect();
        // Layers that differ only in their keys' ids may be several tenants', unless the destination
        // says that they are one service, or one of the keys was given no id.
        let is_one_key =
            |other: &Id| self.destination.is_some() || [*other, key.name].contains(&UNNAMED);
        let by_id = store.label(labels[0], None).await?;
        let found = by_id.or(first_found(store, &labels[1..]).await?.filter(is_one_key));
        let name = found.unwrap_or(key.name);
        if found.is_some() || self.keys.len() == 1 {
            set_all(store, &labels, name).await?;
        }
        Ok((key.name, name))
    }
}

async fn first_found(store: &dyn Store, labels: &[Id]) -> Result<Option<Id>, StoreError> {
    let found = try_join_all(labels.iter().map(|label| store.label(*label, None))).await?;
    Ok(found.into_iter().flatten().next())
}

async fn set_all(store: &dyn Store, labels: &[Id], value: Id) -> Result<(), StoreError> {
    try_join_all(labels.iter().map(|label| store.label(*label, Some(value)))).await.map(drop)
}
