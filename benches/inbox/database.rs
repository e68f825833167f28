//! The two databases, and how fast each commits one plain `INSERT` a transaction.

use std::any::Any;
use std::process::Command;
use std::time::{Duration, Instant};

use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode};
use sqlx::{Executor, PgConnection, PgPool, SqliteConnection, SqlitePool};
use tempfile::TempDir;
use test_postgres_server::{PgBouncer, PostgresServer, program};
use waxseal::inbox::{Delivery, HandlerError, Inbox};
use waxseal::store::SqlStore;

use crate::SENDERS;
use crate::support::KIB;

pub const TABLES: &str = "CREATE TABLE IF NOT EXISTS plain (body TEXT); \
    CREATE TABLE IF NOT EXISTS credits (delivery TEXT)";
pub const CREDIT: &str = "INSERT INTO credits VALUES ($1)";
const SECONDS: u64 = 3;

pub enum Database {
    Postgres(PostgresServer),
    /// Handlers' statements are prepared, so this only serves to time acknowledgements.
    Pooled(PgBouncer),
    Sqlite(TempDir),
}

impl Database {
    /// An inbox on a pool of its own. Inboxes of different names share no table.
    pub async fn inbox(&self, name: &str) -> Inbox {
        let store = match self {
            Self::Postgres(server) => {
                let pool = PgPool::connect(&server.url()).await.unwrap();
                pool.execute(TABLES).await.unwrap();
                SqlStore::builder(pool)
            }
            Self::Pooled(bouncer) => {
                SqlStore::builder(PgPool::connect(&bouncer.url()).await.unwrap())
            }
            Self::Sqlite(folder) => SqlStore::builder(sqlite(folder, name).await),
        };
        Inbox::new(store.prefix(format!("{name}_")).build().unwrap())
    }

    /// A transaction that keeps its snapshot until it is dropped, as a long report or a dump does.
    pub async fn open_snapshot(&self, name: &str) -> Box<dyn Any> {
        match self {
            Self::Sqlite(folder) => {
                let mut tx = sqlite(folder, name).await.begin().await.unwrap();
                tx.execute("SELECT count(*) FROM credits").await.unwrap();
                Box::new(tx)
            }
            Self::Postgres(server) => {
                let pool = PgPool::connect(&server.url()).await.unwrap();
                let begin = "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1";
                Box::new(pool.begin_with(begin).await.unwrap())
            }
            Self::Pooled(_) => unreachable!("only acknowledgements are timed there"),
        }
    }

    /// Commits a second.
    pub async fn plain_inserts(&self) -> f64 {
        match self {
            Self::Postgres(server) => pgbench(server),
            Self::Pooled(_) => unreachable!("the baseline goes straight to the server"),
            // SQLite has one writer, so one connection that never waits for the lock is its best case.
            Self::Sqlite(folder) => {
                let mut connection = sqlite(folder, "plain").await.acquire().await.unwrap();
                let (start, body, mut count) = (Instant::now(), "x".repeat(KIB), 0.0);
                while start.elapsed() < Duration::from_secs(SECONDS) {
                    let insert = sqlx::query("INSERT INTO plain VALUES ($1)").bind(&body);
                    connection.execute(insert).await.unwrap();
                    count += 1.0;
                }
                count / start.elapsed().as_secs_f64()
            }
        }
    }
}

/// Inserts one row in the delivery's transaction.
pub async fn credit(is_postgres: bool, delivery: &Delivery) -> Result<(), HandlerError> {
    let id = delivery.id();
    if is_postgres {
        let write =
            async |tx: &mut PgConnection| Ok(tx.execute(sqlx::query(CREDIT).bind(id)).await?);
        delivery.commit(write).await.map(drop)
    } else {
        let write =
            async |tx: &mut SqliteConnection| Ok(tx.execute(sqlx::query(CREDIT).bind(id)).await?);
        delivery.commit(write).await.map(drop)
    }
}

async fn sqlite(folder: &TempDir, name: &str) -> SqlitePool {
    let file =
        SqliteConnectOptions::new().filename(folder.path().join(name)).create_if_missing(true);
    let pool = SqlitePool::connect_with(file.journal_mode(SqliteJournalMode::Wal)).await.unwrap();
    pool.execute(TABLES).await.unwrap();
    pool
}

fn pgbench(server: &PostgresServer) -> f64 {
    let script = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&script, "INSERT INTO plain VALUES (:body)").unwrap();
    let options =
        format!("-n -M prepared -c {SENDERS} -j 2 -T {SECONDS} -D body={}", "x".repeat(KIB));
    let mut pgbench = Command::new(program("pgbench"));
    let output =
        pgbench.args(options.split(' ')).arg("-f").arg(script.path()).arg(server.url()).output();
    let report = String::from_utf8(output.unwrap().stdout).unwrap();
    let rate = report.split("tps = ").nth(1).and_then(|rest| rest.split(' ').next()?.parse().ok());
    rate.expect(&report)
}
