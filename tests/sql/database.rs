//! A database of either kind, and the application's pool on it.

use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use sqlx::pool::PoolOptions;
use sqlx::{AssertSqlSafe, Executor, PgConnection, PgPool, SqliteConnection, SqlitePool};
use tempfile::TempDir;
use test_postgres_server::{PgBouncer, PostgresServer};
use waxseal::inbox::{Delivery, HandlerError};
use waxseal::store::{SqlStore, SqlStoreBuilder};

/// The rest are the store's own notes.
pub const RECORDS_THAT_EXPIRE: &str = "waxseal_records WHERE expires < 9223372036854775807";

pub struct Db {
    pub url: String,
    pub server: Option<PostgresServer>,
    _bouncer: Option<PgBouncer>,
    _folder: Option<TempDir>,
}

impl Db {
    pub fn sqlite() -> Self {
        let folder = TempDir::new().unwrap();
        let url = format!("sqlite://{}/app.db?mode=rwc", folder.path().display());
        Self { url, server: None, _bouncer: None, _folder: Some(folder) }
    }

    pub fn postgres() -> Self {
        let server = PostgresServer::start("");
        Self { url: server.url(), server: Some(server), _bouncer: None, _folder: None }
    }

    pub fn pgbouncer() -> Self {
        let server = PostgresServer::start("");
        let bouncer = server.pgbouncer();
        Self { url: bouncer.url(), server: Some(server), _bouncer: Some(bouncer), _folder: None }
    }

    /// The path of an SQLite database.
    pub fn file(&self) -> &str {
        self.url.trim_start_matches("sqlite://").trim_end_matches("?mode=rwc")
    }

    /// A new pool, as another replica would have.
    pub fn pool(&self) -> Pool {
        Pool::to(&self.url, 10)
    }
}

#[derive(Clone)]
pub enum Pool {
    Postgres(PgPool),
    Sqlite(SqlitePool),
}

impl Pool {
    pub fn to(url: &str, size: u32) -> Self {
        match url.starts_with("sqlite") {
            true => {
                Self::Sqlite(PoolOptions::new().max_connections(size).connect_lazy(url).unwrap())
            }
            false => {
                Self::Postgres(PoolOptions::new().max_connections(size).connect_lazy(url).unwrap())
            }
        }
    }

    pub fn store(&self) -> SqlStoreBuilder {
        match self {
            Self::Postgres(pool) => SqlStore::builder(pool.clone()),
            Self::Sqlite(pool) => SqlStore::builder(pool.clone()),
        }
    }

    pub async fn run(&self, sql: &str) {
        match self {
            Self::Postgres(pool) => pool.execute(AssertSqlSafe(sql)).await.map(drop),
            Self::Sqlite(pool) => pool.execute(AssertSqlSafe(sql)).await.map(drop),
        }
        .expect(sql);
    }

    /// The first column of each row.
    pub async fn numbers(&self, sql: &str) -> Vec<i64> {
        use sqlx::Row;
        let numbers = match self {
            Self::Postgres(pool) => (pool.fetch_all(AssertSqlSafe(sql)).await)
                .map(|rows| rows.iter().map(|row| row.get(0)).collect()),
            Self::Sqlite(pool) => (pool.fetch_all(AssertSqlSafe(sql)).await)
                .map(|rows| rows.iter().map(|row| row.get(0)).collect()),
        };
        numbers.expect(sql)
    }

    pub async fn count(&self, rows: &str) -> i64 {
        self.numbers(&format!("SELECT count(*) FROM {rows}")).await[0]
    }

    /// Runs `sql` in the delivery's transaction, and then awaits `then` inside it too.
    pub async fn commit(
        &self,
        delivery: &Delivery,
        sql: String,
        then: impl Future<Output = Result<(), HandlerError>>,
    ) -> Result<(), HandlerError> {
        match self {
            Self::Postgres(_) => {
                let write = async |tx: &mut PgConnection| {
                    tx.execute(AssertSqlSafe(sql)).await?;
                    then.await
                };
                delivery.commit(write).await
            }
            Self::Sqlite(_) => {
                let write = async |tx: &mut SqliteConnection| {
                    tx.execute(AssertSqlSafe(sql)).await?;
                    then.await
                };
                delivery.commit(write).await
            }
        }
    }
}

/// Waits for work that happens in the background, on real connections.
pub async fn until(what: &str, mut is_done: impl AsyncFnMut() -> bool) {
    let give_up = Instant::now() + Duration::from_secs(60);
    while !is_done().await {
        assert!(Instant::now() < give_up, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

/// This program again, running the one test that plays a part. It is killed when this is dropped.
pub struct Process(pub Child);

impl Process {
    pub fn start(part: &str, settings: &str) -> Self {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args([part, "--exact", "--ignored", "--nocapture"]).env("WAXSEAL_PART", settings);
        Self(command.stdout(Stdio::piped()).spawn().unwrap())
    }

    /// The settings of the part that this process plays, if it was started to play one.
    pub fn settings() -> Option<Vec<String>> {
        Some(std::env::var("WAXSEAL_PART").ok()?.split(' ').map(String::from).collect())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
