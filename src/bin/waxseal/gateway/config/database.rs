//! Builds the database that holds the inbox and issued keys. Nothing here connects to it, or makes its file.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
#[cfg(unix)]
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use sqlx::pool::PoolOptions;
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{ConnectOptions, Connection, Pool, Postgres, Sqlite};
use toml::Spanned;
use waxseal::inbox::Inbox;
use waxseal::store::{SqlStore, SqlStoreBuilder};

use super::database_url::{self, NOT_A_URL};
use super::deserializer::Shorthand;
use super::environment::Environment;
use super::error::{FileError, Located, Result};
use super::format::{DatabaseTable, File};
use super::secret_files::SecretFiles;
use crate::failure::Failure;

const DEFAULT_URL: &str = "sqlite://waxseal.db";
const DEFAULT_PREFIX: &str = "waxseal_";

#[derive(Clone)]
pub struct Database {
    pub store: SqlStore,
    pub inbox: Inbox,
    /// It is `None` for PostgreSQL.
    pub file: Option<PathBuf>,
    /// The start of its tables' names.
    pub prefix: String,
    /// Other services have inboxes in it too.
    pub has_other_inboxes: bool,
    /// The file does not name it, and has no issued keys or quota that need it.
    pub(super) is_only_for_inbox: bool,
    /// It lets a reload detect a change without keeping a password.
    pub(super) settings_hash: u64,
    pub(super) warnings: Vec<String>,
}

impl Database {
    /// Returns `None` if the file neither names a database nor needs one.
    pub(super) fn build(file: &File<'_>, environment: Environment<'_>) -> Result<Option<Self>> {
        if let Some(field) = file.database.spanned() {
            return Self::named(field, environment).map(Some);
        }
        let mut routes = file.route.iter().filter_map(|route| route.get());
        // Routes that would otherwise be on the memory store must be no worse off on a disk that
        // each restart wipes.
        let replaces_memory = file.redis.is_absent()
            && routes.clone().any(|route| route.inbox().is_none() && !route.open);
        let default =
            || Self::at(DEFAULT_URL, &DatabaseTable::default(), replaces_memory, environment);
        let is_only_for_inbox =
            !routes.clone().any(|route| route.has_issued_keys()) && !file.has_quota_without_redis();
        let database =
            (!is_only_for_inbox || routes.any(|route| route.inbox().is_some())).then(default);
        let database = database.transpose().map_err(|error| FileError::new(0, error))?;
        Ok(database.map(|database| Self { is_only_for_inbox, ..database }))
    }

    /// The default database of a file that needs none, if an earlier version of the file has left it.
    pub(super) fn left_over(environment: Environment<'_>) -> Option<Self> {
        let database = Self::at(DEFAULT_URL, &DatabaseTable::default(), false, environment).ok();
        database.filter(|database| database.file.as_ref().is_some_and(|file| file.is_file()))
    }

    /// The database that a command names by its URL, with no gateway's file.
    pub fn from_url(url: &str, prefix: Option<String>) -> std::result::Result<Self, Failure> {
        let secret_files = &SecretFiles::default();
        let environment = Environment { folder: Path::new(""), has_secrets: true, secret_files };
        Self::at(
            &environment.url(url.trim().trim_matches(['"', '\'']), DEFAULT_URL)?,
            &DatabaseTable { prefix, ..DatabaseTable::default() },
            false,
            environment,
        )
    }

    fn named(
        field: &Spanned<Shorthand<DatabaseTable<'_>>>,
        environment: Environment<'_>,
    ) -> Result<Self> {
        let Shorthand(table) = field.get_ref();
        let url = match (table.url, &table.url_env) {
            (Some(url), None) => field.locate(environment.url(url, DEFAULT_URL))?,
            (None, Some(name)) => environment.text_from_env(name, DEFAULT_URL)?,
            _ => return Err(field.error("`database` needs one of `url` and `url_env`")),
        };
        field.locate(Self::at(url.trim().trim_matches(['"', '\'']), table, false, environment))
    }

    /// sqlx's own errors are not passed on, because they may quote a part of the URL.
    fn at(
        url: &str,
        table: &DatabaseTable,
        replaces_memory: bool,
        environment: Environment<'_>,
    ) -> std::result::Result<Self, Failure> {
        let (builder, file, warnings) = match url.split_once(':') {
            Some(("postgres" | "postgresql", rest)) if rest.starts_with("//") => {
                let url = database_url::postgres(url)?;
                let builder = SqlStore::builder(pool::<Postgres>(url.options));
                let builder =
                    if url.keeps_ssl_mode { builder.insecure_keep_ssl_mode() } else { builder };
                (builder, None, url.warnings)
            }
            Some(("sqlite", rest)) if rest.contains(":memory:") || rest.contains("mode=memory") => {
                return Err("a `database` in memory would lose everything at a restart".into());
            }
            Some(("sqlite", _)) => {
                let options = database_url::sqlite(url)?;
                let file = environment.folder.join(options.get_filename());
                (SqlStore::builder(pool::<Sqlite>(options.filename(&file))), Some(file), Vec::new())
            }
            _ => return Err(NOT_A_URL.into()),
        };
        let builder = if replaces_memory { builder.fence_if_new() } else { builder };
        let builder = table.prefix.iter().fold(builder, SqlStoreBuilder::prefix);
        let builder =
            table.records_per_key.iter().fold(builder, |it, most| it.records_per_key(most.0));
        let store =
            if table.manual_migrations { builder.manual_migrations() } else { builder }.build()?;
        let settings = (url, &table.prefix, table.records_per_key, table.manual_migrations);
        let settings_hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(settings);
        let (inbox, has_other_inboxes) = (Inbox::new(store.clone()), table.other_inboxes);
        Ok(Self {
            inbox,
            store,
            file,
            prefix: table.prefix.clone().unwrap_or_else(|| DEFAULT_PREFIX.into()),
            has_other_inboxes,
            is_only_for_inbox: false,
            settings_hash,
            warnings,
        })
    }

    /// Moves SQLite's log into the file, so that a copy of the file alone has every delivery.
    pub async fn checkpoint(&self) -> std::result::Result<(), Failure> {
        let Some(file) = &self.file else { return Ok(()) };
        let mut connection = SqliteConnectOptions::new().filename(file).connect().await?;
        let is_busy = sqlx::query_scalar("PRAGMA wal_checkpoint(TRUNCATE)");
        match is_busy.fetch_one(&mut connection).await? {
            true => Err("another program is using it".into()),
            false => Ok(()),
        }
    }

    /// Makes an SQLite file, unless it is there. Only its owner may read it, since it holds bodies.
    pub fn create_file(&self) -> std::result::Result<(), Failure> {
        let Some(file) = &self.file else { return Ok(()) };
        // Closing any handle to the file would drop the locks that SQLite holds on it in this process.
        if file.exists() {
            // This closes it to its group too. The store warns if others can still read it.
            #[cfg(unix)]
            if let Ok(mode) = file.metadata().map(|it| it.permissions().mode())
                && file.is_file()
            {
                let _ = std::fs::set_permissions(file, PermissionsExt::from_mode(mode & 0o700));
            }
            return Ok(());
        }
        let created = crate::load::private_file().append(true).create(true).open(file);
        created
            .map(drop)
            .map_err(|error| format!("cannot create {}: {error}", file.display()).into())
    }
}

/// The store takes its connections out of the pool, so the pool has none to expire. That also lets
/// it be made with no runtime.
fn pool<DB: sqlx::Database>(options: <DB::Connection as Connection>::Options) -> Pool<DB> {
    PoolOptions::new().idle_timeout(None).max_lifetime(None).connect_lazy_with(options)
}
