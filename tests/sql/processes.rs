//! Several processes on one database.

use std::io::Read;
use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use waxseal::store::conformance;
use waxseal::{ManualClock, Rate, schemes};

use crate::database::{Db, Pool, Process};
use crate::support::{NOW_MS, Rig, code, echo};

on_both! {
    processes_that_start_together_all_conform,
    processes_share_records_leases_nonces_and_budgets,
}

/// Starts three processes on an empty database, and gives what each printed after `result:`.
fn play(db: &Db, part: &str) -> Vec<String> {
    let start = SystemTime::now() + Duration::from_millis(500);
    let start = start.duration_since(SystemTime::UNIX_EPOCH).unwrap().as_millis();
    let processes = [(); 3].map(|()| Process::start(part, &format!("{} {start}", db.url)));
    let finish = |mut process: Process| {
        let mut output = String::new();
        process.0.stdout.take().unwrap().read_to_string(&mut output).unwrap();
        assert!(process.0.wait().unwrap().success(), "{output}");
        output.split("result:").nth(1).unwrap().lines().next().unwrap().to_owned()
    };
    processes.map(finish).into()
}

/// The pool for the part that this process plays, once all have started.
async fn part() -> Option<Pool> {
    let settings = Process::settings()?;
    let start = SystemTime::UNIX_EPOCH + Duration::from_millis(settings[1].parse().unwrap());
    tokio::time::sleep(start.duration_since(SystemTime::now()).unwrap_or_default()).await;
    Some(Pool::to(&settings[0], 4))
}

async fn processes_that_start_together_all_conform(db: Db) {
    assert_eq!(play(&db, "processes::conforming_part"), ["conforms"; 3]);
    assert_eq!(db.pool().count("waxseal_migrations").await, 3);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs to be started by another test"]
async fn conforming_part() {
    let Some(pool) = part().await else { return };
    // Each process sweeps all rows, so they must share the database's clock.
    let store = pool.store().records_per_key(1000).build().unwrap();
    conformance::check(store, tokio::time::sleep).await.unwrap();
    println!("result:conforms");
}

async fn processes_share_records_leases_nonces_and_budgets(db: Db) {
    let mut totals = [0; 4];
    for result in play(&db, "processes::racing_part") {
        let counts = result.split(' ').map(|count| count.parse::<usize>().unwrap());
        totals.iter_mut().zip(counts).for_each(|(total, count)| *total += count);
    }
    assert_eq!(totals, [300, 300, 1, 100]);
}

/// Every process sends the same requests, and counts those that passed.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs to be started by another test"]
async fn racing_part() {
    let Some(pool) = part().await else { return };
    let store = pool.store().clock(ManualClock::from_unix_millis(NOW_MS)).build().unwrap();
    let cases = [
        (schemes::zeroxpay(), 300, None),
        (schemes::stripe(), 300, None),
        (schemes::kraken(), 1, None),
        (schemes::hashdit(), 300, Some(Rate::per_hour(100))),
    ];
    let mut counts = Vec::new();
    for (scheme, count, rate) in cases {
        let rig = Rig::new(scheme);
        let builder = rig.builder().store(store.clone()).endpoint("hook");
        let app = echo(rate.into_iter().fold(builder, |builder, rate| builder.signed_rate(rate)));
        let requests: Vec<_> = (0..count).map(|number| rig.post(format!("n={number}"))).collect();
        let mut passed = 0;
        for requests in requests.chunks(5) {
            let codes = join_all(requests.iter().map(|request| code(&app, request))).await;
            passed += codes.iter().filter(|code| **code == "ok").count();
        }
        counts.push(passed.to_string());
    }
    println!("result:{}", counts.join(" "));
}
