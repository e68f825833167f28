//! Requests whose signature is right but was made for another request.

use waxseal::{Scheme, schemes};

use crate::support::*;

#[tokio::test]
async fn bytes_cannot_move_between_signed_fields() {
    let own = Scheme::from_toml(
        &crate::format::ACME.replace("{timestamp}.{body}", "{timestamp}|{path}|{body}"),
    )
    .unwrap();
    let cases = [
        (schemes::hashdit(), ("POST", "/p?a=1", "{}"), ("/p;a=1", "{}")),
        (schemes::hashdit(), ("POST", "/p?a=1", "x"), ("/p", "a=1;x")),
        (schemes::hashdit(), ("GET", "/p?a=1&b=2", ""), ("/p?a=1,b%3D2", "")),
        (schemes::hashdit_raw_query(), ("POST", "/p", "[1;2]"), ("/p?[1", "2]")),
        (schemes::stasis(), ("GET", "/p?type=asset_types", ""), ("/p?type=asset", "_types")),
        (schemes::zeroxpay(), ("GET", "/p/12", ""), ("/p/1", "2")),
        (schemes::aevo(), ("POST", "/orders", "[1,2]"), ("/orders,[1", "2]")),
        (schemes::ex876(), ("GET", "/p?a=1&b=2", ""), ("/p?a=1%26b%3D2", "")),
        (schemes::kucoin(), ("GET", "/p?a=1&b=2", ""), ("/p?a=1%26b=2", "")),
        (own, ("POST", "/p", "1|2"), ("/p|1", "2")),
    ];
    for (scheme, (method, target, body), (moved_target, moved_body)) in cases {
        let rig = Rig::new(scheme);
        let honest = rig.sign(method, target, body);
        let moved = with_body(&with_target(honest.clone(), moved_target), moved_body.into());
        assert_eq!(
            code(&rig.app(), &moved).await,
            "ambiguous-request",
            "{:?} {moved_target}",
            rig.scheme
        );
        assert_eq!(code(&rig.app(), &honest).await, "ok");
    }
}

#[tokio::test]
async fn a_body_with_a_separator_passes_unless_it_could_begin_with_a_query() {
    let (passes, refused) = ("ok", "ambiguous-request");
    for (body, sorted, raw) in [
        ("name;amount\nann;10", passes, refused),
        ("first name;amount\nann;10", passes, passes),
        ("name,note\nann,a;b", passes, passes),
        ("name,a=1;x", passes, refused),
        (";a=1;x", passes, passes),
        ("b=1,a=2;x", passes, refused),
        ("a=1,b=2;x", refused, refused),
        ("a=1,x y,b=2;x", refused, passes),
        ("=;", refused, refused),
    ] {
        for (scheme, expected) in
            [(schemes::hashdit(), sorted), (schemes::hashdit_raw_query(), raw)]
        {
            let rig = Rig::new(scheme);
            let other = rig.sign("POST", "/p", "{}");
            let [time, nonce] =
                ["x-signature-timestamp", "x-signature-nonce"].map(|it| header(&other, it));
            let message = format!("app-1;{time};{nonce};POST;/p;{body}");
            let signature = by_hand::hmac_sha256(SECRET, &message);
            let signed =
                with_header(with_body(&other, body.into()), "x-signature-signature", &signature);
            let reply = send(&rig.app(), &signed).await;
            assert_eq!(reply.code(), expected, "{:?} {body}", rig.scheme);
            assert_eq!(reply.detail().contains("Add any parameter"), expected == refused);
            assert_eq!(code(&rig.app(), &rig.sign("POST", "/p?v=1", body)).await, "ok");
        }
    }
}

#[tokio::test]
async fn a_signed_header_cannot_move_into_the_body() {
    let rig = Rig::new(schemes::ex876());
    let honest = rig.post("{}");
    let body = format!("API-UNIQUE-ID: {}\n{{}}", header(&honest, "api-unique-id"));
    let moved = with_body(&without_header(honest, "api-unique-id"), body.into());
    assert_eq!(code(&rig.app(), &moved).await, "ambiguous-request");
}

#[tokio::test]
async fn an_api_call_cannot_pass_as_a_webhook() {
    let (api, webhook) = (Rig::new(schemes::zeroxpay()), Rig::new(schemes::zeroxpay_webhook()));
    for (host, target) in [("", "/a/b"), ("/a", "/b")] {
        let moved = with_target(with_header(api.sign("POST", "/a/b", "{}"), "host", host), target);
        assert_eq!(code(&webhook.app(), &moved).await, "malformed-request");
    }
}

fn api(message: &str, more: &str) -> Rig {
    let start = "version = 1\nname = 'own'\nkind = 'api'\nalgorithm = 'hmac-sha256'";
    let fields = "signature = { header = 'sig', encoding = 'hex' }\nnonce = { header = 'nonce' }";
    Rig::new(
        Scheme::from_toml(&format!("{start}\nmessage = '{message}'\n{fields}\n{more}")).unwrap(),
    )
}

#[tokio::test]
async fn a_copy_with_an_altered_nonce_is_still_a_replay() {
    let cases = [
        ("{header:a}{nonce}.{body}", "xyn.", [("x", "yn"), ("xy", "n")]),
        ("{nonce | lower}.{body}", "n.", [("", "n"), ("", "N")]),
    ];
    for (message, signed, spellings) in cases {
        let app = api(message, "").app();
        for ((a, nonce), expected) in spellings.into_iter().zip(["ok", "replayed"]) {
            let request =
                with_header(with_header(request("POST", "/", ""), "a", a), "nonce", nonce);
            let request = with_header(request, "sig", &by_hand::hmac_sha256(SECRET, signed));
            assert_eq!(code(&app, &request).await, expected, "{message}");
        }
    }
}

#[tokio::test]
async fn a_parameter_cannot_move_into_an_added_pair() {
    let rig = api("{all}", "parts.all = { pairs = 'form', add = { echo = '{nonce}' } }");
    let honest = rig.post("amount=1&price=5");
    let moved =
        with_header(honest.clone(), "nonce", &format!("{}&price=5", header(&honest, "nonce")));
    assert_eq!(code(&rig.app(), &with_body(&moved, "amount=1".into())).await, "ambiguous-request");
}

#[tokio::test]
async fn a_field_cannot_end_in_part_of_a_separator() {
    let rig = api("{nonce}::{body}", "");
    let honest = rig.post(":x");
    let slid =
        with_header(with_body(&honest, "x".into()), "nonce", &(header(&honest, "nonce") + ":"));
    assert_eq!(
        [code(&rig.app(), &slid).await, code(&rig.app(), &honest).await],
        ["ambiguous-request", "ok"]
    );
}
