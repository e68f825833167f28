//! The parts of the format that compose: decoded credentials, derived keys, paths and second messages.

use hmac::{Hmac, KeyInit, Mac};
use waxseal::{ConfigError, Scheme, schemes};

use super::events::{Fate, fate};
use crate::support::*;

fn api(rest: &str) -> Result<Scheme, ConfigError> {
    Scheme::from_toml(&format!(
        "version = 1\nname = 'acme'\nkind = 'api'\nalgorithm = 'hmac-sha256'\n{rest}"
    ))
}

fn mac(key: impl AsRef<[u8]>, message: impl AsRef<[u8]>) -> Vec<u8> {
    let mac = Hmac::<sha2::Sha256>::new_from_slice(key.as_ref()).unwrap().chain_update(message);
    mac.finalize().into_bytes().to_vec()
}

fn base64(text: &str) -> String {
    base64::Engine::encode(&base64::prelude::BASE64_STANDARD, text)
}

const SIGNATURE: &str = "signature = { header = 'Sig', encoding = 'hex' }";
const TIME: &str = "timestamp = { header = 'Time', unit = 's' }";

#[tokio::test]
async fn a_header_is_decoded_before_it_is_split() {
    let place = "header = 'Authorization', prefix = 'Acme ', decode = 'base64', separator = '&'";
    let rig = Rig::new(
        api(&format!(
            "message = '{{timestamp}}:{{body}}'
        signature = {{ {place}, entry = 'sig', encoding = 'hex' }}
        timestamp = {{ {place}, entry = 'at', unit = 's' }}"
        ))
        .unwrap(),
    );
    let signature = const_hex::encode(mac(SECRET, format!("{NOW}:hi")));
    let value = format!("Acme {}", base64(&format!("at={NOW}&sig={signature}")));
    assert_eq!(header(&rig.post("hi"), "authorization"), value);
    let app = rig.app();
    for (value, expected) in [
        ("Acme *", "malformed-credentials"),
        ("Acme /w==", "malformed-credentials"),
        (&value, "ok"),
    ] {
        let sent = with_header(request("POST", "/", "hi"), "authorization", value);
        assert_eq!(code(&app, &sent).await, expected, "{value}");
    }
}

#[tokio::test]
async fn a_timestamp_that_only_the_key_holds_is_signed_and_tells_requests_apart() {
    let secret = "secret.steps = [{ text = 'v1/{timestamp}', encoding = 'hex' }]";
    let rig =
        Rig::new(api(&format!("message = '{{body}}'\n{SIGNATURE}\n{TIME}\n{secret}")).unwrap());
    let (app, first) = (rig.app(), rig.post("hi"));
    let key = const_hex::encode(mac(SECRET, format!("v1/{NOW}")));
    assert_eq!(header(&first, "sig"), const_hex::encode(mac(key, "hi")));
    assert_eq!([code(&app, &first).await, code(&app, &first).await], ["ok", "replayed"]);
    let later = with_header(first, "time", &(NOW + 1).to_string());
    assert_eq!(code(&app, &later).await, "bad-signature");
    assert_eq!(code(&app, &rig.post_dated(1, "hi")).await, "ok");
}

#[tokio::test]
async fn a_derived_key_is_never_used_with_another_kind_of_algorithm() {
    let scheme =
        api(&format!("message = '{{body}}'\n{SIGNATURE}\nsecret.key = 'a{{secret}}'")).unwrap();
    assert!(scheme.with_param("alg", "sha256").is_err());
    let plain = key().with_algorithm("sha256".parse().unwrap());
    let digest = const_hex::encode(<sha2::Sha256 as sha2::Digest>::digest("hi"));
    let forged = with_header(request("POST", "/", "hi"), "sig", &digest);
    if let Ok(layer) = Rig::new(scheme).builder().keys(plain).build() {
        let app = axum::Router::new().fallback(async || "ok").layer(layer);
        assert_ne!(code(&app, &forged).await, "ok");
    }
}

#[test]
fn a_handshake_cannot_hand_out_a_derived_key() {
    for filter in ["hmac", "hmac('label')"] {
        let file = format!(
            "version = 1\nname = 'acme'\nkind = 'webhook'\nalgorithm = 'hmac-sha256'
            message = '{{timestamp}}.{{body}}'\n{SIGNATURE}\n{TIME}
            handshake.when = {{ method = 'GET' }}
            handshake.signed = false
            handshake.challenge = {{ query = 'c', characters = '0-9a-f-' }}
            handshake.reply = \"{{query:c | {filter} | hex}}\""
        );
        Scheme::from_toml(&file).unwrap();
        let derived = Scheme::from_toml(&format!("{file}\nsecret.steps = '{{timestamp | date}}'"));
        let error = derived.unwrap_err().to_string();
        assert!(error.contains("could be a derived key"), "{error}");
    }
}

#[test]
fn a_signed_handshake_signs_no_text_that_a_replay_can_choose() {
    for (message, text, is_safe) in [
        ("{body}", "header:C", false),
        ("{body}", "query:c", false),
        ("{body}", "query", false),
        ("{body}", "part", false),
        ("{body}", "json:c", true),
        ("{header:C}:{body}", "part", true),
    ] {
        let result = Scheme::from_toml(&format!(
            "version = 1\nname = 'acme'\nkind = 'webhook'\nalgorithm = 'hmac-sha256'
            message = '{message}'\n{SIGNATURE}\n{}
            handshake = {{ when.header = 'C', reply = '{{{text} | hmac | hex}}' }}",
            if text == "part" { "parts.part = 'a{header:C}'" } else { "" }
        ));
        match result {
            Ok(_) => assert!(is_safe, "{text}"),
            Err(error) => {
                assert!(!is_safe && error.to_string().contains("sign any text"), "{error}")
            }
        }
    }
}

#[test]
fn pairs_can_be_sorted_as_they_are_encoded() {
    let all = "{ pairs = 'query', each = '{name | encode}={value | encode}', sort = 'encoded' }";
    let file = format!("message = '{{all}}:{{body}}'\nparts.all = {all}\n{SIGNATURE}");
    let sent = Rig::new(api(&file).unwrap()).sign("GET", "/?a2=1&a=z&a%7B=2&a=%C3%A9", "");
    let expected = mac(SECRET, "a=%C3%A9&a=z&a%7B=2&a2=1:");
    assert_eq!(header(&sent, "sig"), const_hex::encode(expected));
}

#[tokio::test]
async fn an_entry_cannot_escape_the_signature_by_its_spelling() {
    let file = "message = '{all}:{body}'\nparts.all.pairs = 'entries:a_'
        signature = { header = 'Sig', entry = 'a_sig', encoding = 'hex' }";
    let rig = Rig::new(api(file).unwrap());
    let (app, sent) = (rig.app(), rig.post("hi"));
    for (name, expected) in [
        ("a_user", "bad-signature"),
        ("%61_user", "ambiguous-request"),
        ("A_user", "ambiguous-request"),
        ("realm", "ok"),
    ] {
        let value = format!("{},{name}=root", header(&sent, "sig"));
        let added = with_header(request("POST", &sent.uri().to_string(), "hi"), "sig", &value);
        assert_eq!(code(&app, &added).await, expected, "{name}");
    }
}

#[tokio::test]
async fn a_signer_sends_a_digest_that_it_lists() {
    let rig = Rig::new(
        api(&format!(
            "message = '{{all}}:{{body}}'\n{SIGNATURE}\nparts.names.header = 'Names'
            parts.all = {{ pairs = 'listed:names', usual_list = 'hash' }}
            body_digest = {{ header = 'Hash', hash = 'sha256', encoding = 'hex' }}"
        ))
        .unwrap(),
    );
    assert_eq!(code(&rig.app(), &rig.post("hi")).await, "ok");
}

#[test]
fn a_parameter_is_not_filled_into_another() {
    let file = "message = '{body}'\nparams = { a = '{param:b}', b = '{param:a}' }
        signature = { header = 'Sig', prefix = '{param:a}{param:b}', encoding = 'hex' }";
    let sent = header(&Rig::new(api(file).unwrap()).post("hi"), "sig");
    assert!(sent.starts_with("{param:b}{param:a}"), "{sent}");
}

#[test]
fn a_case_can_follow_the_path() {
    let message = "message = [{ when.path = ['/orders/*', '/a'], text = 'one{body}' }, { text = 'other{body}' }]";
    let rig = Rig::new(api(&format!("{message}\n{SIGNATURE}")).unwrap());
    for (path, text) in [
        ("/orders/7", "one"),
        ("/a", "one"),
        ("/orders/", "other"),
        ("/orders/7/x", "other"),
        ("/orders", "other"),
    ] {
        assert_eq!(
            header(&rig.sign("POST", path, ""), "sig"),
            const_hex::encode(mac(SECRET, text)),
            "{path}"
        );
    }
}

#[test]
fn what_would_be_unsafe_or_could_never_work_is_refused() {
    let body = "message = '{body}'";
    for (lines, expected) in [
        (format!("{body}\nsecret.key = 'fixed'"), "can be made by anyone"),
        (format!("{body}\nsecret.key = \"{{secret | field('-', '1')}}\""), "can be made by anyone"),
        (format!("{body}\nsecret.steps = '{{body}}'"), "`CustomScheme`"),
        (format!("{body}\n{TIME}\nsecret.steps = '{{timestamp | date}}'"), "unsigned-timestamp"),
        (format!("message = \"{{timestamp | date('%Q%')}}\"\n{TIME}"), "strftime"),
        ("message = '{body | date}'".into(), "first filter of {timestamp}"),
        ("message = '{body | keccak256}'".into(), "`CustomScheme`"),
        (format!("{body}\nsecret.encoding = 'base58'"), "`CustomScheme`"),
        (format!("{body}\nnonce = {{ header = 'N', decode = 'base32' }}"), "`CustomScheme`"),
        ("message = '{xml:a}'".into(), "`CustomScheme`"),
        (format!("{body}\nother_message = '{{path}}'"), "must sign the same parts"),
        ("message = '{all}{body}'\nparts.all.pairs = 'entries:a_'".into(), "a named `entry`"),
        ("message = '{own}{body}'\nparts.own.header = 'Sig'".into(), "cannot sign itself"),
        (
            "message = [{ when.path = 'a', text = '{body}' }, { text = '{body}' }]".into(),
            "begins with `/`",
        ),
        (format!("{body}\nkey_id = {{ header = 'Id', split = '/' }}"), "`split` needs"),
        (
            format!("{body}\nrule = {{ header = 'Digest', equals = '{{body | sha256 | hex}}' }}"),
            "is not signed",
        ),
        (
            format!(
                "message = '{{all}}{{body}}'\n{TIME}\nparts.names.header = 'Names'\nparts.all.pairs = 'listed:names'"
            ),
            "unsigned-timestamp",
        ),
    ] {
        let error = api(&format!("{lines}\n{SIGNATURE}")).unwrap_err().to_string();
        assert!(error.contains(expected), "{lines}: {error}");
    }
}

#[test]
fn an_unknown_vendor_or_curve_gets_no_guess_at_another() {
    for name in ["paysera", "postal", "plane", "coinsbank"] {
        let error = schemes::by_name(name).unwrap_err().to_string();
        assert!(
            !error.contains("did you mean") && error.contains("TOML file of your own"),
            "{error}"
        );
    }
    for (name, meant) in [("stirpe", "stripe"), ("shopify-webhooks", "shopify")] {
        let error = schemes::by_name(name).unwrap_err().to_string();
        assert!(error.contains(&format!("did you mean `{meant}`")), "{error}");
    }
    for name in ["ecdsa-p224-sha256", "ecdsa-secp256k1-sha256", "ed448"] {
        let error = name.parse::<waxseal::Algorithm>().unwrap_err().to_string();
        assert!(!error.contains("did you mean") && error.contains("`PublicKeyScheme`"), "{error}");
    }
}

#[tokio::test]
async fn a_prefix_that_is_a_parameter_keeps_its_space_and_may_be_empty() {
    let sent = |scheme: Scheme, name| header(&Rig::new(scheme).post("hi"), name);
    let spaced = schemes::hmac().with_param("prefix", "HMAC ").unwrap();
    assert_eq!(
        sent(spaced, "x-signature"),
        format!("HMAC {}", const_hex::encode(mac(SECRET, "hi")))
    );
    assert_eq!(sent(schemes::bearer().with_param("prefix", "").unwrap(), "authorization"), SECRET);
    assert!(schemes::hmac().with_param("header", "no name").is_err());
    assert!(schemes::hmac().with_param("encoding", "text").is_err());
}

#[tokio::test]
async fn a_mandrill_form_cannot_be_cut_into_a_user_name_and_another_form() {
    let rig = Rig::new(schemes::mandrill());
    let (origin, form) = (format!("https://{HOST}"), "application/x-www-form-urlencoded");
    let app = echo(rig.builder().public_url(&origin));
    let mail =
        with_header(request("POST", "/hook", format!("a=x@{HOST}/hookb")), "content-type", form);
    let signed = rig.signer(key()).with_public_url(&origin).unwrap().sign(mail).unwrap();
    let user = format!("Basic {}", base64(&format!("{HOST}/hookax")));
    let recut = with_header(with_body(&signed, "b=".into()), "authorization", &user);
    assert_eq!(code(&app, &recut).await, "bad-signature");
    // A proxy's own credentials do no harm.
    assert_eq!(fate(&app, &with_header(signed, "authorization", "Bearer proxy")).await, Fate::New);
}

#[tokio::test]
async fn a_supabase_retry_reaches_the_handler_whose_answer_it_needs() {
    let rig = Rig::new(schemes::supabase());
    let (app, first) = (rig.app(), rig.post("{}"));
    assert_eq!(
        [fate(&app, &first).await, fate(&app, &rig.post("{}")).await],
        [Fate::New, Fate::Flagged]
    );
    assert_eq!(send(&app, &first).await.status, 204);
}

#[tokio::test]
async fn the_newer_senders_handshakes_are_answered() {
    let answer = async |scheme, request| {
        let reply = send(&echo(Rig::new(scheme).builder().answer_handshakes()), &request).await;
        (reply.status, String::from_utf8(reply.body.into()).unwrap())
    };
    let okta = with_header(request("GET", "/hook", ""), "x-okta-verification-challenge", "a\"b");
    let okta = with_header(okta, "authorization", SECRET);
    assert_eq!(answer(schemes::okta(), okta).await, (200, r#"{"verification":"a\"b"}"#.into()));
    let front = with_header(Rig::new(schemes::front()).post("{}"), "x-front-challenge", "abc");
    assert_eq!(answer(schemes::front(), front).await, (200, "abc".into()));
    let proof = const_hex::encode(mac(SECRET, "89-ab"));
    let expected = format!(r#"{{"challengeCode":"89-ab","challengeResponse":"{proof}"}}"#);
    assert_eq!(
        answer(schemes::linkedin(), request("GET", "/?challengeCode=89-ab", "")).await,
        (200, expected)
    );
    let forgery = request("GET", "/?challengeCode=hmacsha256%3D1", "");
    assert_eq!(answer(schemes::linkedin(), forgery).await.0, 400);
}

#[cfg(feature = "public-key")]
mod public_keys {
    use serde_json::json;
    use waxseal::{Allow, Key};

    use super::*;

    #[tokio::test]
    async fn ebays_challenge_gets_the_answer_that_its_sdk_gives() {
        let key = sample::keys("ebay").1.with_passphrase(secret("open-sesame"));
        let builder = Rig::new(schemes::ebay()).builder().keys(key).allow(Allow::AnyReceiver);
        let reply = send(
            &echo(builder.answer_handshakes()),
            &request("GET", "/hook?challenge_code=abc123", ""),
        )
        .await;
        // From `generateChallengeResponse` in event-notification-nodejs-sdk 1.0.3.
        let expected = "06f6e9312acc6be0d4375ef1e32ca1a1d2aa3b0481c66b005134e5d03a4b9b44";
        assert_eq!(reply.json(), json!({ "challengeResponse": expected }));
    }

    #[tokio::test]
    async fn a_body_that_is_a_token_is_not_new_once_its_signature_is_respelled() {
        let ((signing, verifying), rig) = (sample::keys("wix"), Rig::new(schemes::wix()));
        let (app, sent) =
            (echo(rig.builder().keys(verifying)), rig.post_as(&signing, r#"{"data":"a"}"#));
        let padded = with_body(&sent, [sent.body(), &b"=="[..]].concat().into());
        assert_eq!(
            [fate(&app, &sent).await, fate(&app, &padded).await],
            [Fate::New, Fate::Flagged]
        );
        let refusal = send(&app, &with_body(&sent, "{}".into())).await.json().to_string();
        assert!(refusal.contains("lacks the token that is the whole body"), "{refusal}");
    }

    #[tokio::test]
    async fn a_token_is_not_new_once_the_json_around_it_is_respelled() {
        let file = "version = 1\nname = 'acme'\nkind = 'webhook'\nalgorithm = 'rsa-v1_5-sha256'
            closed_body = true\ntoken.json = 'signed'";
        let rig = Rig::new(Scheme::from_toml(file).unwrap());
        let app = echo(rig.builder().keys(sample::keys("wix").1));
        let body = json!({ "signed": pki::rs256("app-1", &json!({"order": 1})) });
        let sent = request("POST", "/hook", body.to_string());
        let spaced = with_body(&sent, [sent.body(), &b" "[..]].concat().into());
        assert_eq!(
            [fate(&app, &sent).await, fate(&app, &spaced).await],
            [Fate::New, Fate::Flagged]
        );
    }

    #[tokio::test]
    async fn an_sns_message_passes_once_for_each_subscription_and_with_no_other_change() {
        let ((signing, verifying), rig) =
            (sample::keys("aws-sns"), Rig::new(sample::scheme("aws-sns")));
        let app = echo(rig.builder().keys(verifying).allow(Allow::UnsignedBody));
        let copy = |url: &str, attributes: u8| {
            let message =
                json!({"MessageId": "1", "UnsubscribeURL": url, "MessageAttributes": attributes});
            rig.post_as(&signing, message.to_string())
        };
        for (url, expected) in
            [("a", Fate::New), ("b", Fate::Flagged), ("a", Fate::Duplicate), ("b", Fate::Duplicate)]
        {
            assert_eq!(fate(&app, &copy(url, 1)).await, expected, "{url}");
        }
        assert_eq!(code(&app, &copy("c", 2)).await, "replayed");
    }

    #[tokio::test]
    async fn an_sns_certificate_must_be_in_the_partition_of_its_topic() {
        let (signing, verifying) = sample::keys("aws-sns");
        let rig = Rig::new(schemes::aws_sns("arn:aws-eusc:sns:eusc-de-east-1:1:orders").unwrap());
        let app = echo(rig.builder().keys(verifying).allow(Allow::UnsignedBody));
        let sent = rig.post_as(&signing, "{}");
        let body = str::from_utf8(sent.body()).unwrap();
        assert!(body.contains("https://sns.eusc-de-east-1.amazonaws.eu/"), "{body}");
        let elsewhere = with_body(&sent, body.replace(".eu/", ".com/").into());
        assert_eq!(
            [code(&app, &elsewhere).await, code(&app, &sent).await],
            ["untrusted-certificate", "ok"]
        );
    }

    #[tokio::test]
    async fn plaids_key_loads_as_its_api_gives_it() {
        let (pair, rig) = (pki::p256(), Rig::new(schemes::plaid()));
        let answer = json!({ "key": pki::jwk(&pair, "app-1"), "request_id": "1" }).to_string();
        let app = echo(rig.builder().keys(secret(&answer)).allow(Allow::AnyReceiver));
        assert_eq!(
            code(&app, &rig.post_as(&Key::new("app-1", pki::private(&pair)), "{}")).await,
            "ok"
        );
    }

    #[tokio::test]
    async fn a_first_version_fireblocks_retry_is_a_duplicate() {
        let name = "fireblocks-legacy";
        let ((signing, verifying), rig) = (sample::keys(name), Rig::new(sample::scheme(name)));
        let (app, sent) =
            (echo(rig.builder().keys(verifying)), rig.post_as(&signing, r#"{"timestamp":1}"#));
        assert_eq!(
            [fate(&app, &sent).await, fate(&app, &sent).await],
            [Fate::New, Fate::Duplicate]
        );
    }
}
