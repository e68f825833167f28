//! Claims a second through `RedisStore` with 64 callers, beside `redis-benchmark` doing `SET NX`
//! on 64 connections. Run with `cargo bench --features redis --bench redis`.

use std::process::Command;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use test_redis_server::RedisServer;
use tokio::task::JoinSet;
use waxseal::store::{Answer, Charge, Claim, ClaimKind, Decision, MemoryStore, Store};
use waxseal::store::{DeliveryName, Id, RedisStore, Settlement, conformance};
use waxseal::{ManualClock, Rate};

const CALLERS: usize = 64;
const CLAIMS: usize = 192_000;
const ROUNDS: usize = 5;

/// Only the crate makes claims, so the benchmark collects those of the conformance suite.
struct Collector(MemoryStore, Arc<Mutex<(Vec<Claim>, Option<Charge>)>>);

impl Store for Collector {
    fn charge<'a>(&'a self, charges: &'a [Charge]) -> Answer<'a, Decision> {
        self.1.lock().unwrap().1 = charges.first().cloned();
        self.0.charge(charges)
    }

    fn claim<'a>(&'a self, claim: &'a Claim, charge: Option<&'a Charge>) -> Answer<'a, Decision> {
        self.1.lock().unwrap().0.push(claim.clone());
        self.0.claim(claim, charge)
    }

    fn settle<'a>(&'a self, claim: &'a Claim, settlement: Settlement) -> Answer<'a, bool> {
        self.0.settle(claim, settlement)
    }

    fn forget<'a>(&'a self, delivery: &'a DeliveryName) -> Answer<'a, bool> {
        self.0.forget(delivery)
    }

    fn quota_used<'a>(&'a self, charge: &'a Charge) -> Answer<'a, u64> {
        self.0.quota_used(charge)
    }

    fn label(&self, name: Id, first: Option<Id>) -> Answer<'_, Option<Id>> {
        self.0.label(name, first)
    }

    fn complete_since(&self) -> Answer<'_, Option<SystemTime>> {
        self.0.complete_since()
    }

    fn fill(&self) -> Answer<'_, f64> {
        self.0.fill()
    }
}

/// Distinct records of one key, and that key's budget.
async fn workload() -> (Vec<Claim>, Charge) {
    let collected = Arc::new(Mutex::default());
    for _ in 0..8 {
        let clock = ManualClock::from_unix_millis(0);
        let store = MemoryStore::with_capacity_and_clock(30_000, clock.clone());
        let collector = Collector(store, collected.clone());
        conformance::check(collector, async |time| clock.advance(time)).await.unwrap();
    }
    let (mut claims, charge) = std::mem::take(&mut *collected.lock().unwrap());
    claims.sort_by_key(|claim| *claim.id.as_bytes());
    claims.dedup_by_key(|claim| claim.id);
    claims.truncate(CLAIMS);
    assert_eq!(claims.len(), CLAIMS);
    let mut charge = charge.unwrap();
    let budget = charge.budget.as_mut().unwrap();
    (budget.rate, budget.anonymous) = (Rate::per_minute(1_000_000), false);
    for claim in &mut claims {
        (claim.partition, claim.owner) = (charge.partition, budget.name);
        (claim.signed_by, claim.keep_when_full) = (None, None);
        (claim.kind, claim.keep) = (ClaimKind::Once, Duration::from_secs(300));
    }
    (claims, charge)
}

async fn claims_per_second(store: &RedisStore, claims: &[Claim], charge: Option<&Charge>) -> f64 {
    let shares: Vec<_> = claims.chunks(CLAIMS / CALLERS).map(<[_]>::to_vec).collect();
    let (start, mut callers) = (Instant::now(), JoinSet::new());
    for claims in shares {
        let (store, charge) = (store.clone(), charge.cloned());
        callers.spawn(async move {
            for claim in &claims {
                let answer = store.claim(claim, charge.as_ref()).await.unwrap();
                assert!(matches!(answer, Decision::Granted(_)), "{answer:?}");
            }
        });
    }
    callers.join_all().await;
    CLAIMS as f64 / start.elapsed().as_secs_f64()
}

fn sets_per_second(server: &RedisServer) -> f64 {
    let arguments = format!(
        "-h 127.0.0.1 -p {} -c {CALLERS} -n {CLAIMS} -r 1000000000 --csv SET key:__rand_int__ 1 NX",
        server.port()
    );
    let output = Command::new("redis-benchmark").args(arguments.split(' ')).output().unwrap();
    let report = String::from_utf8(output.stdout).unwrap();
    report.lines().last().unwrap().split('"').nth(3).unwrap().parse().unwrap()
}

#[tokio::main]
async fn main() {
    let server = RedisServer::start("");
    let store = RedisStore::builder(server.url()).deadline(Duration::from_secs(10));
    let store = store.build().unwrap();
    let (claims, charge) = workload().await;
    let mut apart = claims.clone();
    for (index, claim) in apart.iter_mut().enumerate() {
        claim.partition = claims[index / (CLAIMS / CALLERS)].id;
    }
    let cases = [
        ("redis-benchmark SET NX", None),
        ("claim", Some((&claims, None))),
        ("claim and charge", Some((&claims, Some(&charge)))),
        ("claim, a partition per caller", Some((&apart, None))),
    ];

    let mut rates = cases.map(|_| Vec::new());
    for _ in 0..ROUNDS {
        for ((_, case), rates) in cases.iter().zip(&mut rates) {
            server.cli("FLUSHALL");
            rates.push(match case {
                Some((claims, charge)) => claims_per_second(&store, claims, *charge).await,
                None => sets_per_second(&server),
            });
        }
    }
    rates.iter_mut().for_each(|rates| rates.sort_by(f64::total_cmp));
    println!("{:30} {:>9} {:>9} {:>9} {:>6}", "a second", "median", "least", "most", "ratio");
    for ((name, _), own) in cases.iter().zip(&rates) {
        let (median, least, most) = (own[ROUNDS / 2], own[0], own[ROUNDS - 1]);
        let ratio = median / rates[0][ROUNDS / 2];
        println!("{name:30} {median:9.0} {least:9.0} {most:9.0} {ratio:6.2}");
    }
}
