//! How fast an inbox acknowledges and handles, beside plain inserts on the same database.
//!
//! `cargo bench --features console,sql --bench inbox -- [postgres] [sqlite] [tenants] [gateway]`
//!
//! The last part needs `wrk`, and the first `pgbouncer`.
//!
//! `FINISHED`, `ROUNDS` and `POSTGRES_OPTIONS` in the environment change a run.

mod console;
mod database;
mod river;
#[path = "../support/mod.rs"]
mod support;
mod tenants;

use std::sync::Arc;
use std::sync::atomic::{AtomicIsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use axum::body::Body;
use test_postgres_server::PostgresServer;
use tokio::sync::mpsc::unbounded_channel;
use tokio::task::JoinSet;
use tower::ServiceExt;
use waxseal::inbox::{Delivery, Endpoint, Receiver};

use crate::database::Database;
use crate::support::gateway::{Gateway, route, serve};
use crate::support::wrk::{as_stripe, write_deliveries, wrk};
use crate::support::{KIB, delivery, event, median, stripe, wants};

const SENDERS: usize = 64;
const COUNT: usize = 10_000;

fn setting(name: &str, default: usize) -> usize {
    std::env::var(name).map_or(default, |it| it.parse().unwrap())
}

#[tokio::main]
async fn main() {
    let postgres = || PostgresServer::start(&std::env::var("POSTGRES_OPTIONS").unwrap_or_default());
    if wants("postgres") {
        measure("PostgreSQL", &Database::Postgres(postgres())).await;
    }
    if wants("sqlite") {
        measure("SQLite", &Database::Sqlite(tempfile::tempdir().unwrap())).await;
    }
    if wants("tenants") {
        tenants::measure("PostgreSQL", &Database::Postgres(postgres())).await;
        tenants::measure("SQLite", &Database::Sqlite(tempfile::tempdir().unwrap())).await;
    }
    if wants("gateway") {
        through_gateway(postgres()).await;
    }
}

fn with_ratio(rates: Vec<f64>, plain: f64) -> String {
    let rate = median(rates);
    format!("{rate:.0} ({:.2})", rate / plain)
}

/// Its workers forward to an upstream on this machine meanwhile, and catch up between the rounds.
async fn through_gateway(server: PostgresServer) {
    let upstream = serve(axum::Router::new().fallback(async |_: axum::body::Bytes| ()));
    let settings =
        format!("database = '{}'\n{}", server.url(), route("/hook", "stripe", "inbox = true"));
    let (database, file) = (Database::Postgres(server), tempfile::NamedTempFile::new().unwrap());
    let (inbox, gateway) = (database.inbox("waxseal").await, Gateway::start(upstream, &settings));
    let (mut plain, mut rates) = (Vec::new(), Vec::new());
    for _ in 0..setting("ROUNDS", 5) {
        plain.push(database.plain_inserts().await);
        for _ in 0..3 {
            write_deliveries(file.path(), as_stripe);
            rates.push(wrk(file.path(), "http", gateway.port));
            while inbox.backlogs().await.unwrap()[0].pending > 0 {
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
    let plain = median(plain);
    println!(
        "\nThe gateway acknowledges {}, beside {plain:.0} plain inserts.",
        with_ratio(rates, plain)
    );
}

async fn measure(name: &str, database: &Database) {
    let finished = setting("FINISHED", 1_000_000);
    let [full, behind] =
        [Subject::new(database, "finished").await, Subject::new(database, "backlog").await];
    tokio::join!(full.send(finished), full.handle(finished, false));
    behind.send(finished / 10).await;

    let (mut plain, mut rates) = (Vec::new(), [(); 4].map(|()| [const { Vec::new() }; 4]));
    let [mut pooled, mut inserted, mut completed] = [const { Vec::new() }; 3];
    for round in 0..setting("ROUNDS", 5) {
        plain.push(database.plain_inserts().await);
        let empty = Subject::new(database, &format!("empty{round}")).await;
        for (subject, rates) in [&empty, &full, &behind].into_iter().zip(&mut rates) {
            subject.add_rates(rates).await;
        }
        // The snapshot has kept the old rows of three rounds by the time that one is timed.
        let watched = Subject::new(database, &format!("watched{round}")).await;
        let snapshot = database.open_snapshot(&format!("watched{round}")).await;
        tokio::join!(watched.send(7 * COUNT), watched.handle(7 * COUNT, false));
        watched.add_rates(&mut rates[3]).await;
        drop(snapshot);
        if let Database::Postgres(server) = database {
            let bouncer = Database::Pooled(server.pgbouncer());
            pooled.push(Subject::new(&bouncer, &format!("pooled{round}")).await.send(COUNT).await);
            let rates = river::rates(&server.url(), COUNT / 2).await;
            inserted.push(rates[0]);
            completed.push(rates[1]);
        }
    }
    let plain = median(plain);
    println!("\n{name}: {plain:.0} plain inserts a second. Each rate has its ratio to that.");
    println!("| inbox | acknowledged | handled | handled with a write | both at once |");
    for (label, rates) in
        ["empty", "finished rows", "backlog", "open snapshot"].into_iter().zip(rates)
    {
        println!("| {label} | {} |", rates.map(|rates| with_ratio(rates, plain)).join(" | "));
    }
    if !pooled.is_empty() {
        let [pooled, inserted, completed] =
            [pooled, inserted, completed].map(|it| with_ratio(it, plain));
        println!(
            "| behind PgBouncer | {pooled} | | | |\n| riverqueue | {inserted} | | {completed} | |"
        );
    }
    for name in ["finished", "backlog"] {
        console::time_pages(name, database.inbox(name).await).await;
    }
    let [receiving, other] =
        [Subject::new(database, "idle").await, Subject::new(database, "idle").await];
    for (place, workers) in [("the same", &receiving), ("another", &other)] {
        let [middle, most] = start_latency(&receiving, workers).await;
        println!(
            "An idle worker in {place} replica starts after {middle:.1} ms, and {most:.1} at most."
        );
    }
}

struct Subject {
    endpoint: Endpoint,
    receiver: Receiver,
    is_postgres: bool,
    /// How many keys its deliveries are spread over.
    keys: usize,
}

impl Subject {
    async fn new(database: &Database, name: &str) -> Self {
        let endpoint = database.inbox(name).await.endpoint("stripe").concurrency(SENDERS);
        let is_postgres = matches!(database, Database::Postgres(_));
        let subject =
            Self { receiver: endpoint.receiver(stripe()).unwrap(), endpoint, is_postgres, keys: 1 };
        // This connects, and makes the tables.
        subject.send(1).await;
        subject.handle(1, !matches!(database, Database::Pooled(_))).await;
        subject
    }

    async fn add_rates(&self, rates: &mut [Vec<f64>; 4]) {
        rates[0].push(self.send(COUNT).await);
        rates[1].push(self.handle(COUNT, false).await);
        self.send(COUNT / 2).await;
        rates[2].push(self.handle(COUNT / 2, true).await);
        rates[3].push(tokio::join!(self.send(COUNT), self.handle(COUNT, false)).1);
    }

    /// Acknowledgements a second. Each sender signs a new delivery when its last is acknowledged.
    async fn send(&self, count: usize) -> f64 {
        let (left, start) = (Arc::new(AtomicIsize::new(count as isize)), Instant::now());
        let mut senders = JoinSet::new();
        for _ in 0..SENDERS {
            let (left, receiver, keys) = (left.clone(), self.receiver.clone(), self.keys);
            senders.spawn(async move {
                while left.fetch_sub(1, SeqCst) > 0 {
                    let mut request = delivery(event("id", KIB)).map(Body::from);
                    if keys > 1 {
                        *request.uri_mut() =
                            format!("/hook?{}", fastrand::usize(..keys)).parse().unwrap();
                    }
                    let response = receiver.clone().oneshot(request).await.unwrap();
                    let refusal = response.extensions().get::<waxseal::Refusal>();
                    assert!(response.status() == 200 && refusal.is_none(), "{refusal:?}");
                }
            });
        }
        senders.join_all().await;
        count as f64 / start.elapsed().as_secs_f64()
    }

    /// Deliveries handled a second, until the last outcome is recorded.
    async fn handle(&self, count: usize, writes: bool) -> f64 {
        let ((done, mut handled), is_postgres) = (unbounded_channel(), self.is_postgres);
        let start = Instant::now();
        let workers = self.endpoint.start_workers(move |delivery: Delivery| {
            let done = done.clone();
            async move {
                if writes {
                    database::credit(is_postgres, &delivery).await?;
                }
                Ok(done.send(())?)
            }
        });
        for _ in 0..count {
            handled.recv().await;
        }
        workers.unwrap().shutdown().await;
        count as f64 / start.elapsed().as_secs_f64()
    }
}

/// The median and the longest time in milliseconds from sending a delivery to the start of its handler.
async fn start_latency(receiving: &Subject, working: &Subject) -> [f64; 2] {
    let (started, mut starts) = unbounded_channel();
    let handler = move |_| std::future::ready(started.send(Instant::now()).map_err(Into::into));
    let (workers, mut samples) = (working.endpoint.start_workers(handler).unwrap(), Vec::new());
    for _ in 0..11 {
        // By then it polls at its slowest.
        tokio::time::sleep(Duration::from_millis(fastrand::u64(1500..2250))).await;
        let sent = Instant::now();
        receiving.send(1).await;
        samples.push((starts.recv().await.unwrap() - sent).as_secs_f64() * 1000.0);
    }
    workers.shutdown().await;
    [median(samples.clone()), samples.into_iter().fold(0.0, f64::max)]
}
