//! Callers with no credentials, and how they are told apart.

use axum::Router;
use axum::body::Bytes;
use http::Request;
use waxseal::{Rate, VerifyLayerBuilder, schemes};

use crate::support::stores::{FlakyStore, Health};
use crate::support::*;

fn one_a_minute() -> VerifyLayerBuilder {
    Rig::new(schemes::hashdit()).builder().allow_unsigned(Rate::per_minute(1))
}

fn from(address: &str) -> Request<Bytes> {
    from_peer(request("POST", "/", "a body"), address)
}

#[tokio::test]
async fn unsigned_callers_are_served_at_their_own_rate_and_known_as_unsigned() {
    let (app, rig) = (echo(one_a_minute()), Rig::new(schemes::hashdit()));
    let reply = send(&app, &from("192.0.2.1")).await;
    assert_eq!((reply.header("caller"), &*reply.body), ("unsigned", &b"a body"[..]));
    let reply = send(&app, &from("::ffff:192.0.2.1")).await;
    assert_eq!(reply.detail(), "Over the rate \"unsigned\" (1 in 60 s). Try again in 60 s.");
    assert_eq!(code(&app, &from("192.0.2.2")).await, "ok");
    assert_eq!(send(&app, &from_peer(rig.post(""), "192.0.2.1")).await.header("caller"), "app-1");
}

#[tokio::test]
async fn wrong_or_partial_credentials_are_never_served_as_unsigned() {
    let (app, rig) = (echo(one_a_minute()), Rig::new(schemes::hashdit()));
    let signed = from_peer(rig.post(""), "192.0.2.1");
    assert_eq!(code(&app, &tampered(&signed)).await, "bad-signature");
    for name in
        ["x-signature-appid", "x-signature-nonce", "x-signature-timestamp", "x-signature-signature"]
    {
        for request in
            [without_header(signed.clone(), name), with_header(from("192.0.2.1"), name, "1")]
        {
            assert_eq!(code(&app, &request).await, "incomplete-credentials", "{name}");
        }
    }
}

#[tokio::test]
async fn with_no_address_the_layer_fails_closed_and_names_the_fix() {
    let reply = send(&echo(one_a_minute()), &request("GET", "/", "")).await;
    assert!(reply.status == 500 && reply.detail().contains("ConnectInfo"));
}

/// Whether a request with these lines from a proxy is counted against `client`.
async fn is_counted_as(app: Router, name: &'static str, lines: &[&str], client: &str) -> bool {
    let mut proxied = from("10.0.0.1");
    for line in lines {
        proxied.headers_mut().append(name, line.parse().unwrap());
    }
    assert_eq!(code(&app, &proxied).await, "ok");
    code(&app, &from(client)).await == "rate-limited"
}

#[tokio::test]
async fn the_rightmost_untrusted_hop_of_the_named_header_counts() {
    let cases: &[(&str, &[&str], &str)] = &[
        ("x-forwarded-for", &["1.1.1.1, 192.0.2.7, 10.2.2.2"], "192.0.2.7"),
        ("x-forwarded-for", &["1.1.1.1", "192.0.2.7:4711, ,", "172.16.0.9"], "192.0.2.7"),
        ("x-forwarded-for", &["\"junk, 192.0.2.7"], "192.0.2.7"),
        ("x-forwarded-for", &["[2001:db8::1]:80"], "2001:db8::2"),
        ("x-forwarded-for", &["192.0.2.7, unknown"], "10.0.0.1"),
        ("x-forwarded-for", &["2001:db8:1:1:a:b:c:d:41001"], "2001:db8:1:1::"),
        ("cloudfront-viewer-address", &["2001:db8:1:1:a:b:c:d:41001"], "2001:db8:1:1::"),
        ("cloudfront-viewer-address", &["2001:db8::a:b:c:d:4100"], "2001:db8::"),
        ("cloudfront-viewer-address", &["192.0.2.7:41001"], "192.0.2.7"),
        ("cloudfront-viewer-address", &["192.0.2.7"], "192.0.2.7"),
        ("x-forwarded-for", &[], "10.0.0.1"),
        ("forwarded", &["for=1.1.1.1, proto=https;For=192.0.2.7;by=10.0.0.1"], "192.0.2.7"),
        ("forwarded", &["for=\"[2001:db8::1]:4711\""], "2001:db8::1"),
        ("forwarded", &["for=192.0.2.7;host=\"a, for=1.1.1.1\""], "192.0.2.7"),
        ("forwarded", &[r#"for=192.0.2.7;host="a\";for=1.1.1.1;\\""#], "192.0.2.7"),
        ("forwarded", &["for=1.1.1.1;for=192.0.2.7"], "10.0.0.1"),
        ("forwarded", &["for=192.0.2.7, for=_hidden"], "10.0.0.1"),
    ];
    let behind_proxies = || one_a_minute().trusted_proxies(["10.0.0.0/8", "172.16.0.9"]);
    for (name, lines, client) in cases {
        let app = echo(behind_proxies().forwarding_header(name));
        assert!(is_counted_as(app, name, lines, client).await, "{lines:?}");
    }
    assert!(
        !is_counted_as(echo(behind_proxies()), "forwarded", &["for=192.0.2.7"], "192.0.2.7").await
    );
}

#[tokio::test]
async fn the_ipv6_prefix_and_the_key_can_be_chosen() {
    let app = echo(one_a_minute().ipv6_prefix(48));
    for (address, expected) in
        [("2001:db8:0:1::", "ok"), ("2001:db8:0:ffff::", "rate-limited"), ("2001:db8:1::", "ok")]
    {
        assert_eq!(code(&app, &from(address)).await, expected);
    }
    let app = echo(
        one_a_minute().client_key(|head| Some(head.headers.get("user")?.to_str().ok()?.into())),
    );
    for (user, expected) in [("ann", "ok"), ("bob", "ok"), ("ann", "rate-limited")] {
        assert_eq!(code(&app, &with_header(from("192.0.2.1"), "user", user)).await, expected);
    }
    assert_eq!(code(&app, &from("192.0.2.1")).await, "ok");
}

#[tokio::test]
async fn the_total_rate_covers_all_unsigned_callers_and_a_refused_one_does_not_drain_it() {
    let app = echo(one_a_minute().unsigned_total(Rate::per_minute(2)));
    for (host, expected) in [(1, "ok"), (1, "rate-limited"), (1, "rate-limited"), (2, "ok")] {
        assert_eq!(code(&app, &from(&format!("192.0.2.{host}"))).await, expected);
    }
    assert!(
        send(&app, &from("192.0.2.3")).await.detail().contains("the cap on all unsigned requests")
    );
}

#[tokio::test]
async fn the_limiter_fails_closed_unless_told_otherwise() {
    let store = FlakyStore::default();
    store.set(Health::Failing);
    let builder = one_a_minute().store(store);
    assert_eq!(code(&echo(builder.clone()), &from("192.0.2.1")).await, "store-unavailable");
    assert_eq!(code(&echo(builder.rate_limit_fails_open()), &from("192.0.2.1")).await, "ok");
}
