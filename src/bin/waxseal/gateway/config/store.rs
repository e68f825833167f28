//! Builds the store that all routes share.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use toml::Spanned;
use waxseal::VerifyLayerBuilder;
use waxseal::store::{
    DeliveryName, MemoryStore, RedisStore, RedisStoreBuilder, SqlStore, Store as Records,
    StoreError,
};

use super::database::Database;
use super::deserializer::Shorthand;
use super::environment::Environment;
use super::error::{Located, Result};
use super::format::{File, RedisTable};
use super::values::OptionalSettings;

#[derive(Clone)]
pub struct Store {
    backend: Backend,
    /// A hash of the settings other than the capacity. It lets a reload detect a change without
    /// keeping a password.
    settings_hash: u64,
    /// The database is only there for an inbox. Other webhooks' routes keep their records in it too,
    /// since they need them for days, but an API's stay in memory.
    has_webhooks_in_database: bool,
    /// Routes with an inbox keep their records here, whatever the backend.
    pub database: Option<Database>,
}

/// The first two have the capacity that the file asks for.
#[derive(Clone)]
enum Backend {
    Memory(MemoryStore, usize),
    Redis(RedisStore, Option<u64>),
    Sql(SqlStore),
}

impl Default for Store {
    fn default() -> Self {
        let backend = Backend::in_memory(MemoryStore::new());
        Self { backend, settings_hash: 0, has_webhooks_in_database: false, database: None }
    }
}

impl Backend {
    fn in_memory(store: MemoryStore) -> Self {
        let capacity = store.capacity();
        Self::Memory(store, capacity)
    }
}

impl Store {
    pub(super) fn build(file: &File<'_>, environment: Environment<'_>) -> Result<Self> {
        let database = Database::build(file, environment)?;
        let records = file.limits.get().and_then(|limits| limits.memory_records.as_ref());
        let (backend, settings_hash) = match (file.redis.spanned(), records, &database) {
            (Some(_), Some(records), _) => {
                return Err(records.error("`memory_records` must be left out when `redis` is set"));
            }
            (_, Some(records), _) if !file.database.is_absent() => {
                return Err(
                    records.error("`memory_records` must be left out when `database` is set")
                );
            }
            (None, Some(records), _) if file.has_quota_without_redis() => {
                return Err(records.error(
                    "`memory_records` must be left out, since a quota is kept in the database",
                ));
            }
            (None, Some(records), _) => {
                (Backend::in_memory(MemoryStore::with_capacity(records.get_ref().0)), 0)
            }
            (Some(field), None, _) => {
                let mut settings = field.get_ref().0.clone();
                let capacity = settings.records_per_key.take().map(|it| it.0);
                let settings_hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(settings);
                (Backend::Redis(redis(field, environment)?, capacity), settings_hash)
            }
            (None, None, Some(database)) if database.is_only_for_inbox => {
                let (settings_hash, database) = (database.settings_hash, Some(database.clone()));
                return Ok(Self {
                    settings_hash,
                    has_webhooks_in_database: true,
                    database,
                    ..Self::default()
                });
            }
            (None, None, Some(database)) => {
                (Backend::Sql(database.store.clone()), database.settings_hash)
            }
            (None, None, None) => return Ok(Self::default()),
        };
        Ok(Self { backend, settings_hash, has_webhooks_in_database: false, database })
    }

    /// Whether a reload can turn the one into the other: it can change a capacity, and open a database.
    pub(super) fn is_same_as(&self, other: &Self) -> bool {
        let databases = self.database.as_ref().zip(other.database.as_ref());
        self.settings_hash == other.settings_hash
            && self.has_webhooks_in_database == other.has_webhooks_in_database
            && databases.is_none_or(|(a, b)| a.settings_hash == b.settings_hash)
    }

    /// Returns a store with this one's records, and with `new`'s capacity if it is otherwise the
    /// same. It has `new`'s database if this one has none.
    pub(super) fn resized_as(&self, new: Self) -> Self {
        let backend = match (&self.backend, &new.backend) {
            (Backend::Memory(store, _), Backend::Memory(_, capacity)) => {
                Backend::Memory(store.clone(), *capacity)
            }
            (Backend::Redis(_, a), Backend::Redis(_, b)) if a != b && self.is_same_as(&new) => {
                new.backend
            }
            _ => self.backend.clone(),
        };
        let database = self.database.clone().or(new.database);
        Self { backend, database, ..*self }
    }

    pub(super) fn apply_capacity(&self) {
        if let Backend::Memory(store, capacity) = &self.backend {
            store.set_capacity(*capacity);
        }
    }

    pub fn add_to(&self, builder: VerifyLayerBuilder, is_webhook: bool) -> VerifyLayerBuilder {
        if let Some(database) =
            self.database.as_ref().filter(|_| is_webhook && self.has_webhooks_in_database)
        {
            return builder.store(database.store.clone());
        }
        match &self.backend {
            Backend::Memory(store, _) => builder.store(store.clone()),
            Backend::Redis(store, _) => builder.store(store.clone()),
            Backend::Sql(store) => builder.store(store.clone()),
        }
    }

    /// The name of the store that `add_to` gives a route.
    pub fn name_for(&self, is_webhook: bool) -> &'static str {
        match &self.backend {
            _ if is_webhook && self.has_webhooks_in_database => "database",
            Backend::Memory(..) => "memory",
            Backend::Redis(..) => "redis",
            Backend::Sql(_) => "database",
        }
    }

    /// Each store that is in use, with its name.
    pub fn all(&self) -> Vec<(&'static str, &dyn Records)> {
        let backend: Option<(_, &dyn Records)> = match &self.backend {
            Backend::Memory(store, _) => Some(("memory", store)),
            Backend::Redis(store, _) => Some(("redis", store)),
            Backend::Sql(_) => None,
        };
        let database = self.database.iter().map(|it| ("database", &it.store as &dyn Records));
        backend.into_iter().chain(database).collect()
    }

    /// A flush of Redis can only be told from a new server by a process that saw it before.
    pub async fn meet_redis(&self) {
        if let Backend::Redis(store, _) = &self.backend {
            let _reported_by_requests = store.complete_since().await;
        }
    }

    /// Whether the records of webhooks with no inbox are in this process alone.
    pub fn is_in_memory(&self) -> bool {
        matches!(self.backend, Backend::Memory(..)) && !self.has_webhooks_in_database
    }

    pub async fn forget(&self, delivery: &DeliveryName) -> std::result::Result<bool, StoreError> {
        let mut had_record = false;
        for (_, store) in self.all() {
            had_record |= store.forget(delivery).await?;
        }
        Ok(had_record)
    }
}

fn redis(
    field: &Spanned<Shorthand<RedisTable<'_>>>,
    environment: Environment<'_>,
) -> Result<RedisStore> {
    const STAND_IN: &str = "redis://localhost";
    let Shorthand(table) = field.get_ref();
    let urls: Vec<_> = match (&table.url, &table.url_env) {
        (Some(urls), None) => urls
            .iter()
            .map(|url| field.locate(environment.url(url, STAND_IN)))
            .collect::<Result<_>>()?,
        (None, Some(names)) => names
            .iter()
            .map(|name| environment.text_from_env(name, STAND_IN))
            .collect::<Result<_>>()?,
        _ => return Err(field.error("`redis` needs one of `url` and `url_env`")),
    };
    let mut builder = match &urls[..] {
        _ if table.cluster => RedisStore::cluster_builder(&urls),
        [url] => RedisStore::builder(url),
        _ => return Err(field.error("`redis` takes one URL, or several with `cluster = true`")),
    };
    builder = builder
        .set(table.prefix.as_deref(), |it, prefix: &str| it.prefix(prefix))
        .set(table.deadline, RedisStoreBuilder::deadline)
        .set(table.records_per_key.map(|it| it.0), RedisStoreBuilder::records_per_key);
    let read = |path| environment.pem(path);
    if let Some(path) = &table.ca_file {
        builder = builder.root_certificates(read(path)?);
    }
    builder = match (&table.client_cert_file, &table.client_key_file) {
        (Some(_), Some(_)) if !environment.has_secrets => builder,
        (Some(cert), Some(key)) => builder.client_certificate(read(cert)?, read(key)?),
        (Some(_), None) => return Err(field.error("this `redis` needs `client_key_file`")),
        (None, Some(_)) => return Err(field.error("this `redis` needs `client_cert_file`")),
        (None, None) => builder,
    };
    field.locate(builder.build())
}
