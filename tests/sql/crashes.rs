//! Two replicas credit deposits while they are killed at random, one delivery kills whichever takes
//! it, and an operator presses retry. PostgreSQL also crashes, runs out of connections, and fails over.
//!
//! The handler has no guard of its own, so a delivery that is handled twice is credited twice.
//! `WAXSEAL_DEPOSITS=10000` runs the long form, in which leases take their real time.

use std::io::{BufRead, BufReader};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use axum::body::Body;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use sqlx::Connection;
use test_postgres_server::PostgresServer;
use tokio::time::{sleep, timeout};
use waxseal::inbox::{Delivery, Filter, HandlerError, Inbox};
use waxseal::zeroxpay::Event;
use waxseal::{Clock, Signer, VerifyLayer, schemes};

use crate::database::{Db, Pool, Process};
use crate::support::key;
use crate::switch::Switch;

const STATUSES: [&str; 3] = ["Pending", "Done", "Verified"];
const ACCOUNTS: u64 = 7;
const POISON: &str = "poison";

/// The system's clock, running faster from a given moment, so that leases run out sooner.
struct FastClock(SystemTime, u32);

impl Clock for FastClock {
    fn now(&self) -> SystemTime {
        self.0 + self.0.elapsed().unwrap_or_default() * self.1
    }
}

/// The settings are the URL, the clock's start and its speed.
fn open(settings: &[String]) -> (Pool, Inbox) {
    let pool = Pool::to(&settings[0], 10);
    let store = match (settings[1].parse().unwrap(), settings[2].parse().unwrap()) {
        (_, 1) => pool.store(),
        (start, speed) => {
            pool.store().clock(FastClock(UNIX_EPOCH + Duration::from_secs(start), speed))
        }
    };
    (pool, Inbox::new(store.build().unwrap()))
}

/// Presses retry on what a list showed a moment ago, and counts the presses that were taken.
async fn operate(inbox: Inbox, presses: Arc<AtomicU64>) {
    let mut random = fastrand::Rng::with_seed(7);
    loop {
        let mut shown = inbox.list(&Filter::default().limit(30)).await.unwrap_or_default();
        shown.retain(|it| it.sender_id.as_ref().is_some_and(|id| !id.starts_with(POISON)));
        sleep(Duration::from_millis(random.u64(..100))).await;
        for entry in random.choose_multiple(shown, 3) {
            presses.fetch_add(inbox.retry(&entry.id).await.is_ok().into(), SeqCst);
        }
    }
}

/// A primary with a synchronous standby, behind one name.
struct Cluster {
    primary: PostgresServer,
    standby: PostgresServer,
    switch: Switch,
}

impl Cluster {
    async fn start() -> Self {
        let primary = PostgresServer::start("-c synchronous_standby_names=* -c max_connections=60");
        Self { standby: primary.standby(), switch: Switch::to(primary.port()).await, primary }
    }

    async fn disturb(&mut self, turn: u64) {
        match turn % 3 {
            0 => tokio::task::block_in_place(|| {
                self.primary.crash();
                self.standby.promote();
                self.switch.point_at(self.standby.port(), false);
                let next = self.standby.standby();
                self.primary = std::mem::replace(&mut self.standby, next);
            }),
            1 => tokio::task::block_in_place(|| self.primary.restart()),
            _ => {
                let mut hogs = Vec::new();
                self.switch.point_at(self.standby.port(), false);
                while let Ok(connection) = sqlx::PgConnection::connect(&self.primary.url()).await {
                    hogs.push(connection);
                }
                self.switch.point_at(self.primary.port(), true);
                sleep(Duration::from_secs(1)).await;
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs to be started by another test"]
async fn replica_part() {
    let Some(settings) = Process::settings() else { return };
    let (pool, inbox) = open(&settings);
    let endpoint = inbox.endpoint("0xpay");
    let verify = VerifyLayer::builder(schemes::zeroxpay_webhook()).keys(key());
    let app = axum::Router::new().fallback_service(endpoint.receiver(verify).unwrap());
    println!("address:{}", crate::support::serve(app).await);
    endpoint.start_workers(move |delivery| book(pool.clone(), delivery)).unwrap();
    std::future::pending::<()>().await;
}

async fn book(pool: Pool, delivery: Delivery) -> Result<(), HandlerError> {
    let event: Event = delivery.json()?;
    if event.id == POISON {
        std::process::exit(1);
    }
    let deposit: u64 = event.id.parse()?;
    let status = STATUSES.iter().position(|it| *it == event.status.as_str()).ok_or("a status")?;
    // The row says how many of the deposit's statuses were booked before it.
    let mut sql = format!(
        "INSERT INTO history SELECT {deposit}, {status}, count(*) FROM history WHERE deposit = {deposit};"
    );
    if STATUSES[status] == "Done" {
        let (units, account) =
            (event.amount.ok_or("an amount")?.to_minor_units(0)?, deposit % ACCOUNTS);
        sql += &format!("UPDATE balances SET units = units + {units} WHERE account = {account}");
    }
    // The pauses give a kill the chance to come before, within and after the transaction.
    let mut random = fastrand::Rng::with_seed(deposit * 3 + status as u64);
    let [before, after] = [(); 2].map(|()| Duration::from_millis(random.u64(0..20)));
    sleep(before).await;
    let fails = delivery.attempt() == 1 && random.u8(..) < 8;
    pool.commit(&delivery, sql, async { if fails { Err("by chance".into()) } else { Ok(()) } })
        .await?;
    sleep(after).await;
    Ok(())
}

/// Sends one status after the other, as 0xpay does, and each until it is acknowledged.
async fn send_deposits(next: Arc<AtomicU64>, count: u64, replicas: Arc<Mutex<[String; 2]>>) {
    let client = Client::builder(TokioExecutor::new()).build_http();
    let signer = Signer::new(schemes::zeroxpay_webhook(), key()).unwrap();
    while let deposit = next.fetch_add(1, SeqCst)
        && deposit < count
    {
        let mut random = fastrand::Rng::with_seed(deposit);
        let statuses = STATUSES.map(|status| (deposit.to_string(), status));
        let poison = (deposit == count / 4).then(|| (POISON.to_owned(), "Done"));
        for (id, status) in poison.into_iter().chain(statuses) {
            let event = format!(
                r#"{{"id":"{id}","kind":"Replenish","status":"{status}","amount":"{}"}}"#,
                deposit + 1
            );
            loop {
                let url = format!("http://{}/", replicas.lock().unwrap()[random.usize(..2)]);
                let request = signer.sign(http::Request::post(url).body(event.clone()).unwrap());
                let sending = client.request(request.unwrap().map(Body::from));
                let answer = timeout(Duration::from_secs(10), sending).await;
                // Now and then the sender misses an acknowledgement, and sends the status again.
                if matches!(answer, Ok(Ok(it)) if it.status() == 200) && random.u8(..) >= 12 {
                    break;
                }
                sleep(Duration::from_millis(20)).await;
            }
            sleep(Duration::from_millis(random.u64(..60))).await;
        }
    }
}

fn start_replica(settings: &str) -> (Process, String) {
    let mut process = Process::start("crashes::replica_part", settings);
    let mut lines = BufReader::new(process.0.stdout.as_mut().unwrap()).lines().map(Result::unwrap);
    let address = lines.find_map(|line| Some(line.split_once("address:")?.1.to_owned()));
    (process, address.unwrap())
}

async fn run(url: String, mut cluster: Option<Cluster>) {
    let long = std::env::var("WAXSEAL_DEPOSITS").ok().map(|count| count.parse::<u64>().unwrap());
    let (deposits, speed) = long.map_or((400, 20), |deposits| (deposits, 1));
    let pool = Pool::to(&url, 2);
    pool.run(
        "CREATE TABLE history (deposit BIGINT, status BIGINT, earlier BIGINT); \
         CREATE INDEX history_deposit ON history (deposit); \
         CREATE TABLE balances (account BIGINT PRIMARY KEY, units BIGINT); \
         INSERT INTO balances VALUES (0, 0), (1, 0), (2, 0), (3, 0), (4, 0), (5, 0), (6, 0)",
    )
    .await;
    let settings = format!("{url} {} {speed}", UNIX_EPOCH.elapsed().unwrap().as_secs());
    let mut replicas = [(); 2].map(|()| start_replica(&settings));
    let addresses = Arc::new(Mutex::new([0, 1].map(|at| replicas[at].1.clone())));
    let next = Arc::new(AtomicU64::new(0));
    let sender = |_| tokio::spawn(send_deposits(next.clone(), deposits, addresses.clone()));
    let senders: Vec<_> = (0..16).map(sender).collect();

    let (presses, words) = (Arc::<AtomicU64>::default(), settings.split(' ').map(String::from));
    let operator = tokio::spawn(operate(open(&words.collect::<Vec<_>>()).1, presses.clone()));

    let (mut random, mut kills, mut poisoned, mut troubles) =
        (fastrand::Rng::with_seed(12), 0, 0, 0);
    let (mut sent, is_sending) =
        (Instant::now(), || !senders.iter().all(|sender| sender.is_finished()));
    while is_sending()
        || Pool::to(&url, 1).count("waxseal_queue WHERE state < 3").await > 1
        || poisoned < 3
    {
        assert!(sent.elapsed() < Duration::from_secs(240), "deliveries are still pending");
        sleep(Duration::from_millis(random.u64(100..900))).await;
        let mut victim = None;
        if is_sending() {
            sent = Instant::now();
            match &mut cluster {
                Some(cluster) if (kills + troubles) % 5 == 2 => {
                    cluster.disturb(troubles).await;
                    troubles += 1;
                }
                _ => (victim, kills) = (Some(random.usize(..2)), kills + 1),
            }
        }
        for (at, replica) in replicas.iter_mut().enumerate() {
            let has_died = replica.0.0.try_wait().unwrap().is_some();
            poisoned += u64::from(has_died);
            if has_died || victim == Some(at) {
                replica.0.0.kill().unwrap();
                *replica = start_replica(&settings);
                addresses.lock().unwrap()[at] = replica.1.clone();
            }
        }
    }
    futures_util::future::try_join_all(senders).await.unwrap();
    operator.abort();

    let pool = Pool::to(&url, 1);
    let lost = pool.count("waxseal_attempts WHERE error LIKE 'its worker died%'").await;
    println!(
        "{deposits} deposits, {kills} kills, {poisoned} poisoned, {troubles} troubles of the database"
    );
    println!("{presses:?} presses of retry, {lost} attempts cut short");
    assert!(lost > 0 && presses.load(SeqCst) > 0 && (cluster.is_none() || troubles >= 3));
    assert_eq!(pool.count("waxseal_queue").await, 1, "dead letters");
    assert_eq!(pool.count("history").await, 3 * deposits as i64);
    assert_eq!(pool.count("history WHERE status <> earlier").await, 0, "out of order, or twice");
    let owed =
        |account| (0..deposits).filter(|it| it % ACCOUNTS == account).map(|it| it as i64 + 1).sum();
    let balances = pool.numbers("SELECT units FROM balances ORDER BY account").await;
    assert_eq!(balances, (0..ACCOUNTS).map(owed).collect::<Vec<i64>>());
}

#[tokio::test(flavor = "multi_thread")]
async fn every_deposit_is_credited_once_and_in_order_on_sqlite() {
    let db = Db::sqlite();
    run(db.url.clone(), None).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL"]
async fn every_deposit_is_credited_once_and_in_order_on_postgres() {
    let cluster = Cluster::start().await;
    run(cluster.switch.url.clone(), Some(cluster)).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and PgBouncer"]
async fn every_deposit_is_credited_once_and_in_order_behind_pgbouncer() {
    // PgBouncer waits 15 s before it tries a crashed server again, so only the replicas are killed.
    let db = Db::pgbouncer();
    run(db.url.clone(), None).await;
}
