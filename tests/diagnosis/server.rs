//! Diagnosis on a running server.

use std::time::Duration;

use waxseal::Rate;

use crate::sender::Sender;
use crate::support::logs::Logs;
use crate::support::*;

/// Paused time moves on only once every task, blocking ones too, has finished.
async fn finish_background_work() {
    tokio::time::sleep(Duration::from_secs(1)).await;
}

#[tokio::test(start_paused = true)]
async fn diagnosis_is_off_by_default_and_when_on_is_rate_limited_and_only_logged() {
    let (mut sender, logs) = (Sender::honest("stripe"), Logs::capture());
    sender.key.push(b'\n');
    let diagnosed = || logs.text().matches("secret-whitespace").count();
    let plain = send(&echo(sender.verifier()), &sender.request()).await;
    finish_background_work().await;
    assert_eq!(diagnosed(), 0);

    let app = echo(sender.verifier().log_diagnoses(Rate::per_hour(2)));
    for _ in 0..5 {
        assert_eq!(code(&app, &request("GET", "/scanner", "")).await, "missing-credentials");
        let reply = send(&app, &sender.request()).await;
        assert_eq!((reply.status, &reply.headers, &reply.body), (401, &plain.headers, &plain.body));
    }
    assert_eq!(diagnosed(), 0, "a response waited for its diagnosis");
    finish_background_work().await;
    assert_eq!(diagnosed(), 2);
    assert!(
        !logs.text().contains(SECRET)
            && !logs.text().contains(&Sender::honest("stripe").signature())
    );
}

#[tokio::test(start_paused = true)]
async fn a_request_that_was_refused_before_its_body_was_read_is_diagnosed_too() {
    let (mut sender, logs) = (Sender::honest("github"), Logs::capture());
    sender.encode = crate::sender::base64;
    let app = echo(sender.verifier().log_diagnoses(Rate::per_hour(1)));
    assert_eq!(code(&app, &sender.request()).await, "malformed-credentials");
    finish_background_work().await;
    assert!(logs.text().contains("encoded in base64"), "{}", logs.text());
}

#[tokio::test(start_paused = true)]
async fn another_schemes_request_is_diagnosed_unless_it_is_served_as_unsigned() {
    let (mut sender, logs) = (Sender::honest("github"), Logs::capture());
    sender.verified_as = "hashdit";
    let (builder, request) = (
        sender.verifier().log_diagnoses(Rate::per_hour(1)),
        from_peer(sender.request(), "192.0.2.1"),
    );
    for (builder, is_logged) in
        [(builder.clone().allow_unsigned(Rate::per_hour(1)), false), (builder, true)]
    {
        send(&echo(builder), &request).await;
        finish_background_work().await;
        assert_eq!(logs.text().contains("other-scheme"), is_logged);
    }
}
