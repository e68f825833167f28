//! Builds the store that all routes share.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::Path;

use toml::Spanned;
use waxseal::VerifyLayerBuilder;
use waxseal::store::{Answer, DeliveryName, MemoryStore, RedisStore, ReplayStore};
use zeroize::Zeroizing;

use super::deserializer::Shorthand;
use super::error::{Located, Result};
use super::format::{File, RedisTable};
use super::pem_file;
use crate::load;

#[derive(Clone)]
pub struct Store {
    backend: Backend,
    /// A hash of the settings other than the capacity. It lets a reload detect a change without
    /// keeping a password.
    settings_hash: u64,
}

/// Each has the capacity that the file asks for.
#[derive(Clone)]
enum Backend {
    Memory(MemoryStore, usize),
    Redis(RedisStore, Option<u64>),
}

impl Default for Store {
    fn default() -> Self {
        Self::in_memory(MemoryStore::new())
    }
}

impl Store {
    fn in_memory(store: MemoryStore) -> Self {
        let capacity = store.capacity();
        Self { backend: Backend::Memory(store, capacity), settings_hash: 0 }
    }

    pub(super) fn build(file: &File<'_>, folder: &Path) -> Result<Self> {
        let records = file.limits.get().and_then(|limits| limits.memory_records.as_ref());
        match (file.redis.spanned(), records) {
            (None, None) => Ok(Self::default()),
            (None, Some(records)) => {
                Ok(Self::in_memory(MemoryStore::with_capacity(records.get_ref().0)))
            }
            (Some(field), None) => {
                let mut settings = field.get_ref().0.clone();
                let capacity = settings.records_per_key.take().map(|it| it.0);
                let settings_hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(settings);
                Ok(Self { backend: Backend::Redis(redis(field, folder)?, capacity), settings_hash })
            }
            (Some(_), Some(records)) => {
                Err(records.error("`memory_records` must be left out when `redis` is set"))
            }
        }
    }

    /// Whether the two differ in nothing but their capacity.
    pub(super) fn is_same_as(&self, other: &Self) -> bool {
        self.settings_hash == other.settings_hash
    }

    /// Returns a store with this one's records, and with `new`'s capacity if it is otherwise the same.
    pub(super) fn resized_as(&self, new: Self) -> Self {
        match (&self.backend, &new.backend) {
            (Backend::Memory(store, _), Backend::Memory(_, capacity)) => {
                Self { backend: Backend::Memory(store.clone(), *capacity), ..new }
            }
            (Backend::Redis(_, a), Backend::Redis(_, b)) if a != b && self.is_same_as(&new) => new,
            _ => self.clone(),
        }
    }

    pub(super) fn apply_capacity(&self) {
        if let Backend::Memory(store, capacity) = &self.backend {
            store.set_capacity(*capacity);
        }
    }

    pub(super) fn add_to(&self, builder: VerifyLayerBuilder) -> VerifyLayerBuilder {
        match &self.backend {
            Backend::Memory(store, _) => builder.store(store.clone()),
            Backend::Redis(store, _) => builder.store(store.clone()),
        }
    }

    pub fn is_redis(&self) -> bool {
        matches!(self.backend, Backend::Redis(..))
    }

    pub fn forget<'a>(&'a self, delivery: &'a DeliveryName) -> Answer<'a, bool> {
        match &self.backend {
            Backend::Memory(store, _) => store.forget(delivery),
            Backend::Redis(store, _) => store.forget(delivery),
        }
    }
}

fn redis(field: &Spanned<Shorthand<RedisTable<'_>>>, folder: &Path) -> Result<RedisStore> {
    let Shorthand(table) = field.get_ref();
    let urls: Vec<_> = match (&table.url, &table.url_env) {
        (Some(urls), None) => urls.iter().map(|url| Zeroizing::new((*url).to_owned())).collect(),
        (None, Some(names)) => names.iter().map(url_from_env).collect::<Result<_>>()?,
        _ => return Err(field.error("`redis` needs one of `url` and `url_env`")),
    };
    let mut builder = match &urls[..] {
        _ if table.cluster => RedisStore::cluster_builder(&urls),
        [url] => RedisStore::builder(url),
        _ => return Err(field.error("`redis` takes one URL, or several with `cluster = true`")),
    };
    if let Some(prefix) = &table.prefix {
        builder = builder.prefix(prefix);
    }
    if let Some(deadline) = table.deadline {
        builder = builder.deadline(deadline.0);
    }
    if let Some(records) = table.records_per_key {
        builder = builder.records_per_key(records.0);
    }
    let read = |path| pem_file::read(path, folder);
    if let Some(path) = &table.ca_file {
        builder = builder.root_certificates(read(path)?);
    }
    builder = match (&table.client_cert_file, &table.client_key_file) {
        (Some(cert), Some(key)) => builder.client_certificate(read(cert)?, read(key)?),
        (Some(_), None) => return Err(field.error("this `redis` needs `client_key_file`")),
        (None, Some(_)) => return Err(field.error("this `redis` needs `client_cert_file`")),
        (None, None) => builder,
    };
    field.locate(builder.build())
}

fn url_from_env(name: &Spanned<String>) -> Result<Zeroizing<String>> {
    name.locate(load::check_variable(name.get_ref()))?;
    let url = std::env::var(name.get_ref()).map(Zeroizing::new);
    url.map_err(|_| name.error("the Redis URL is not UTF-8 text"))
}
