//! Retries and second events that have the same body, or nearly so.

use axum::body::Bytes;
use http::Request;
use waxseal::{Allow, Scheme, schemes};

use crate::events::Fate::{Duplicate, Flagged, New};
use crate::events::{fate, mail};
use crate::support::*;

#[tokio::test]
async fn one_shopify_body_runs_once_for_each_topic() {
    let rig = Rig::new(schemes::shopify());
    let app = rig.app();
    for (topic, id, first) in [("orders/create", "a", New), ("orders/paid", "b", Flagged)] {
        let delivery = with_header(rig.post(r#"{"id":1}"#), "x-shopify-topic", topic);
        let delivery = with_header(delivery, "x-shopify-webhook-id", id);
        for expected in [first, Duplicate, Duplicate] {
            assert_eq!(fate(&app, &delivery).await, expected, "{topic}");
            rig.pass_seconds(600);
        }
    }
}

#[tokio::test]
async fn a_razorpay_payment_is_credited_once_under_any_id_header() {
    let rig = Rig::new(schemes::razorpay());
    let app = rig.app();
    for (id, expected) in [("a", New), ("a", Duplicate), ("changed", Duplicate)] {
        let payment = rig.post(r#"{"event":"payment.captured","created_at":1}"#);
        assert_eq!(fate(&app, &with_header(payment, "x-razorpay-event-id", id)).await, expected);
    }
}

#[tokio::test]
async fn a_paystack_charge_runs_once_and_an_equal_refund_arrives() {
    let rig = Rig::new(schemes::paystack());
    let app = rig.app();
    for (body, copy) in [
        (r#"{"event":"charge.success","data":{"reference":"r"}}"#, Duplicate),
        (r#"{"event":"refund.pending","data":{"refund_reference":null,"amount":5}}"#, Flagged),
    ] {
        assert_eq!(
            [fate(&app, &rig.post(body)).await, fate(&app, &rig.post(body)).await],
            [New, copy]
        );
    }
}

#[cfg(feature = "public-key")]
#[tokio::test]
async fn a_retry_that_is_signed_afresh_is_known() {
    for (name, target, body, copy) in [
        ("paypal", "/", r#"{"id":"WH-1"}"#, Duplicate),
        ("linear", "/", r#"{"createdAt":"2023-11-14T22:13:20.001Z"}"#, Duplicate),
        ("wise", "/", r##"{"data":{"occurred_at":"1"},"sent_at":"#"}"##, Duplicate),
        ("plaid", "/", r#"{"item_id":"1"}"#, Flagged),
        ("mercadopago", "/?data.id=1", r#"{"id":7,"data":{"id":"1"}}"#, Flagged),
        ("vonage-sms", "/?messageId=1&status=delivered&nonce=#", "", Duplicate),
    ] {
        let sample = sample::Sample::of(sample::scheme(name));
        let (app, signer) = (sample.app(), sample.rig.signer(sample.signing_key.clone()));
        let mut sent = Vec::new();
        for (attempt, expected) in [("1", New), ("2", copy), ("3", copy)] {
            let method = if body.is_empty() { "GET" } else { "POST" };
            let unsigned =
                request(method, &target.replace('#', attempt), body.replace('#', attempt));
            let signed = signer.sign(with_header(unsigned, "x-request-id", attempt)).unwrap();
            assert_eq!(fate(&app, &signed).await, expected, "{name} {attempt}");
            sent.push(signed);
            sample.rig.pass_seconds(900);
        }
        if name == "paypal" {
            let id = |at: usize| header(&sent[at], "paypal-transmission-id");
            assert_ne!(id(0), id(1));
        }
    }
}

#[cfg(feature = "public-key")]
#[tokio::test]
async fn two_equal_plaid_bodies_in_one_second_both_arrive() {
    let sample = sample::Sample::of(schemes::plaid());
    let app = sample.app();
    for expected in [New, Flagged] {
        let update = sample.rig.post_as(&sample.signing_key, r#"{"item_id":"1"}"#);
        assert_eq!(fate(&app, &update).await, expected);
    }
}

#[tokio::test]
async fn two_states_of_a_midtrans_order_under_one_signature_each_run_once() {
    let rig = Rig::new(schemes::midtrans());
    let app = echo(rig.builder().allow(Allow::UnsignedBody));
    for (status, first) in [("capture", New), ("settlement", Flagged)] {
        let signed = r#""order_id":"1","status_code":"200","gross_amount":"5.00""#;
        let delivery = rig.post(format!(r#"{{{signed},"transaction_status":"{status}"}}"#));
        let fates = [fate(&app, &delivery).await, fate(&app, &delivery).await];
        assert_eq!(fates, [first, Duplicate], "{status}");
    }
}

#[tokio::test]
async fn a_mercado_pago_signature_does_not_come_back_with_another_body() {
    let rig = Rig::new(schemes::mercadopago());
    let app = echo(rig.builder().allow(Allow::UnsignedBody).allow(Allow::UnsignedQuery));
    let delivery = rig.sign("POST", "/?data.id=1", r#"{"id":7}"#);
    assert_eq!(fate(&app, &delivery).await, New);
    assert_eq!(code(&app, &with_body(&delivery, r#"{"id":8}"#.into())).await, "replayed");
}

#[tokio::test]
async fn a_token_for_no_body_does_not_come_back_with_another_query() {
    let rig = Rig::new(schemes::vonage());
    let app = echo(rig.builder().allow(Allow::UnsignedQuery));
    let delivery = rig.sign("POST", "/?status=failed", "");
    assert_eq!([fate(&app, &delivery).await, fate(&app, &delivery).await], [New, Duplicate]);
    for target in ["/", "/?", "/?status=delivered"] {
        assert_eq!(code(&app, &with_target(delivery.clone(), target)).await, "replayed");
    }
}

#[tokio::test]
async fn a_signature_of_the_other_message_does_not_come_back_in_another_spelling() {
    let file = "version = 1\nname = 'acme'\nkind = 'api'\nalgorithm = 'hmac-sha256'\n\
        message = \"{timestamp}\\n{method}\\n{path}\\n{query}\\n{body}\"\n\
        other_message = \"{timestamp}\\n{method}\\n{path}\\n{sorted}\\n{body}\"\n\
        parts.sorted.pairs = 'query'\ntimestamp = { header = 'T', unit = 's' }\n\
        signature = { header = 'S', entry = 'v1', encoding = 'hex' }";
    let rig = Rig::new(Scheme::from_toml(file).unwrap());
    let (app, first) = (rig.app(), rig.sign("POST", "/?a=1&b=2", ""));
    assert_eq!(code(&app, &first).await, "ok");
    assert_eq!(code(&app, &with_target(first, "/?b=2&a=1")).await, "replayed");
}

#[tokio::test]
async fn a_basic_sender_is_asked_for_its_credentials_in_its_own_words() {
    for (scheme, word) in
        [(schemes::postmark(), "Basic realm"), (schemes::bearer(), "Bearer realm")]
    {
        let reply = send(&Rig::new(scheme).app(), &request("POST", "/", "{}")).await;
        assert!(reply.header("www-authenticate").starts_with(word), "{word}");
    }
}

#[tokio::test]
async fn a_form_with_new_credentials_and_a_new_boundary_is_the_same_mail() {
    let rig = Rig::new(schemes::mailgun());
    let app = echo(rig.builder().allow(Allow::UnsignedBody));
    let form = |text: &str| {
        let form = request("POST", "/hook", format!("body-plain={text}"));
        with_header(form, "content-type", "application/x-www-form-urlencoded")
    };
    let tries: [(Request<Bytes>, _); 6] = [
        (mail("first", "Ann"), New),
        (mail("again", "Ann"), Duplicate),
        (mail("again", "Bob"), New),
        (form("Ann"), New),
        (form("Ann"), Duplicate),
        (form("Bob"), New),
    ];
    for (mail, expected) in tries {
        assert_eq!(fate(&app, &rig.signer(key()).sign(mail).unwrap()).await, expected);
        rig.pass_seconds(300);
    }
}

#[tokio::test]
async fn a_file_that_says_nothing_of_equal_bodies_drops_only_a_copy_with_the_same_timestamp() {
    let rig = Rig::new(Scheme::from_toml(crate::format::ACME).unwrap());
    let app = rig.app();
    for (seconds, expected) in [(0, New), (0, Duplicate), (1, Flagged), (0, Duplicate)] {
        rig.pass_seconds(seconds);
        assert_eq!(fate(&app, &rig.post("{}")).await, expected);
    }
}
