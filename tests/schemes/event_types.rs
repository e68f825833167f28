//! Where a delivery's event type is read from, and whether that is signed.

use axum::body::Bytes;
use axum::routing::post;
use axum::{Json, Router};
use http::Request;
use http::request::Parts;
use waxseal::{CustomCredentials, CustomScheme, Scheme, WithEventType, schemes};

use crate::support::*;

fn own(rest: &str) -> Result<Scheme, waxseal::ConfigError> {
    Scheme::from_toml(&format!(
        r#"version = 1
        name = "acme"
        kind = "webhook"
        algorithm = "hmac-sha256"
        signature = {{ header = "Acme-Signature", encoding = "hex" }}
        {rest}"#
    ))
}

fn type_in(scheme: &Scheme, body: &str) -> Option<String> {
    scheme.event_type(&request("POST", "/hook", body.to_owned()))
}

#[test]
fn xendit_has_two_names_for_the_type() {
    for body in [r#"{"event":"a.b"}"#, r#"{"event_type":"a.b"}"#] {
        assert_eq!(type_in(&schemes::xendit(), body).as_deref(), Some("a.b"));
    }
}

#[test]
fn only_text_or_a_number_at_the_place_is_a_type() {
    let long = format!(r#"{{"type":"a{}"}}"#, "é".repeat(200));
    let cut = format!("a{}", "é".repeat(99));
    for (body, expected) in [
        (r#"{"data":{"type":"card"},"type":"invoice.paid"}"#, Some("invoice.paid")),
        (r#" { "t\u0079pe" : "a\u002eb" }"#, Some("a.b")),
        (r#"{"type":12}"#, Some("12")),
        (&long, Some(&*cut)),
        (r#"{"data":{"type":"card"}}"#, None),
        (r#"{"type":null}"#, None),
        (r#"{"type":true}"#, None),
        (r#"{"type":""}"#, None),
        (r#"{"type":["a"]}"#, None),
        (r#"{"type":"a\r\nb"}"#, None),
        (r#"{"type":"a\u0000"}"#, None),
        (r#"{"type":"a"#, None),
        (r#"{"type":"#, None),
        ("", None),
    ] {
        assert_eq!(type_in(&schemes::stripe(), body).as_deref(), expected, "{body}");
    }
}

#[test]
fn the_first_form_that_is_there_counts() {
    for (body, expected) in [
        (r#"{"type":"event_callback","event":{"type":"app_mention"}}"#, Some("app_mention")),
        (r#"{"type":"app_rate_limited"}"#, Some("app_rate_limited")),
        ("payload=%7B%22type%22%3A+%22block_actions%22%7D", Some("block_actions")),
        ("team_id=T1&command=%2Fdeploy", Some("/deploy")),
        (r#"{"text":"&command=/deploy&"}"#, None),
    ] {
        assert_eq!(type_in(&schemes::slack(), body).as_deref(), expected, "{body}");
    }
}

#[test]
fn a_type_may_be_a_pair_a_field_or_a_status() {
    for (name, body, expected) in [
        ("heroku", r#"{"action":"update","data":{"type":"web"},"resource":"dyno"}"#, "dyno.update"),
        ("bitpay", r#"{"event":{"name":"invoice_confirmed"},"data":{}}"#, "invoice_confirmed"),
        ("bitpay", r#"{"id":"i1","status":"paid"}"#, "paid"),
        ("coinpayments", "ipn_id=1&ipn_type=deposit", "deposit"),
        ("terraform-cloud", r#"{"notifications":[{"trigger":"run:errored"}]}"#, "run:errored"),
    ] {
        let scheme = schemes::by_name(name).unwrap();
        assert_eq!(type_in(&scheme, body).as_deref(), Some(expected), "{name}");
        assert!(scheme.signs_event_type(), "{name}");
    }
}

#[test]
fn several_places_are_joined_and_all_must_be_there() {
    let event = r#"event = { json = "action", query = "on", header = "Acme-Object" }"#;
    let scheme = own(&format!("message = '{{body}}'\n{event}")).unwrap();
    let partial = request("POST", "/hook?on=live", r#"{"action":"paid"}"#);
    assert_eq!(scheme.event_type(&partial), None);
    let whole = with_header(partial, "acme-object", "invoice");
    assert_eq!(scheme.event_type(&whole).unwrap(), "invoice.live.paid");
}

#[test]
fn a_repeated_header_gives_no_type() {
    let mut push = with_header(request("POST", "/", "{}"), "x-github-event", "push");
    assert_eq!(schemes::github().event_type(&push).unwrap(), "push");
    push.headers_mut().append("x-github-event", "delete".parse().unwrap());
    assert_eq!(schemes::github().event_type(&push), None);
}

#[test]
fn a_batch_has_a_type_only_if_its_events_agree() {
    let batch = |codes: [&str; 2]| {
        let items =
            codes.map(|it| serde_json::json!({"NotificationRequestItem": {"eventCode": it}}));
        type_in(&schemes::adyen(), &serde_json::json!({ "notificationItems": items }).to_string())
    };
    assert_eq!(batch(["CAPTURE", "CAPTURE"]).unwrap(), "CAPTURE");
    assert_eq!(batch(["CAPTURE", "REFUND"]), None);
}

#[test]
fn a_type_is_signed_if_every_request_signs_its_place() {
    for (name, is_signed) in [
        ("stripe", true),
        ("slack", true),
        ("0xpay-webhook", true),
        ("adyen", true),
        ("github", false),
        ("shopify", false),
        ("dropbox", false),
    ] {
        assert_eq!(schemes::by_name(name).unwrap().signs_event_type(), is_signed, "{name}");
    }
    let listed = "message = '{all}{body}'\nparts.all.pairs = 'listed:Acme-Headers'";
    let sometimes =
        "message = [{ when.method = 'PUT', text = '{body}' }, { text = '{header:Kind}:{body}' }]";
    for (message, event, is_signed) in [
        ("message = '{header:Kind}:{body}'", "{ header = 'Kind' }", true),
        ("message = '{query}:{body}'", "{ query = 'kind' }", true),
        ("message = '{body}'", "{ query = 'kind' }", false),
        ("message = '{body}'", "[{ json = 'kind' }, { header = 'Kind' }]", false),
        ("message = '{json:id}'\nunsafe = 'unsigned-body'", "{ json = 'kind' }", false),
        (listed, "{ header = 'Kind' }", false),
        (sometimes, "{ header = 'Kind' }", false),
    ] {
        let scheme = own(&format!("{message}\nevent = {event}")).unwrap();
        assert_eq!(scheme.signs_event_type(), is_signed, "{message} {event}");
    }
}

#[test]
fn a_mistake_in_the_table_is_named() {
    for (event, expected) in [
        ("{}", "line 7: say where the type is"),
        ("{ jsno = 'type' }", "did you mean `json`?"),
        ("{ claim = 'type' }", "`claim` needs a [token]"),
    ] {
        let error = own(&format!("message = '{{body}}'\nevent = {event}")).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}

async fn hook(WithEventType(kind, Json(body)): WithEventType<Json<serde_json::Value>>) -> String {
    format!("{kind:?} {}", body["id"])
}

fn as_json(request: Request<Bytes>) -> Request<Bytes> {
    with_header(request, "content-type", "application/json")
}

#[tokio::test]
async fn a_handler_gets_the_type_by_its_own_layers_scheme() {
    // The two schemes have one name.
    let rigs = ["type", "topic"]
        .map(|at| Rig::new(own(&format!("message = '{{body}}'\nevent.json = '{at}'")).unwrap()));
    let apps = rigs
        .each_ref()
        .map(|rig| Router::new().route("/hook", post(hook)).layer(rig.builder().build().unwrap()));
    let delivery = as_json(rigs[0].post(r#"{"id":7,"type":"a","topic":"b"}"#));
    assert_eq!(send(&apps[0], &delivery).await.body, r#"Some("a") 7"#);
    assert_eq!(send(&apps[1], &delivery).await.body, r#"Some("b") 7"#);
    assert_eq!(send(&apps[0], &as_json(rigs[0].post(r#"{"id":8}"#))).await.body, "None 8");
    assert_eq!(send(&apps[0], &as_json(rigs[0].post("{"))).await.status, 400);

    let uncovered = Router::new().route("/hook", post(hook));
    assert_eq!(send(&uncovered, &delivery).await.status, 500);
}

#[tokio::test]
async fn a_delivery_over_axums_usual_limit_still_has_its_type() {
    let rig = Rig::new(schemes::github());
    let app = Router::new().route("/hook", post(hook)).layer(rig.builder().build().unwrap());
    let large = rig.post(format!(r#"{{"id":1,"text":"{}"}}"#, "a".repeat(3 << 20)));
    let large = as_json(with_header(large, "x-github-event", "push"));
    assert_eq!(send(&app, &large).await.body, r#"Some("push") 1"#);
}

#[test]
fn a_scheme_in_rust_can_say_where_the_type_is() {
    struct At(&'static str);

    impl CustomScheme for At {
        fn credentials(&self, _: &Parts, _: &[u8]) -> Result<Option<CustomCredentials>, String> {
            Ok(None)
        }

        fn signature(&self, _: &Parts, _: &[u8], _: &[u8]) -> Result<Vec<u8>, String> {
            Err("This test checks no signature.".into())
        }

        fn event_type_at(&self) -> Option<&str> {
            Some(self.0)
        }
    }

    let scheme = Scheme::custom("acme", At("json:meta.name")).unwrap();
    assert_eq!(type_in(&scheme, r#"{"meta":{"name":"paid"}}"#).unwrap(), "paid");
    assert!(!scheme.signs_event_type());
    assert!(Scheme::custom("acme", At("meta.name")).is_err());
}
