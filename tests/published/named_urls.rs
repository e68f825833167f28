//! Certificates at a URL that the request names.

use http::StatusCode;
use serde_json::json;
use waxseal::{Allow, PublishedKeys, schemes};

use crate::mock::Publisher;
use crate::support::pki::{self, Subject};
use crate::support::*;

const CERTS: &str = "https://api.paypal.com/v1/notifications/certs";

fn certificate(name: &str) -> String {
    Subject::named(name).issue(pki::rsa(), None).pem()
}

fn paypal() -> (Rig, Publisher) {
    (
        Rig::new(sample::scheme("paypal")),
        Publisher::new(certificate("messageverificationcerts.paypal.com")),
    )
}

fn delivery(rig: &Rig, url: &str) -> http::Request<axum::body::Bytes> {
    let event = format!(r#"{{"id":"WH-{}"}}"#, fastrand::u64(..));
    with_header(rig.post_as(&pki::private(&pki::rsa()).into(), event), "paypal-cert-url", url)
}

#[tokio::test]
async fn a_url_is_fetched_only_if_it_fits_the_schemes_rule() {
    let (rig, publisher) = paypal();
    let app = echo(rig.builder().keys(publisher.keys()));
    for url in [
        "http://api.paypal.com/v1/notifications/certs/CERT-1",
        "https://api.paypal.com.other.example/v1/notifications/certs/CERT-1",
        "https://api.paypal.com@other.example/v1/notifications/certs/CERT-1",
        "https://www.paypal.com/v1/notifications/certs/CERT-1",
        &format!("{CERTS}/CERT-1/../../../redirect"),
        &format!("{CERTS}/CERT-%2e%2e"),
        &format!("{CERTS}/CERT-1?to=other.example"),
        &format!("{CERTS}/CERT-{}", "1".repeat(600)),
    ] {
        assert_eq!(code(&app, &delivery(&rig, url)).await, "untrusted-certificate", "{url}");
    }
    let url = format!("{CERTS}/CERT-360caa42-fca2a594");
    for _ in 0..3 {
        assert_eq!(code(&app, &delivery(&rig, &url)).await, "ok");
    }
    assert_eq!(publisher.urls(), [url]);
    publisher.set(certificate("www.paypal.com"));
    assert_eq!(
        code(&app, &delivery(&rig, &format!("{CERTS}/CERT-2"))).await,
        "untrusted-certificate"
    );
}

#[tokio::test]
async fn made_up_urls_are_fetched_at_a_bounded_rate_and_keep_no_sender_out() {
    let (rig, publisher) = paypal();
    let app = echo(rig.builder().keys(publisher.keys()));
    let from = |peer, name: &str| from_peer(delivery(&rig, &format!("{CERTS}/CERT-{name}")), peer);
    assert_eq!(code(&app, &from("192.0.2.1", "known")).await, "ok");
    publisher.set(StatusCode::NOT_FOUND);
    let mut codes = Vec::new();
    for number in 0..30 {
        codes.push(code(&app, &from("192.0.2.9", &number.to_string())).await);
    }
    codes.dedup();
    assert_eq!((codes, publisher.urls().len()), (vec!["bad-signature", "key-lookup-failed"], 11));
    publisher.set(certificate("messageverificationcerts.paypal.com"));
    assert_eq!(code(&app, &from("192.0.2.9", "known")).await, "ok");
    assert_eq!(code(&app, &from("192.0.2.1", "new")).await, "ok");
}

#[tokio::test]
async fn the_real_client_connects_to_no_private_address_that_a_request_names() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    for host in ["localhost", "127.0.0.1"] {
        let origin = format!("https://{host}:{}", listener.local_addr().unwrap().port());
        let rig = Rig::new(schemes::web_bot_auth(&origin).unwrap());
        let signed = rig.post_as(&pki::private(&pki::ed25519()).into(), "");
        let reply = send(&echo(rig.builder().keys(PublishedKeys::new())), &signed).await;
        assert!(
            reply.status == 503 && reply.cause().contains("is not a public address"),
            "{reply:?}"
        );
    }
    assert_eq!(listener.accept().unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
}

#[tokio::test]
async fn a_subscription_is_confirmed_only_for_the_configured_topic() {
    let (rig, publisher) =
        (Rig::new(sample::scheme("aws-sns")), Publisher::new(certificate("sns")));
    let builder = rig.builder().allow(Allow::UnsignedBody).answer_handshakes();
    let (app, key) =
        (echo(builder.clone().keys(publisher.keys())), pki::private(&pki::rsa()).into());
    let body = json!({"Type": "SubscriptionConfirmation", "Token": "a&b", "SubscribeURL": "https://other.example/"});
    let theirs = Rig::new(schemes::aws_sns("arn:aws:sns:eu-west-1:9:theirs").unwrap());
    assert_eq!(code(&app, &theirs.post_as(&key, body.to_string())).await, "wrong-scope");
    assert!(publisher.urls().is_empty());

    let ours = rig.post_as(&key, body.to_string());
    let forged = String::from_utf8_lossy(ours.body()).replace("a&b", "forged");
    assert_eq!(code(&app, &with_body(&ours, forged.into())).await, "bad-signature");
    publisher.set(StatusCode::SERVICE_UNAVAILABLE);
    assert_eq!(send(&app, &ours).await.status, 503);
    publisher.set("<ConfirmSubscriptionResponse/>");
    let reply = send(&app, &ours).await;
    assert!(reply.status == 200 && reply.verified.is_none());
    let (host, topic) = ("https://sns.eu-west-1.amazonaws.com", sample::TOPIC.replace(':', "%3A"));
    let confirm = format!("{host}/?Action=ConfirmSubscription&TopicArn={topic}&Token=a%26b");
    assert_eq!(
        publisher.urls(),
        [format!("{host}/SimpleNotificationService-example.pem"), confirm.clone(), confirm]
    );

    let fetches_nothing = echo(builder.keys(secret(&certificate("sns"))));
    assert!(send(&fetches_nothing, &ours).await.verified.is_some());
}
