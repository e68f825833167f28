//! `SqlStore` as a layer's store.

use std::time::Duration;

use waxseal::store::conformance;
use waxseal::{ManualClock, Rate, Scheme, schemes};

use crate::database::{Db, RECORDS_THAT_EXPIRE, until};
use crate::support::{NOW_MS, Rig, code, echo, from_peer, quotas, request, send};

on_both! {
    it_conforms,
    replicas_share_records_and_forget_them,
    a_full_share_forgets_old_deliveries_but_none_within_the_window,
    a_record_under_a_former_name_still_counts,
    old_rows_go_by_themselves,
    replicas_share_a_quota_exactly,
    a_flood_of_addresses_leaves_a_bounded_table,
}

async fn it_conforms(db: Db) {
    let clock = ManualClock::from_unix_millis(NOW_MS);
    let store = db.pool().store().records_per_key(1500).clock(clock.clone()).build().unwrap();
    conformance::check(store, async |time| clock.advance(time)).await.unwrap();
}

async fn replicas_share_a_quota_exactly(db: Db) {
    quotas::a_quota_of_1000_admits_1000(|| db.pool().store().build().unwrap()).await;
}

fn replica(db: &Db, rig: &Rig, records: u64) -> waxseal::VerifyLayerBuilder {
    let store = db.pool().store().clock(rig.clock.clone()).records_per_key(records);
    rig.builder().store(store.build().unwrap()).endpoint("hook")
}

fn event(id: impl std::fmt::Display) -> String {
    format!(r#"{{"id":"{id}"}}"#)
}

async fn replicas_share_records_and_forget_them(db: Db) {
    let rig = Rig::new(schemes::stripe());
    let [first, second] = [(); 2].map(|()| echo(replica(&db, &rig, 10)));
    assert_eq!(code(&first, &rig.post(event(1))).await, "ok");
    rig.pass_seconds(3600);
    let copy = send(&second, &rig.post(event(1))).await.refusal.unwrap();
    assert_eq!(copy.code(), "duplicate-delivery");
    let (layer, name) = (replica(&db, &rig, 10).build().unwrap(), copy.delivery().unwrap());
    for had_record in [true, false] {
        assert_eq!(layer.forget(&name.parse().unwrap()).await.unwrap(), had_record);
    }
    assert_eq!(code(&second, &rig.post(event(1))).await, "ok");
}

async fn a_full_share_forgets_old_deliveries_but_none_within_the_window(db: Db) {
    let rig = Rig::new(schemes::stripe());
    let app = echo(replica(&db, &rig, 3));
    for (id, expected) in [(1, "ok"), (2, "ok"), (3, "ok"), (4, "store-full")] {
        assert_eq!(code(&app, &rig.post(event(id))).await, expected);
        rig.pass_seconds(1);
    }
    rig.pass_seconds(400);
    for (id, expected) in [(4, "ok"), (2, "duplicate-delivery"), (1, "ok")] {
        assert_eq!(code(&app, &rig.post(event(id))).await, expected, "{id}");
    }
    assert_eq!(db.pool().count("waxseal_records WHERE needed_until < expires").await, 3);
}

async fn a_record_under_a_former_name_still_counts(db: Db) {
    let old = Scheme::from_toml(&schemes::github().toml().unwrap().replacen(
        "message",
        "delivery_id = 'id'\nmessage",
        1,
    ));
    let renamed = "former_delivery_id = 'id'\ndelivery_id = ['id', 'kind']";
    let new = old.as_ref().unwrap().toml().unwrap().replace("delivery_id = 'id'", renamed);
    for (scheme, expected) in [(old, "ok"), (Scheme::from_toml(&new), "duplicate-delivery")] {
        let rig = Rig::new(scheme.unwrap());
        let delivery = rig.post(r#"{"id":"1","kind":"a"}"#);
        assert_eq!(code(&echo(replica(&db, &rig, 10)), &delivery).await, expected);
    }
}

async fn old_rows_go_by_themselves(db: Db) {
    let (rig, pool) = (Rig::new(schemes::hashdit()), db.pool());
    let app = echo(replica(&db, &rig, 10_000).signed_rate(Rate::per_minute(10_000)));
    let calls: Vec<_> = (0..1200).map(|number| rig.post(event(number))).collect();
    futures_util::future::join_all(calls.iter().map(|call| code(&app, call))).await;
    assert_eq!(pool.count(RECORDS_THAT_EXPIRE).await, 1201);
    rig.clock.advance(Duration::from_secs(3600));
    until("they are gone", async || pool.count(RECORDS_THAT_EXPIRE).await == 0).await;
    let left = pool.count("waxseal_records").await;
    assert_eq!(pool.numbers("SELECT held FROM waxseal_shares WHERE held > 0").await, [left]);
}

async fn a_flood_of_addresses_leaves_a_bounded_table(db: Db) {
    let rig = Rig::new(schemes::hashdit());
    let builder = replica(&db, &rig, 50).allow_unsigned(Rate::per_hour(1));
    let app = echo(builder.unsigned_total(Rate::per_hour(1_000_000)));
    let call =
        |n: u32| from_peer(request("GET", "/", ""), &std::net::Ipv4Addr::from(n).to_string());
    for calls in (0..8000).map(call).collect::<Vec<_>>().chunks(500) {
        futures_util::future::join_all(calls.iter().map(|call| code(&app, call))).await;
    }
    assert!(db.pool().count("waxseal_records").await <= 50 + 4096 + 1);
    for spent in [0, 7999] {
        assert_eq!(code(&app, &call(spent)).await, "rate-limited");
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and PgBouncer"]
async fn it_conforms_behind_pgbouncer_on_the_databases_own_clock() {
    let db = Db::pgbouncer();
    let store = db.pool().store().records_per_key(1500).build().unwrap();
    conformance::check(store, tokio::time::sleep).await.unwrap();
}
