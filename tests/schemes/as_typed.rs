//! Names, secrets and scheme files as people type or paste them.

use waxseal::{Scheme, Secret, VerifyLayer, schemes};

use crate::format::ACME;
use crate::support::*;

#[test]
fn a_senders_name_leads_to_its_scheme() {
    for (typed, name) in [
        ("clerk", "svix"),
        ("Resend", "svix"),
        ("openai", "standard-webhooks"),
        ("incident.io", "svix"),
        ("facebook", "meta"),
        ("WhatsApp", "meta"),
        ("GitHub", "github"),
        ("Lemon Squeezy", "lemonsqueezy"),
        ("standard_webhooks", "standard-webhooks"),
        ("RFC 9421", "rfc9421"),
    ] {
        assert_eq!(schemes::by_name(typed).unwrap().name(), name);
    }
    assert!(schemes::by_name("supabse").unwrap_err().to_string().contains("`supabase`"));
}

#[tokio::test]
async fn a_secret_verifies_as_a_dashboard_or_a_settings_file_shows_it() {
    for (scheme, pasted) in [
        (schemes::standard_webhooks(), "v1,whsec_@"),
        (schemes::standard_webhooks(), "\"v1,whsec_@\""),
        (schemes::svix(), "'whsec_@'"),
        (schemes::adyen_header(), "\"@\""),
        (schemes::stripe(), "\"@\""),
        (schemes::github(), "“@”"),
        (schemes::gitlab(), "'@'"),
    ] {
        let rig = Rig::new(scheme);
        let app = echo(rig.builder().keys(secret(&pasted.replace('@', SECRET))));
        assert_eq!(code(&app, &rig.post("{}")).await, "ok", "{pasted}");
    }
}

#[tokio::test]
async fn a_secret_whose_quotes_are_part_of_it_still_verifies() {
    let (rig, quoted) = (Rig::new(schemes::github()), secret("\"in quotes\""));
    let signature = format!("sha256={}", by_hand::hmac_sha256("\"in quotes\"", "{}"));
    let delivery = with_header(request("POST", "/", "{}"), "x-hub-signature-256", &signature);
    assert_eq!(code(&echo(rig.builder().keys(quoted)), &delivery).await, "ok");
}

#[test]
fn a_secret_that_cannot_be_read_has_its_cause_named_and_is_not_shown() {
    for (scheme, pasted, cause) in [
        (schemes::svix(), "v1,whsec_c2VjcmV0|v1,whsec_c2VjcmV0", "several secrets"),
        (schemes::svix(), "whsec_c2VjcmV0\"", "stray quote"),
        (schemes::svix(), "whsec_c2VjcmV0 c2VjcmV0", "white space"),
        (schemes::svix(), r"whsec_c2VjcmV0\n", r"`\n`"),
        (
            schemes::github(),
            r#""-----BEGIN PUBLIC KEY-----\nc2VjcmV0\n-----END PUBLIC KEY-----""#,
            "PEM",
        ),
        (schemes::github(), "\"\"", "empty"),
    ] {
        let layer =
            Secret::new(pasted).and_then(|key| VerifyLayer::builder(scheme).keys(key).build());
        let error = layer.unwrap_err().to_string();
        assert!(error.contains(cause) && !error.contains("c2Vj"), "{error}");
    }
}

#[cfg(feature = "public-key")]
#[tokio::test]
async fn a_public_key_that_its_vendor_shows_bare_may_be_given_as_pem() {
    let rows = rows::read("tests/schemes/other_forms.jsonl");
    let mut row = rows.into_iter().find(|row| row.text("scheme") == "sendgrid").unwrap();
    let bare = row.text("secret").to_owned();
    row.0["secret"] =
        format!(r"-----BEGIN PUBLIC KEY-----\n{bare}\n-----END PUBLIC KEY-----\n").into();
    assert_eq!(row.fault().await, None);
}

fn report(sender: &str) -> Result<String, String> {
    let scheme = Scheme::from_toml(&format!("{ACME}[sender]\n{sender}"));
    scheme.map(|scheme| scheme.coverage().to_string()).map_err(|error| error.to_string())
}

#[test]
fn usual_spellings_of_numbers_lengths_and_sizes_are_read() {
    for (field, line) in [
        ("timeout = '30 seconds'", "timeout: 30 s"),
        ("timeout = '5m'", "timeout: 5 min"),
        ("timeout = '2 Minutes'", "timeout: 2 min"),
        ("timeout = '1.5h'", "timeout: 90 min"),
        ("timeout = '1h 30min'", "timeout: 90 min"),
        ("timeout = 'PT10S'", "timeout: 10 s"),
        ("retries_for = '1 week'", "retries: for up to 7 d"),
        ("max_body = '2MB'", "largest body: 2 MB"),
        ("max_body = '1.5 mib'", "largest body: 1536 KiB"),
        ("max_body = '2 megabytes'", "largest body: 2 MB"),
        ("max_body = '2,000,000'", "largest body: 2 MB"),
        ("max_body = '2047.5'", "largest body: 2 KiB"),
        ("max_body = 4096", "largest body: 4 KiB"),
        ("max_batch = '100'", "largest batch: 100 events"),
        ("keeps_timestamp = 'false'", "timestamp of a retry: a new one"),
        ("retries = []\nunconfirmed = 'retries'", "retries: never (unconfirmed)"),
        ("retries = ['1s', '1s']\nretries_for = '9d'", "after 2 × 1 s, and on for up to 9 d"),
    ] {
        assert!(report(field).unwrap().contains(&format!("{line}\n")), "{field}");
    }
}

#[test]
fn facts_that_cannot_be_true_are_refused_with_their_line() {
    for (field, cause) in [
        ("timeout = 30", "like \"300s\""),
        ("timeout = '1 month'", "like \"300s\""),
        ("timeout = '1M'", "like \"300s\""),
        ("timeout = '-5s'", "like \"300s\""),
        ("max_body = '1,5 MB'", "like \"25MiB\""),
        ("max_body = '2 TB'", "like \"25MiB\""),
        ("retries = ['300d', '300d']", "over a year"),
        ("retries_for = '1h'\nretries = '2h'", "shorter than the waits"),
        ("keeps_timestamp = true", "`retries` or `retries_for`"),
        ("unconfirmed = 'timeout'", "unknown fact"),
        ("success = { status = 204, body = 'ok' }", "cannot have a `body`"),
    ] {
        let error = report(field).unwrap_err();
        assert!(error.contains("line 15") && error.contains(cause), "{error}");
    }
}

#[test]
fn an_id_that_could_take_two_events_for_one_or_let_a_replay_in_is_refused() {
    for (fields, message, cause) in [
        ("delivery_variant = 'v'", "{body}", "needs `delivery_id`"),
        ("delivery_id = 'id'\ndelivery_variant_before = 'd'", "{body}", "needs `delivery_variant`"),
        (
            "delivery_id = 'id'\ndelivery_variant = 'v'\ndelivery_variant_before = 'd'",
            "{body | sorted-json}",
            "with no filter",
        ),
        ("delivery_id = 'id'\ndelivery_variant = '*.v'", "{body}", "cannot have a `*`"),
        ("delivery_id = 'id'\ndelivery_attempt = 'n'", "{body | sorted-json}", "no filter"),
    ] {
        let file = format!("{fields}\n{}", ACME.replace("{body}", message));
        assert!(Scheme::from_toml(&file).unwrap_err().to_string().contains(cause), "{fields}");
    }
}

#[test]
fn a_file_in_a_markdown_fence_is_read_and_its_lines_keep_their_numbers() {
    let fenced = |file: &str| Scheme::from_toml(&format!("\n```toml\r\n{file}```\n"));
    let scheme = fenced(&ACME.replace("version = 1", "version = \"1\"")).unwrap();
    assert!(!scheme.toml().unwrap().contains('`'));
    assert!(fenced(&ACME.replace("webhook", "hook")).unwrap_err().to_string().contains("line 5"));
    let in_prose = Scheme::from_toml(&format!("Here it is:\n```\n{ACME}```"));
    assert!(in_prose.unwrap_err().to_string().contains("Markdown"));
}
