//! The timestamp window.

use std::time::Duration;

use waxseal::schemes;

use crate::support::*;

#[tokio::test]
async fn the_window_holds_to_the_second_on_both_sides_in_each_unit() {
    let windows = [
        (schemes::stasis(), 60),
        (schemes::ex876(), 60),
        (schemes::hashdit(), 300),
        (schemes::aevo(), 300),
        (schemes::zeroxpay(), 300),
        (schemes::zeroxpay_webhook(), 300),
        (schemes::okx(), 30),
    ];
    for (scheme, size) in windows {
        let rig = Rig::new(scheme);
        let cases = [
            (-size - 1, "stale-timestamp"),
            (-size, "ok"),
            (size, "ok"),
            (size + 1, "future-timestamp"),
        ];
        for (offset, expected) in cases {
            assert_eq!(
                code(&rig.app(), &rig.post_dated(offset, "{}")).await,
                expected,
                "{:?} {offset}",
                rig.scheme
            );
        }
    }
}

#[tokio::test]
async fn a_refusal_gives_the_gap_and_the_limit() {
    let rig = Rig::new(schemes::stasis());
    let app = echo(rig.builder().window(Duration::from_secs(10)));
    assert!(
        send(&app, &rig.post_dated(-25, "")).await.detail().contains("25 s old; the limit is 10 s")
    );
    assert!(
        send(&app, &rig.post_dated(25, ""))
            .await
            .detail()
            .contains("25 s ahead of the server's clock; the limit is 10 s")
    );
}

#[tokio::test]
async fn a_timestamp_in_seconds_passes_for_all_of_its_last_second() {
    let rig = Rig::new(schemes::stasis());
    let (app, first, second) = (rig.app(), rig.post("1"), rig.post("2"));
    rig.clock.advance(Duration::from_millis(60_999));
    assert_eq!(code(&app, &first).await, "ok");
    rig.clock.advance(Duration::from_millis(1));
    assert_eq!(code(&app, &second).await, "stale-timestamp");
}

#[tokio::test]
async fn only_plain_digits_are_a_timestamp_and_none_overflows() {
    let app = Rig::new(schemes::zeroxpay()).app();
    for text in ["01700000000", "+1700000000", "-1", "1700000000.0", "1e9", "", "17 00"] {
        assert_eq!(
            code(&app, &by_hand::zeroxpay("POST", "/", text, "")).await,
            "malformed-credentials",
            "{text}"
        );
    }
    for text in ["9223372036854775807", "18446744073709551616", &"9".repeat(200), "1700090000"] {
        assert_eq!(
            code(&app, &by_hand::zeroxpay("POST", "/", text, "")).await,
            "future-timestamp",
            "{text}"
        );
    }
    assert_eq!(code(&app, &by_hand::zeroxpay("POST", "/", "0", "")).await, "stale-timestamp");
}

#[tokio::test]
async fn a_body_that_outlives_the_window_is_refused() {
    for (millis, expected) in
        [(60_999, "ok"), (61_000, "stale-timestamp"), (63_999, "stale-timestamp")]
    {
        let rig = Rig::new(schemes::stasis());
        let (sender, body) = bodies::piped();
        let slow = start(&rig.app(), with_body(&rig.post("{}"), body)).await;
        rig.clock.advance(Duration::from_millis(millis));
        sender.send("{}".into()).unwrap();
        drop(sender);
        let reply = slow.await.unwrap();
        assert_eq!(reply.code(), expected);
        assert_eq!(reply.detail().contains("left the window 3 s before"), millis == 63_999);
    }
}

#[tokio::test]
async fn a_sender_may_choose_its_window_up_to_a_limit() {
    let rig = Rig::new(schemes::binance());
    let asking = |millis: u32| rig.sign("GET", &format!("/order?recvWindow={millis}"), "");
    let (app, plain, wide, too_wide) =
        (rig.app(), rig.sign("GET", "/order", ""), asking(60_000), asking(60_001));
    assert!(send(&app, &too_wide).await.detail().contains("the limit is 60 s"));
    rig.pass_seconds(6);
    assert_eq!(code(&app, &plain).await, "stale-timestamp");
    assert_eq!(
        code(&echo(rig.builder().window(Duration::from_secs(10))), &wide).await,
        "malformed-credentials"
    );
    assert_eq!(code(&app, &wide).await, "ok");
    rig.pass_seconds(54);
    assert_eq!(code(&app, &wide).await, "replayed");
    rig.pass_seconds(1);
    assert!(send(&app, &wide).await.detail().contains("61 s old; the limit is 60 s"));
}

#[tokio::test]
async fn a_deadline_must_lie_ahead_but_not_too_far() {
    let rig = Rig::new(schemes::bitmex());
    let app = rig.app();
    assert_eq!(code(&app, &rig.post_dated(-30, "")).await, "ok");
    assert!(send(&app, &rig.post_dated(-35, "")).await.detail().contains("expired 5 s ago"));
    assert_eq!(code(&app, &rig.post_dated(3571, "")).await, "future-timestamp");

    let narrow = echo(rig.builder().window(std::time::Duration::from_secs(60)));
    assert_eq!(code(&narrow, &rig.post_dated(30, "")).await, "ok");
    assert_eq!(code(&narrow, &rig.post_dated(31, "")).await, "future-timestamp");
    assert_eq!(code(&narrow, &rig.post_dated(-31, "")).await, "stale-timestamp");
}

#[tokio::test]
async fn a_signatures_own_expiry_shortens_the_window() {
    use base64::Engine;
    let rig = Rig::new(schemes::rfc9421());
    let expiring = |path: &str| {
        let input =
            format!("(\"@method\" \"@path\");created={NOW};expires={};keyid=\"app-1\"", NOW + 10);
        let base = format!("\"@method\": GET\n\"@path\": {path}\n\"@signature-params\": {input}");
        let mac = const_hex::decode(by_hand::hmac_sha256(SECRET, base)).unwrap();
        let request =
            with_header(request("GET", path, ""), "signature-input", &format!("s={input}"));
        with_header(
            request,
            "signature",
            &format!("s=:{}:", base64::prelude::BASE64_STANDARD.encode(mac)),
        )
    };
    rig.pass_seconds(10);
    assert_eq!(code(&rig.app(), &expiring("/a")).await, "ok");
    rig.pass_seconds(2);
    assert!(send(&rig.app(), &expiring("/b")).await.detail().contains("expired 2 s ago"));
}

#[tokio::test]
async fn the_restart_fence_refuses_what_an_earlier_process_may_have_seen() {
    let rig = Rig::new(schemes::stasis());
    let app = echo(rig.builder().restart_fence());
    assert_eq!(code(&app, &rig.post_dated(-1, "")).await, "signed-before-start");
    assert_eq!(code(&app, &rig.post("")).await, "ok");
}

#[tokio::test]
async fn a_layer_that_is_built_again_can_keep_the_first_fence() {
    let rig = Rig::new(schemes::stasis());
    let start = waxseal::Clock::now(&rig.clock);
    rig.pass_seconds(10);
    let app = echo(rig.builder().restart_fence_at(start));
    assert_eq!(code(&app, &rig.post_dated(-11, "")).await, "signed-before-start");
    assert_eq!(code(&app, &rig.post_dated(-10, "")).await, "ok");
}

#[tokio::test]
async fn a_wrong_unit_is_reported_only_if_another_unit_gives_a_time_within_a_day() {
    let rig = Rig::new(schemes::zeroxpay());
    for (millis, expected) in
        [(86_399_999, "wrong-timestamp-unit"), (86_400_000, "future-timestamp")]
    {
        let request = by_hand::zeroxpay("POST", "/", &(NOW_MS + millis).to_string(), "");
        assert_eq!(code(&rig.app(), &request).await, expected);
    }
}
