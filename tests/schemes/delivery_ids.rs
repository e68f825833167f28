//! Which deliveries count as the same one.

use waxseal::{Allow, schemes};

use crate::events::mail;
use crate::support::handlers::Handler;
use crate::support::*;

#[tokio::test]
async fn deliveries_that_share_an_id_and_differ_in_a_variant_are_each_handled_once() {
    let stripe = [
        r#"{"id":"evt_1","api_version":"A"}"#,
        r#"{"id":"evt_1","api_version":"B"}"#,
        r#"{"id":"evt_1","api_version":"A","account":"acct_1"}"#,
        r#"{"id":"evt_1","account":"A"}"#,
        r#"{"id":"evt_1","api_version":null}"#,
        r#"{"id":"evt_1","account":"acct_2","api_version":"A","data":{"account":"acct_1"}}"#,
        r#"{"id":"evt_1","api_version":"A","account":"acct_3","data":{"account":"acct_1"}}"#,
        r#"{"id":"evt_1","data":{"api_version":"A"},"api_version":"C","account":"acct_1"}"#,
        r#"{"id":"evt_1","data":{"api_version":"A"},"api_version":"C","account":"acct_2"}"#,
    ];
    let slack = [r#"{"event_id":"E","api_app_id":"A1"}"#, r#"{"event_id":"E","api_app_id":"A2"}"#];
    for (scheme, bodies) in [(schemes::stripe(), &stripe[..]), (schemes::slack(), &slack)] {
        let rig = Rig::new(scheme);
        let app = rig.app();
        for answer in ["ok", "duplicate-delivery"] {
            for body in bodies {
                assert_eq!(code(&app, &rig.post(*body)).await, answer, "{body}");
            }
            rig.pass_seconds(3600);
        }
    }
}

#[tokio::test]
async fn a_duplicate_gets_the_answer_that_its_sender_wants() {
    let rig = Rig::new(schemes::adyen_header());
    let (app, delivery) = (echo(rig.builder().drop_equal_events()), rig.post("{}"));
    send(&app, &delivery).await;
    let reply = send(&app, &delivery).await;
    assert_eq!(
        (reply.status, reply.code(), &*reply.body),
        (200, "duplicate-delivery", &b"[accepted]"[..])
    );
}

#[tokio::test]
async fn a_token_is_bound_to_its_parts_under_any_boundary() {
    let (rig, handler) = (Rig::new(schemes::mailgun()), Handler::new());
    let app = handler.behind(rig.builder().allow(Allow::UnsignedBody).build().unwrap());
    let first = rig.signer(key()).sign(mail("first-try", "Pay Ann")).unwrap();
    assert_eq!(code(&app, &with_header(first.clone(), "do", "fail")).await, "handler-error");

    let body = str::from_utf8(first.body()).unwrap().replace("first-try", "again");
    let forged = with_body(&mail("again", ""), body.replace("Ann", "Eve").into());
    assert_eq!(code(&app, &forged).await, "replayed");
    assert_eq!(code(&app, &with_body(&mail("again", ""), body.into())).await, "ok");
    assert_eq!(code(&app, &first).await, "duplicate-delivery");
}

#[tokio::test]
async fn a_damaged_multipart_body_is_refused_with_its_cause() {
    let rig = Rig::new(schemes::mailgun());
    let app = echo(rig.builder().allow(Allow::UnsignedBody));
    let signed = rig.signer(key()).sign(mail("b", "")).unwrap();
    let many = ["--b\r\n\r\n\r\n".repeat(1000).as_bytes(), signed.body()].concat();
    assert!(
        send(&app, &with_body(&signed, many.into())).await.detail().contains("over 1000 parts")
    );
    let no_boundary = with_header(signed.clone(), "content-type", "multipart/form-data");
    assert!(send(&app, &no_boundary).await.detail().contains("needs a boundary"));
    for length in 0..signed.body().len() {
        let reply = send(&app, &with_body(&signed, signed.body().slice(..length))).await;
        assert!(reply.status < 500, "{length}: {reply:?}");
    }
}

#[tokio::test]
async fn an_outgoing_webhook_keeps_the_id_that_it_was_given_before_its_retries() {
    let rig = Rig::new(schemes::standard_webhooks());
    let (app, signer) = (rig.app(), rig.signer(key()));
    let event = with_header(request("POST", "/hook", "{}"), "webhook-id", "order-7-paid");
    for answer in ["ok", "duplicate-delivery"] {
        assert_eq!(code(&app, &signer.sign(event.clone()).unwrap()).await, answer);
        rig.pass_seconds(3600);
    }
}
