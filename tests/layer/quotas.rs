//! Quotas, costs, and limits that come with a key.

use std::convert::Infallible;
use std::time::{Duration, UNIX_EPOCH};

use axum::Router;
use axum::routing::post;
use waxseal::store::MemoryStore;
use waxseal::{Key, KeyLookup, Quota, Rate, Verified, schemes};

use crate::support::*;

/// From `NOW`, which is 22:13:20 on 14 November, to midnight.
const TO_MIDNIGHT: u64 = 6400;

fn partner() -> Key {
    key().with_tier("partner")
}

#[tokio::test]
async fn a_quota_is_exact_and_starts_again_with_its_utc_period() {
    for (quota, wait) in [
        (Quota::per_hour(3), TO_MIDNIGHT - 3600),
        (Quota::per_day(3), TO_MIDNIGHT),
        (Quota::per_month(3), TO_MIDNIGHT + 16 * 86_400),
    ] {
        let rig = Rig::new(schemes::hashdit());
        let app = echo(rig.builder().signed_quota(quota));
        for _ in 0..3 {
            assert_eq!(code(&app, &rig.post("")).await, "ok");
        }
        let reply = send(&app, &rig.post("")).await;
        assert_eq!((reply.status, reply.code()), (429, "quota-exceeded"));
        assert_eq!(reply.header("retry-after"), wait.to_string());
        assert_eq!(reply.header("ratelimit"), format!("\"signed-quota\";r=0;t={wait}"));
        rig.pass_seconds(wait - 1);
        let late = rig.post("");
        assert_eq!(code(&app, &late).await, "quota-exceeded");
        rig.pass_seconds(1);
        assert_eq!(code(&app, &late).await, "ok");
    }
}

#[tokio::test]
async fn the_fields_report_the_rate_and_the_quota_and_only_an_admitted_request_counts() {
    let rig = Rig::new(schemes::hashdit());
    let builder = rig.builder().keys(partner()).tier("partner", Rate::per_minute(1));
    let layer = builder.tier_quota("partner", Quota::per_day(100)).build().unwrap();
    let used = async |caller: Verified| caller.usage().unwrap().used().to_string();
    let app = Router::new().fallback(used).layer(layer.clone());
    let call = rig.post("");
    let reply = send(&app, &call).await;
    let policy = r#""partner";q=1;w=60, "partner-quota";q=100;w=86400"#;
    assert_eq!((&*reply.body, reply.header("ratelimit-policy")), (&b"1"[..], policy));
    assert_eq!(reply.header("ratelimit"), r#""partner";r=0;t=60, "partner-quota";r=99;t=6400"#);
    assert_eq!(code(&app, &call).await, "replayed");
    assert_eq!(code(&app, &tampered(&call)).await, "bad-signature");
    let reply = send(&app, &rig.post("")).await;
    assert_eq!((reply.code(), reply.header("ratelimit-policy")), ("rate-limited", policy));

    let usage = layer.usage("app-1").await.unwrap().unwrap();
    assert_eq!((usage.used(), usage.remaining(), usage.limit()), (1, 99, 100));
    assert_eq!(usage.resets_at(), UNIX_EPOCH + Duration::from_secs(NOW + TO_MIDNIGHT));
    assert_eq!(layer.usage("stranger").await.unwrap(), None);
}

#[tokio::test]
async fn routes_draw_their_costs_from_one_rate_and_one_quota() {
    let rig = Rig::new(schemes::hashdit());
    let builder = rig.builder().signed_rate(Rate::per_minute(6)).signed_quota(Quota::per_day(12));
    let api = builder.allow_unsigned(Rate::per_minute(6)).build().unwrap();
    let app = Router::new()
        .route("/cheap", post(async || ()).route_layer(api.clone()))
        .route("/dear", post(async || ()).route_layer(api.with_cost(5).unwrap()));
    for (wait, path, expected) in [
        (0, "/dear", "ok"),
        (0, "/dear", "rate-limited"),
        (0, "/cheap", "ok"),
        (0, "/cheap", "rate-limited"),
        (60, "/dear", "ok"),
        (60, "/dear", "quota-exceeded"),
        (0, "/cheap", "ok"),
        (0, "/cheap", "quota-exceeded"),
    ] {
        rig.pass_seconds(wait);
        assert_eq!(code(&app, &rig.sign("POST", path, "")).await, expected, "{path}");
    }
    let unsigned = from_peer(request("POST", "/dear", ""), "192.0.2.1");
    assert_eq!([code(&app, &unsigned).await, code(&app, &unsigned).await], ["ok", "rate-limited"]);
    assert_eq!(api.with_cost(0).unwrap_err().setting(), Some("cost"));
}

#[tokio::test]
async fn a_key_has_one_quota_in_all_schemes_and_keeps_its_count_when_the_limit_changes() {
    let store = MemoryStore::new();
    for (scheme, limit, expected) in [
        (schemes::hashdit(), 1, "ok"),
        (schemes::stasis(), 1, "quota-exceeded"),
        (schemes::stasis(), 2, "ok"),
        (schemes::recommended(), 2, "quota-exceeded"),
    ] {
        let rig = Rig::new(scheme);
        let app = echo(rig.builder().store(store.clone()).signed_quota(Quota::per_day(limit)));
        assert_eq!(code(&app, &rig.post("")).await, expected);
    }
}

#[tokio::test]
async fn a_lookup_gives_limits_with_no_tier_declared_or_in_place_of_the_tiers() {
    let rig = Rig::new(schemes::hashdit());
    let lookup = KeyLookup::new(async |id: String| {
        let key = Key::new(&id, secret(SECRET));
        Ok::<_, Infallible>(Some(match &*id {
            "own" => {
                key.with_rate(Rate::per_hour(7)).with_quota(Quota::per_hour(8)).with_tier("gold")
            }
            "mixed" => key.with_tier("partner").with_quota(Quota::per_hour(9)),
            _ => key.with_tier("prtner"),
        }))
    });
    let app = echo(rig.builder().keys(lookup).tier("partner", Rate::per_second(5)));
    for (id, policy, status) in [
        ("own", r#""gold";q=7;w=3600, "gold-quota";q=8;w=3600"#, 200),
        ("mixed", r#""partner";q=5;w=1, "partner-quota";q=9;w=3600"#, 200),
        ("misspelt", "", 500),
    ] {
        let reply = send(&app, &rig.post_as(&Key::new(id, secret(SECRET)), "")).await;
        assert_eq!((reply.header("ratelimit-policy"), reply.status), (policy, status));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_calls_use_a_quota_exactly() {
    let store = MemoryStore::new();
    quotas::a_quota_of_1000_admits_1000(|| store.clone()).await;
}

#[test]
fn a_quota_is_read_as_people_write_it() {
    for (texts, quota) in [
        (
            "100000/day|100,000 per day|100k/d| 100_000 requests a Day |100000/24h",
            Quota::per_day(100_000),
        ),
        ("1M/month|1 million per month|1000000/mo", Quota::per_month(1_000_000)),
        ("5000000000/h|5000000000 an hour", Quota::per_hour(5_000_000_000)),
    ] {
        texts.split('|').for_each(|text| assert_eq!(text.parse(), Ok(quota), "{text}"));
    }
    for text in "|100|0/day|10/min|10/week|10/30d|1,5/day|10/m|10/M|9999999999999999/day".split('|')
    {
        assert_eq!(text.parse::<Quota>().unwrap_err().setting(), Some("quota"), "{text}");
    }
}
