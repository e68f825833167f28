//! Parameters, rules, several signatures, and the filters on JSON and on secrets.

use hmac::{Hmac, KeyInit, Mac};
use http::request::Parts;
use rcgen::SigningKey;
use waxseal::{CustomCredentials, Key, PublicKeyScheme, Scheme, schemes};

use crate::support::*;

const START: &str = "version = 1\nname = 'own'\nkind = 'webhook'\nalgorithm = 'hmac-sha256'\n\
    signature = { header = 'Sig', encoding = 'hex' }\n";

fn own(rest: &str) -> Scheme {
    Scheme::from_toml(&format!("{START}{rest}")).unwrap()
}

fn mac(key: &str, message: &str) -> String {
    let mac = Hmac::<sha2::Sha256>::new_from_slice(key.as_bytes()).unwrap().chain_update(message);
    const_hex::encode(mac.finalize().as_bytes())
}

#[test]
fn filters_write_the_bytes_that_the_manual_gives() {
    let nested = "message = { pairs = 'json', each = '{name}{value}', join = '', nested = true }";
    let upper = SECRET.to_uppercase();
    for (rest, body, key, message) in [
        (nested, r#"{"b":[{"y":1,"x":null},"s",[2]],"a":{"k":"{}"}}"#, SECRET, "ak{}bxnully1s2"),
        ("message = { pairs = 'form', merge = ',' }", "b=2&a=0&b=1", SECRET, "a=0&b=2,1"),
        ("message = '{body}'\nsecret.filter = 'upper'", "a", &upper, "a"),
        ("message = '{body | crc32}.{body}'", "123456789", SECRET, "3421780262.123456789"),
        (r#"message = "{body | field(':', '2')}.{body}""#, "a:b:c", SECRET, "b.a:b:c"),
        (
            "message = \"{body | compact-json('x')}\"\nunsafe = 'unsigned-body'",
            r#"{ "b" : [ 1.50, "\u00e9\/ \"" ], "x": 1, "a": {"x": 2} }"#,
            SECRET,
            r#"{"b":[1.50,"é/ \""],"a":{"x":2}}"#,
        ),
    ] {
        assert_eq!(
            header(&Rig::new(own(rest)).post(body.to_owned()), "sig"),
            mac(key, message),
            "{rest}"
        );
    }
    let deep = format!("{{\"a\":{}{}}}", "[".repeat(9), "]".repeat(9));
    let error = Rig::new(own(nested)).signer(key()).sign(request("POST", "/", deep)).unwrap_err();
    assert!(error.to_string().contains("nested over 8 deep"), "{error}");
}

#[tokio::test]
async fn a_crypto_com_order_passes_only_at_its_own_path() {
    let rig = Rig::new(Scheme::from_file("examples/schemes/cryptocom.toml").unwrap());
    let params =
        r#"{"order_list":[{"side":"BUY","price":"1"},{"side":"SELL"}],"contingency_type":"LIST"}"#;
    let (method, flat) =
        ("private/create-order-list", "contingency_typeLISTorder_listprice1sideBUYsideSELL");
    let signature = mac(SECRET, &format!("{method}7app-1{flat}{NOW_MS}"));
    let body = format!(
        r#"{{"id":7,"method":"{method}","api_key":"app-1","params":{params},"nonce":{NOW_MS},"sig":"{signature}"}}"#
    );
    let (app, order) = (rig.app(), request("POST", &format!("/exchange/v1/{method}"), body));
    let withdrawal = with_target(order.clone(), "/exchange/v1/private/create-withdrawal");
    assert_eq!([code(&app, &withdrawal).await, code(&app, &order).await], ["wrong-scope", "ok"]);
    assert!(rig.scheme.coverage().signed().contains(&"path"));
}

#[tokio::test]
async fn a_parameter_is_read_as_it_is_pasted() {
    let scheme =
        own("message = '{body}'\nparams.shop = { list = true, choices = ['Alpha', 'Beta'] }\n\
        rule = { json = 'shop', equals = '{param:shop}' }");
    let error = Rig::new(scheme.clone()).builder().build().unwrap_err();
    assert_eq!(error.to_string(), "the scheme own needs the parameter `shop`");
    for typed in ["Alpha,Beta", " alpha, BETA\n", "\"Alpha\" 'Beta'", "\u{feff}“Alpha”,\r\nBeta,"]
    {
        let rig = Rig::new(scheme.with_param("shop", typed).unwrap());
        assert_eq!(code(&rig.app(), &rig.post(r#"{"shop":"Beta"}"#)).await, "ok", "{typed:?}");
    }
    for (name, value, error) in
        [("shop", " '' ", "is empty"), ("shop", "Alpah", "`Alpha`"), ("shp", "a", "`shop`")]
    {
        let refused = scheme.with_param(name, value).unwrap_err().to_string();
        assert!(refused.contains(error), "{refused}");
    }
}

#[test]
fn a_definition_that_would_prove_nothing_is_refused() {
    for (rest, error) in [
        ("message = '{body}'\nrule = { header = 'Shop', equals = 'a' }", "is not signed"),
        ("message = '{body}'\nrule = { json = 'a', equals = '{secret}' }", "cannot be used"),
        ("message = '{body}'\nrule = { json = 'a', equals = [] }", "is empty"),
        ("message = '{body}'\nrule = { claim = 'a', equals = 'a' }", "needs a [token]"),
        ("message = '{body | crc32}'", "does not always sign {body}"),
        ("message = '{part | crc32}'\nparts.part = 'a{body}'", "does not always sign {body}"),
        ("message = '{body}{param:a}'", "unknown parameter"),
        ("message = '{body}'\ntoken.header = 'A'", "leaves no room"),
        (
            "message = '{body}'\npublished_keys.url = 'https://a.example/'",
            "algorithm for public keys",
        ),
        ("message = '{body}'\nunsafe = 'reusable'\ndelivery_id = 'id'", "needs `delivery_attempt`"),
    ] {
        let refused = Scheme::from_toml(&format!("{START}{rest}")).unwrap_err().to_string();
        assert!(refused.contains(error), "{rest}: {refused}");
    }
}

#[tokio::test]
async fn during_a_rotation_either_secret_passes_in_each_form_of_list() {
    let both = Key::new("app-1", secret("old")).add_secret(secret("new"));
    for scheme in [schemes::braintree(), schemes::mollie(), schemes::persona(), schemes::recurly()]
    {
        let rig = Rig::new(scheme);
        let signed = rig.post_as(&both, "bt_payload=PG5v");
        for (known, expected) in [("old", "ok"), ("new", "ok"), ("other", "bad-signature")] {
            let app = echo(rig.builder().keys(secret(known)));
            assert_eq!(code(&app, &signed).await, expected, "{:?} {known}", rig.scheme);
        }
    }
    let sets =
        ["other", SECRET].map(|key| format!("t={NOW},v1={}", mac(key, &format!("{NOW}.{{}}"))));
    let two_sets =
        with_header(request("POST", "/hook", "{}"), "persona-signature", &sets.join(" "));
    assert_eq!(code(&Rig::new(schemes::persona()).app(), &two_sets).await, "ok");
}

/// Ed25519 over the body with its bytes reversed, under a key in hex.
struct Reversed;

impl PublicKeyScheme for Reversed {
    fn credentials(&self, head: &Parts, _: &[u8]) -> Result<Option<CustomCredentials>, String> {
        let Some(sent) = head.headers.get("sig") else { return Ok(None) };
        let credentials =
            CustomCredentials::new(const_hex::decode(sent).map_err(|it| it.to_string())?);
        Ok(Some(credentials.with_key_id(head.uri.path().trim_start_matches('/'))))
    }

    fn message(&self, _: &Parts, body: &[u8]) -> Result<Vec<u8>, String> {
        Ok(body.iter().rev().copied().collect())
    }

    /// It ignores any further bytes, as a malleable signature would.
    fn verify(&self, key: &[u8], message: &[u8], signature: &[u8]) -> bool {
        let key = const_hex::decode(key).unwrap_or_default();
        let key = ring::signature::UnparsedPublicKey::new(&ring::signature::ED25519, key);
        key.verify(message, signature.get(..64).unwrap_or_default()).is_ok()
    }
}

#[tokio::test]
async fn a_custom_scheme_verifies_with_a_public_key_and_knows_a_replay_by_its_message() {
    let (pair, rig) =
        (pki::ed25519(), Rig::new(Scheme::custom_public_key("reversed", Reversed).unwrap()));
    let app = echo(
        rig.builder().keys(Key::new("ann", secret(&const_hex::encode(pair.public_key_raw())))),
    );
    let signature = const_hex::encode(pair.sign(b"cba").unwrap());
    let call =
        |path, body, signature: &str| with_header(request("POST", path, body), "sig", signature);
    for (request, expected) in [
        (call("/ann", "abd", &signature), "bad-signature"),
        (call("/bob", "abc", &signature), "bad-signature"),
        (call("/ann", "abc", &const_hex::encode("cba")), "bad-signature"),
        (call("/ann", "abc", &signature), "ok"),
        (call("/ann", "abc", &format!("{signature}00")), "replayed"),
    ] {
        assert_eq!(code(&app, &request).await, expected);
    }
}
