//! Senders whose one key signs for all their customers.

use waxseal::{Allow, Scheme, schemes};

use crate::support::handlers::Handler;
use crate::support::*;

const ZEROS: &str = "00000000-0000-0000-0000-000000000000";

#[tokio::test]
async fn a_message_for_another_customer_is_refused_under_the_vendors_one_key() {
    for (name, param, body) in [
        ("alipay", "app_id", "a=1"),
        ("apple-app-store", "bundle_id", &*sample::body("apple-app-store").1),
        ("aws-sns", "topic_arn", "{}"),
        ("circle", "subscription_id", "{}"),
        ("fireblocks", "workspace_id", "{}"),
        ("fireblocks-legacy", "workspace_id", "{}"),
        ("paypal", "webhook_id", "{}"),
        ("wise", "subscription_id", "{}"),
    ] {
        let ((signing, verifying), scheme) = (sample::keys(name), sample::scheme(name));
        let [ours, theirs] = ["ours", "theirs"].map(|owner| {
            Rig::new(scheme.with_param(param, &format!("arn:aws:sns:eu-west-1:1:{owner}")).unwrap())
        });
        let app = echo(ours.builder().keys(verifying.clone()).allow(Allow::UnsignedBody));
        let refused = if name == "paypal" { "bad-signature" } else { "wrong-scope" };
        assert_eq!(code(&app, &theirs.post_as(&signing, body.to_owned())).await, refused, "{name}");
        assert_eq!(code(&app, &ours.post_as(&signing, body.to_owned())).await, "ok", "{name}");

        let unset = Rig::new(schemes::by_name(name).unwrap()).builder().keys(verifying).build();
        let complaint = unset.unwrap_err();
        assert!(complaint.to_string().contains(&format!("parameter `{param}`")), "{complaint}");
    }
}

#[test]
fn no_public_key_scheme_builds_with_no_receiver_unless_each_receiver_has_its_own_key() {
    let mut built = Vec::new();
    for scheme in schemes::names().map(|name| schemes::by_name(name).unwrap()) {
        let (name, report) = (scheme.name(), scheme.coverage().to_string());
        let has_key_pair = ["rsa", "ecdsa", "ed25519"]
            .iter()
            .any(|it| report.contains(&format!("algorithm: {it}")));
        let builder = Rig::new(scheme.clone()).builder().keys(sample::keys(name).1);
        if scheme.is_webhook() && has_key_pair && builder.build().is_ok() {
            built.push(name.to_owned());
        }
    }
    assert_eq!(
        built,
        ["discord", "sendgrid", "standard-webhooks-ed25519", "telnyx", "wechatpay", "wix"]
    );
}

#[tokio::test]
async fn the_error_gives_the_line_to_add_and_the_opt_in_accepts_any_receiver() {
    for (name, in_rust, in_route) in [
        ("plaid", ".allow(Allow::AnyReceiver)", r#"allow = "any-receiver""#),
        ("binance-pay", ".allow(Allow::AnyReceiver)", r#"allow = "any-receiver""#),
        ("wise", r#".with_param("subscription_id", "#, "params = { subscription_id = "),
        ("fireblocks", r#".with_param("workspace_id", "#, "params = { workspace_id = "),
    ] {
        let (rig, (signing, verifying)) =
            (Rig::new(schemes::by_name(name).unwrap()), sample::keys(name));
        let builder = rig.builder().keys(verifying);
        let error = builder.clone().build().unwrap_err().to_string();
        assert!(error.contains(in_rust) && error.contains(in_route), "{error}");
        let app = echo(builder.allow("any-receiver".parse().unwrap()));
        assert_eq!(code(&app, &rig.post_as(&signing, "{}")).await, "ok", "{name}");
    }
}

#[test]
fn a_file_with_an_advised_parameter_loads_and_needs_its_receiver() {
    let file = schemes::wise().toml().unwrap().replace(r#""receiver""#, r#""advised""#);
    let build = |scheme| Rig::new(scheme).builder().keys(sample::keys("wise").1).build();
    let scheme = Scheme::from_toml(&file).unwrap();
    assert!(build(scheme.with_param("subscription_id", "ours").unwrap()).is_ok());
    assert!(build(scheme).unwrap_err().to_string().contains("parameter `subscription_id`"));
}

#[tokio::test]
async fn a_signed_test_gets_a_success_and_runs_no_handler() {
    for (name, body) in [
        ("wise", r#"{"data":{"amount":0.01},"subscription_id":"ZEROS"}"#),
        ("circle", r#"{"subscriptionId":"ZEROS","notificationType":"transactions.inbound"}"#),
        ("circle", r#"{"subscriptionId":"not-known-yet","notificationType":"webhooks.test"}"#),
    ] {
        let (signing, verifying) = sample::keys(name);
        let (named, handler) = (Rig::new(sample::scheme(name)), Handler::new());
        let test = named.post_as(&signing, body.replace("ZEROS", ZEROS));
        let unnamed = Rig::new(schemes::by_name(name).unwrap()).builder().allow(Allow::AnyReceiver);
        for builder in [named.builder(), named.builder().answer_handshakes(), unnamed] {
            let app = handler.behind(builder.keys(verifying.clone()).build().unwrap());
            let reply = send(&app, &test).await;
            assert_eq!((reply.status, reply.code()), (200, "ok"), "{body}");
            let forged = with_body(&test, [test.body(), &b" "[..]].concat().into());
            assert_eq!(code(&app, &forged).await, "bad-signature", "{body}");
        }
        assert_eq!(handler.started(), 0, "{body}");
    }
}

#[cfg(feature = "sqlite")]
#[tokio::test]
async fn an_inbox_answers_a_signed_test_and_does_not_keep_it() {
    let folder = tempfile::tempdir().unwrap();
    let url = format!("sqlite://{}?mode=rwc", folder.path().join("inbox.db").display());
    let pool = sqlx::SqlitePool::connect(&url).await.unwrap();
    let inbox = waxseal::inbox::Inbox::open(pool).await.unwrap();
    let (rig, (signing, verifying)) = (Rig::new(sample::scheme("wise")), sample::keys("wise"));
    let receiver = inbox.endpoint("wise").receiver(rig.builder().keys(verifying)).unwrap();
    let app = axum::Router::new().fallback_service(receiver);
    for (subscription, kept) in [(ZEROS, 0), ("sub-1", 1)] {
        let delivery = rig.post_as(&signing, format!(r#"{{"subscription_id":"{subscription}"}}"#));
        assert_eq!(send(&app, &delivery).await.status, 200);
        assert_eq!(inbox.list(&Default::default()).await.unwrap().len(), kept);
    }
}

#[test]
fn a_test_that_could_carry_a_real_event_past_the_rules_is_refused() {
    for (scheme, more) in [(schemes::wise(), "signed = false"), (schemes::adyen(), "")] {
        let test = "[[handshake]]\nwhen = { json = 'test' }\ntest = true";
        let file = format!("{}\n{test}\n{more}", scheme.toml().unwrap());
        let error = Scheme::from_toml(&file).unwrap_err().to_string();
        assert!(error.contains("a `test` must be signed"), "{error}");
    }
}
