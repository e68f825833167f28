//! The constructors and settings of an SQL store.

use std::sync::Arc;

use sqlx::Pool;

use super::database::Database;
use super::driver::{Driver, SqlConnection};
use super::losses::Witness;
use super::migrations::Schema;
use super::store::SqlStore;
use crate::store::StoreError;
use crate::{Clock, ConfigError, text};

/// PostgreSQL cuts a name off at 63 bytes, and the longest of ours adds 20 to the prefix.
const MAX_PREFIX: usize = 40;

impl SqlStore {
    /// Makes a store with the default settings, and [connects](Self::connect).
    ///
    /// # Errors
    /// As for [`connect`](Self::connect).
    pub async fn open<DB>(pool: Pool<DB>) -> Result<Self, StoreError>
    where
        DB: sqlx::Database<Connection: SqlConnection>,
    {
        let store = Self::builder(pool).build().map_err(StoreError::new)?;
        store.connect().await.map(|()| store)
    }

    /// Returns a builder for a store on a `PgPool` or a `SqlitePool`.
    pub fn builder<DB>(pool: Pool<DB>) -> SqlStoreBuilder
    where
        DB: sqlx::Database<Connection: SqlConnection>,
    {
        SqlStoreBuilder {
            driver: Box::new(pool),
            prefix: "waxseal_".into(),
            records_per_key: 10_000_000,
            may_migrate: true,
            keeps_ssl_mode: false,
            fences_if_new: false,
            clock: None,
        }
    }
}

/// The settings of an [`SqlStore`].
#[must_use]
pub struct SqlStoreBuilder {
    driver: Box<dyn Driver>,
    prefix: String,
    records_per_key: u64,
    may_migrate: bool,
    keeps_ssl_mode: bool,
    fences_if_new: bool,
    clock: Option<Arc<dyn Clock>>,
}

impl SqlStoreBuilder {
    /// Sets what the name of every table starts with. The default is `waxseal_`.
    pub fn prefix(self, prefix: impl Into<String>) -> Self {
        Self { prefix: prefix.into(), ..self }
    }

    /// Sets how many records one signing key may hold. The default is ten million.
    ///
    /// Past that, its oldest deliveries are forgotten, and its API requests are refused.
    pub fn records_per_key(self, records: u64) -> Self {
        Self { records_per_key: records, ..self }
    }

    /// Never changes the tables. Calls fail until you have applied all of
    /// [`migrations`](SqlStore::migrations) yourself.
    pub fn manual_migrations(self) -> Self {
        Self { may_migrate: false, ..self }
    }

    /// Uses a PostgreSQL pool's `sslmode` as it is, even if that checks no certificate. Otherwise
    /// the store [has the server verified](crate::manual::sql#tls).
    pub fn insecure_keep_ssl_mode(self) -> Self {
        Self { keeps_ssl_mode: true, ..self }
    }

    /// Counts new tables as [having lost](crate::manual::replicas#lost-records) all that was signed
    /// before now. Use it where they may take another store's place, as on a disk that a restart wipes.
    pub fn fence_if_new(self) -> Self {
        Self { fences_if_new: true, ..self }
    }

    /// Takes the time from this clock, and not from the database's host.
    pub fn clock(self, clock: impl Clock) -> Self {
        Self { clock: Some(Arc::new(clock)), ..self }
    }

    /// Makes the store without connecting, so that a service can start while the database is down.
    ///
    /// # Errors
    /// If `records_per_key` is zero, or the prefix is not 1 to 40 lower-case letters, digits and
    /// `_` that start with a letter.
    pub fn build(self) -> Result<SqlStore, ConfigError> {
        let Self {
            driver,
            prefix,
            records_per_key,
            may_migrate,
            keeps_ssl_mode,
            fences_if_new,
            clock,
        } = self;
        // The prefix goes into statements as it is.
        let is_plain = prefix.starts_with(|it: char| it.is_ascii_lowercase())
            && prefix.bytes().all(|it| matches!(it, b'a'..=b'z' | b'0'..=b'9' | b'_'));
        if !is_plain || prefix.len() > MAX_PREFIX {
            let message = format!(
                "the prefix {} must be a lower-case letter, followed by up to {} of those, digits and `_`",
                text::quoted(&prefix),
                MAX_PREFIX - 1
            );
            return Err(ConfigError::invalid("prefix", message));
        }
        if records_per_key == 0 {
            let message = "zero records per key would refuse every request";
            return Err(ConfigError::invalid("records_per_key", message));
        }
        let lock = Schema::lock_number(&prefix, None);
        let schema = Schema { dialect: driver.dialect(), prefix, lock, may_migrate };
        let records_per_key = records_per_key.min(1 << 62).cast_signed();
        let witness = Witness::new(fences_if_new);
        Ok(SqlStore::on(Database::new(
            driver,
            schema,
            clock,
            records_per_key,
            keeps_ssl_mode,
            witness,
        )))
    }
}

crate::text::debug_only!(SqlStoreBuilder, |it| prefix: it.prefix);
