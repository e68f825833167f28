//! The budgets of verified callers, and of failures.

use std::convert::Infallible;

use waxseal::{Allow, Key, KeyLookup, KeyMap, Rate, schemes};

use crate::support::*;

#[tokio::test]
async fn each_key_has_the_budget_of_its_tier() {
    let rig = Rig::new(schemes::hashdit());
    let keys = [("a", Some("gold")), ("b", Some("gold")), ("c", Some("tin")), ("d", None)]
        .map(|(id, tier)| tier.into_iter().fold(Key::new(id, secret(id)), Key::with_tier));
    let builder =
        rig.builder().keys(KeyMap::from_iter(keys.clone())).signed_rate(Rate::per_hour(2));
    let app = echo(
        builder.tier("gold", Rate::per_second(100).with_burst(4)).tier("tin", Rate::per_day(1)),
    );
    for (key, budget) in keys.iter().zip([4, 4, 1, 2]) {
        for _ in 0..budget {
            assert_eq!(code(&app, &rig.post_as(key, "")).await, "ok");
        }
        assert_eq!(code(&app, &rig.post_as(key, "")).await, "rate-limited", "{key:?}");
    }
}

#[tokio::test]
async fn responses_state_the_budget_and_a_resend_after_429_is_no_replay() {
    for scheme in [schemes::hashdit(), schemes::stripe(), schemes::kraken()] {
        let rig = Rig::new(scheme);
        let app = echo(rig.builder().signed_rate(Rate::per_minute(2)));
        let [first, second, third] = [1, 2, 3].map(|n| rig.post(format!("nonce={n}")));
        let reply = send(&app, &first).await;
        assert_eq!(reply.header("ratelimit-policy"), r#""signed";q=2;w=60"#);
        assert_eq!(reply.header("ratelimit"), r#""signed";r=1;t=30"#);
        assert_eq!(send(&app, &second).await.header("ratelimit"), r#""signed";r=0;t=30"#);
        rig.pass_seconds(10);
        let reply = send(&app, &third).await;
        assert_eq!((reply.status, reply.header("retry-after")), (429, "20"));
        assert_eq!(reply.header("ratelimit"), r#""signed";r=0;t=20"#);
        assert_eq!(reply.detail(), "Over the rate \"signed\" (2 in 60 s). Try again in 20 s.");
        rig.pass_seconds(20);
        assert_eq!(code(&app, &third).await, "ok");
    }
}

#[tokio::test]
async fn forged_and_replayed_requests_spend_nothing() {
    let rig = Rig::new(schemes::hashdit());
    let (app, first) = (echo(rig.builder().signed_rate(Rate::per_hour(2))), rig.post(""));
    assert_eq!(code(&app, &first).await, "ok");
    for _ in 0..5 {
        assert_eq!(code(&app, &first).await, "replayed");
        assert_eq!(code(&app, &tampered(&rig.post(""))).await, "bad-signature");
    }
    assert_eq!(code(&app, &rig.post("")).await, "ok");
}

#[tokio::test]
async fn requests_that_leave_no_new_record_are_charged_too() {
    for scheme in [schemes::aevo_secret(), schemes::stasis()] {
        let rig = Rig::new(scheme);
        let app = echo(rig.builder().signed_rate(Rate::per_hour(2)).allow(Allow::RepeatedReads));
        for expected in ["ok", "ok", "rate-limited"] {
            assert_eq!(code(&app, &rig.sign("GET", "/", "")).await, expected);
        }
    }
}

#[tokio::test]
async fn a_lookup_gives_the_tier_and_the_id_that_is_charged() {
    let rig = Rig::new(schemes::stasis());
    let lookup = KeyLookup::new(async |id: String| {
        let tier = if id == "lost" { "gould" } else { "gold" };
        Ok::<_, Infallible>(Some(Key::new(id.to_lowercase(), secret(SECRET)).with_tier(tier)))
    });
    let app = echo(rig.builder().keys(lookup).tier("gold", Rate::per_hour(1)));
    for (id, expected) in [("app", "ok"), ("APP", "rate-limited"), ("lost", "misconfigured")] {
        assert_eq!(code(&app, &rig.post_as(&Key::new(id, secret(SECRET)), id)).await, expected);
    }
}

#[tokio::test]
async fn with_no_rates_a_tier_is_only_a_label() {
    let rig = Rig::new(schemes::stasis());
    let builder = rig.builder().keys(key().with_tier("gold"));
    assert!(builder.clone().signed_rate(Rate::per_hour(1)).build().is_err());
    let reply = send(&echo(builder), &rig.post("")).await;
    assert_eq!((reply.code(), reply.header("ratelimit")), ("ok", ""));
}

#[tokio::test]
async fn an_address_that_keeps_failing_is_refused_before_its_body_is_read() {
    let rig = Rig::new(schemes::hashdit());
    let app =
        echo(rig.builder().failure_budget(Rate::per_minute(2)).signed_rate(Rate::per_hour(2)));
    let from = |address| from_peer(rig.post("{}"), address);
    for _ in 0..2 {
        assert_eq!(code(&app, &tampered(&from("192.0.2.1"))).await, "bad-signature");
    }
    let reply = send_body(&app, with_body(&from("192.0.2.1"), bodies::must_not_be_read())).await;
    assert_eq!(
        (reply.status, reply.code(), reply.header("retry-after")),
        (429, "too-many-failures", "30")
    );
    rig.pass_seconds(30);
    assert_eq!(code(&app, &from("192.0.2.1")).await, "ok");
    // A rate-limited request does not count against the failure budget.
    for expected in ["ok", "rate-limited", "rate-limited", "rate-limited"] {
        assert_eq!(code(&app, &from("192.0.2.2")).await, expected);
    }
}

#[tokio::test]
async fn a_client_that_waits_as_long_as_it_is_told_gets_one_more_request() {
    let rig = Rig::new(schemes::hashdit());
    let app = echo(rig.builder().signed_rate("150/15min".parse::<Rate>().unwrap().with_burst(5)));
    for remaining in [4, 3, 2, 1, 0] {
        let reply = send(&app, &rig.post("")).await;
        assert_eq!(reply.header("ratelimit-policy"), r#""signed";q=150;w=900"#);
        assert_eq!(reply.header("ratelimit"), format!(r#""signed";r={remaining};t=6"#));
    }
    rig.pass_seconds(5);
    assert_eq!(code(&app, &rig.post("")).await, "rate-limited");
    rig.pass_seconds(1);
    assert_eq!(code(&app, &rig.post("")).await, "ok");
}

#[tokio::test]
async fn one_period_allows_the_burst_and_what_is_earned_in_it() {
    for (burst, allowed) in [(100, 199), (1, 100)] {
        let (rig, mut passed) = (Rig::new(schemes::hashdit()), 0);
        let app = echo(rig.builder().signed_rate(Rate::per_day(100).with_burst(burst)));
        for _ in 0..200 {
            while code(&app, &rig.post("")).await == "ok" {
                passed += 1;
            }
            rig.pass_seconds(86_400 / 200);
        }
        assert_eq!(passed, allowed);
    }
}

#[test]
fn a_rate_parses_from_its_text() {
    let rates = [
        ("5/s", Rate::per_second(5)),
        ("5 / min", Rate::per_minute(5)),
        ("5/h", Rate::per_hour(5)),
        ("5/day", Rate::per_day(5)),
        ("10/minute", Rate::per_minute(10)),
        ("10/m", Rate::per_minute(10)),
        ("10/60s", Rate::per_minute(10)),
        ("10 RPM", Rate::per_minute(10)),
        (" 10 Requests per\u{a0}Minute ", Rate::per_minute(10)),
        ("10r/s", Rate::per_second(10)),
        ("10 req/sec", Rate::per_second(10)),
        ("10rps", Rate::per_second(10)),
        ("10 an hour", Rate::per_hour(10)),
        ("1,000/d", Rate::per_day(1000)),
        ("10k / 24 hours", Rate::per_day(10_000)),
    ];
    for (text, rate) in rates {
        assert_eq!(text.parse::<Rate>().unwrap(), rate);
    }
    for text in [
        "", "5", "5/week", "0/s", "-1/s", "1.5/s", "1,5/s", "5/M", "5/ms", "5/0s", "5MB/s", "/s",
        "5/",
    ] {
        assert!(text.parse::<Rate>().is_err(), "{text}");
    }
}
