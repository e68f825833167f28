//! Builds the store that all routes share.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::Path;

use toml::Spanned;
use waxseal::VerifyLayerBuilder;
use waxseal::store::{MemoryStore, RedisStore};
use zeroize::Zeroizing;

use super::deserializer::Shorthand;
use super::error::{Located, Result};
use super::format::{File, RedisTable};
use super::pem_file;
use crate::load;

#[derive(Clone)]
pub struct Store {
    backend: Backend,
    /// A hash of the settings. It lets a reload detect a change without keeping a password.
    settings_hash: u64,
}

#[derive(Clone)]
enum Backend {
    Memory(MemoryStore),
    Redis(RedisStore),
}

impl Default for Store {
    fn default() -> Self {
        Self { backend: Backend::Memory(MemoryStore::new()), settings_hash: 0 }
    }
}

impl Store {
    pub fn build(file: &File<'_>, folder: &Path) -> Result<Self> {
        let records = file.limits.get().and_then(|limits| limits.memory_records.as_ref());
        let backend = match (file.redis.spanned(), records) {
            (None, None) => return Ok(Self::default()),
            (None, Some(records)) => {
                Backend::Memory(MemoryStore::with_capacity(records.get_ref().0))
            }
            (Some(table), None) => Backend::Redis(redis(table, folder)?),
            (Some(_), Some(records)) => {
                return Err(records.error("`memory_records` must be left out when `redis` is set"));
            }
        };
        let settings = (file.redis.get().map(|it| &it.0), records);
        let settings_hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(settings);
        Ok(Self { backend, settings_hash })
    }

    pub fn has_same_settings(&self, other: &Self) -> bool {
        self.settings_hash == other.settings_hash
    }

    pub fn add_to(&self, builder: VerifyLayerBuilder) -> VerifyLayerBuilder {
        match &self.backend {
            Backend::Memory(store) => builder.store(store.clone()),
            Backend::Redis(store) => builder.store(store.clone()),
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
