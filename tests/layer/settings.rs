//! Settings that could never work.

use std::convert::Infallible;
use std::time::Duration;

use waxseal::ConfigErrorKind::{Conflict, Invalid, Io, Missing};
use waxseal::store::MemoryStore;
use waxseal::{Key, KeyLookup, KeyMap, Rate, Scheme, Secret, VerifyLayer, schemes};

use crate::support::*;

#[test]
fn an_impossible_setting_fails_the_build_with_its_cause() {
    let of = |scheme| Rig::new(scheme).builder();
    let (api, webhook) = (|| of(schemes::stasis()), || of(schemes::stripe()));
    let by_id = || KeyLookup::new(async |_| Ok::<_, Infallible>(None));
    let by_head = KeyLookup::with_head(async |_, _| Ok::<_, Infallible>(None));
    let (second, rate) = (Duration::from_secs(1), Rate::per_second(1));
    let cases = [
        (VerifyLayer::builder(schemes::stasis()), "no keys", (Missing, "keys")),
        (api().window(Duration::ZERO), "window must be above zero", (Invalid, "window")),
        (api().window(Duration::MAX), "at most a year", (Invalid, "window")),
        (api().retention(second * 367 * 86_400), "retention must be", (Invalid, "retention")),
        (api().body_timeout(Duration::ZERO), "body timeout", (Invalid, "body_timeout")),
        (api().max_buffered(10), "raise `max_buffered`", (Conflict, "max_buffered")),
        (api().public_url("shop.example"), "https://", (Invalid, "public_url")),
        (api().public_url("https://shop.example/?a"), "query", (Invalid, "public_url")),
        (api().public_url("https://user:pw@shop.example"), "user name", (Invalid, "public_url")),
        (of(schemes::square()), "needs the public URL", (Missing, "public_url")),
        (of(schemes::by_name("aws-sigv4").unwrap()), "`region`", (Missing, "param")),
        (of(schemes::okx()).keys(secret(SECRET)), "passphrase", (Missing, "passphrase")),
        (of(schemes::kraken()).keys(secret("not base64!")), "base64", (Invalid, "secret")),
        (
            of(schemes::meta()).keys(secret(SECRET)).answer_handshakes(),
            "verify token",
            (Missing, "passphrase"),
        ),
        (of(schemes::github()).restart_fence(), "time of signing", (Conflict, "restart_fence")),
        (of(schemes::bitmex()).restart_fence(), "time of signing", (Conflict, "restart_fence")),
        (api().add_scheme(schemes::stripe()), "an API and a webhook", (Conflict, "scheme")),
        (
            of(schemes::hashdit()).add_scheme(schemes::hashdit_raw_query()),
            "cannot choose",
            (Conflict, "scheme"),
        ),
        (webhook().store(MemoryStore::new()), "`endpoint`", (Missing, "endpoint")),
        (webhook().lease(second * 2, second), "longest lease", (Conflict, "lease")),
        (webhook().keys(by_id()), "with_head", (Invalid, "keys")),
        (webhook().keys(by_head.cached(second, 1)), "cached_by", (Invalid, "keys")),
        (
            webhook().keys(KeyMap::from_iter([key(), Key::from(secret("b"))])),
            "add_secret",
            (Conflict, "keys"),
        ),
        (api().keys(by_id().cached(second, 0)), "above zero", (Invalid, "keys")),
        (api().tier("gold", rate).keys(key().with_tier("gould")), "gold", (Invalid, "tier")),
        (api().tier("a\"b", rate), "no quotes", (Invalid, "tier")),
        (api().tier("", rate), "printable", (Invalid, "tier")),
        (api().signed_rate(Rate::per_second(0).with_burst(1)), "zero", (Invalid, "signed_rate")),
        (api().allow_unsigned(rate.with_burst(0)), "zero", (Invalid, "allow_unsigned")),
        (
            api().signed_rate(Rate::per_day(1).with_burst(3651)),
            "ten years",
            (Invalid, "signed_rate"),
        ),
        (api().unsigned_total(rate), "allow_unsigned", (Conflict, "unsigned_total")),
        (api().trusted_proxies(["10.0.0.0/33"]), "10.0.0.0/33", (Invalid, "trusted_proxies")),
        (api().forwarding_header("a b"), "header name", (Invalid, "forwarding_header")),
        (api().store(MemoryStore::with_capacity(0)), "no room", (Invalid, "store")),
        (api().ipv6_prefix(0), "1 to 128", (Invalid, "ipv6_prefix")),
    ];
    for (builder, cause, (kind, setting)) in cases {
        let error = builder.build().expect_err(cause);
        let message = error.to_string();
        assert!(message.contains(cause) && !message.contains(SECRET), "{error}");
        assert_eq!((error.kind(), error.setting()), (kind, Some(setting)), "{error}");
    }
}

#[test]
fn an_error_in_a_key_names_that_key() {
    let keys = KeyMap::from_iter([key(), Key::new("app-2", secret(SECRET))]);
    let builder = Rig::new(schemes::okx()).builder();
    assert_eq!(builder.clone().keys(keys).build().unwrap_err().key_id(), Some("app-2"));
    assert_eq!(builder.window(Duration::ZERO).build().unwrap_err().key_id(), None);
}

#[test]
fn errors_from_outside_the_builder_have_a_kind_too() {
    let cases = [
        (Secret::from_env("WAXSEAL_TEST_UNSET").unwrap_err(), Missing, "secret"),
        (Secret::from_file("no/such/file").unwrap_err(), Io, "secret"),
        (Scheme::from_file("no/such/file").unwrap_err(), Io, "scheme"),
        (Scheme::from_toml("version = 2").unwrap_err(), Invalid, "scheme"),
        (schemes::stripe().with_param("region", "eu").unwrap_err(), Invalid, "param"),
        ("fast".parse::<Rate>().unwrap_err(), Invalid, "rate"),
    ];
    for (error, kind, setting) in cases {
        assert_eq!((error.kind(), error.setting()), (kind, Some(setting)), "{error}");
    }
}

#[test]
fn the_nearest_valid_settings_build() {
    let of = |scheme| Rig::new(scheme).builder();
    let year = Duration::from_secs(366 * 86_400);
    of(schemes::stripe()).retention(year).lease(year, year).build().unwrap();
    of(schemes::stasis()).signed_rate(Rate::per_day(1).with_burst(3650)).build().unwrap();
    of(schemes::meta()).keys(secret(SECRET)).build().unwrap();
    of(schemes::slack()).keys(secret(SECRET)).answer_handshakes().build().unwrap();
    of(schemes::aevo()).add_scheme(schemes::aevo_secret()).restart_fence().build().unwrap();
    of(schemes::okx()).add_scheme(schemes::stasis()).keys(secret(SECRET)).build().unwrap();
}

#[test]
#[should_panic = "key \"partner-7\": the scheme okx needs"]
fn a_layer_that_cannot_work_does_not_start() {
    let _ = VerifyLayer::new(schemes::okx(), waxseal::Key::new("partner-7", secret(SECRET)));
}
