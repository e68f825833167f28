//! What is hidden on a page, in a diagnosis and in a refusal, and what is not.

use axum::body::Bytes;
use http::Request;
use waxseal::issued::{Grant, IssuedKeys, NewSecret};
use waxseal::store::SqlStore;
use waxseal::{Key, Scheme, schemes};

use crate::site::Site;
use crate::support::{
    Rig, code, header, request, secret, send, with_body, with_header, with_target,
};

/// The newest refusal's page as a browser shows it, with the list of refusals.
async fn shown(site: &Site, number: usize) -> String {
    let page = site.page(&format!("/refusal?route=/hook&number={number}")).await
        + &site.page("/refusals").await;
    ['"', '\'', '<', '>', '&']
        .into_iter()
        .fold(page, |text, mark| text.replace(&format!("&#{};", mark as u8), &mark.to_string()))
}

/// The page and the diagnosis of a request with this body, signed with a wrong secret.
async fn refused(
    scheme: Scheme,
    change: impl FnOnce(Request<Bytes>) -> Request<Bytes>,
    body: &str,
) -> [String; 2] {
    let rig = Rig::new(scheme);
    let layer = rig.builder().build().unwrap();
    let (site, app) = Site::with_route(layer.clone());
    let request =
        change(rig.post_as(&Key::new("app-1", secret("a wrong secret")), body.to_owned()));
    assert_eq!(code(&app, &request).await, "bad-signature");
    [shown(&site, 1).await, layer.diagnose(&request).await.unwrap().to_string()]
}

#[tokio::test]
async fn a_credential_in_a_body_is_hidden_in_the_request_and_in_its_diagnosis() {
    let at_the_cut = format!(
        r#"{{"a":"{}","password":"xxhunter2","b":"{}"}}"#,
        "a".repeat(372),
        "b".repeat(900)
    );
    let at_the_end = format!(r#"{{"a":"{}","password":"hunter2"}}"#, "a".repeat(200_000));
    for body in [
        r#"{"password":"hunter2"}"#,
        r#"{"newPassword" : "a\"hunter2", "n": 1}"#,
        "{\n  \"client_secret\": \"a\\\\\",\n  \"api_key\": \"hunter2\"\n}",
        r#"{"token":"hunter2"}"#,
        r#"{"secrets":["a","hunter2"]}"#,
        r#"{"inner":"{\"password\":\"hunter2\"}"}"#,
        r#"{"link":"https://a.example/?access_token=hunter2"}"#,
        r#"{"password":"hunter2"#,
        "user=a&password=it's+hunter2",
        "user%5Bpassword%5D=hunter2",
        "payload=%7B%22password%22%3A+%22hunter2%22%7D",
        "<login><Password kind=\"plain\">hunter2</Password></login>",
        "--b\r\nContent-Disposition: form-data; name=\"password\"\r\n\r\nhunter2\r\n--b--",
        &at_the_cut,
        &at_the_end,
    ] {
        for text in refused(schemes::github(), |it| it, body).await {
            assert!(text.contains("[hidden]") && !text.contains("hunt"), "{text}");
        }
    }
}

#[tokio::test]
async fn ordinary_data_is_shown() {
    for body in [
        r#"{"tokenization_method":"apple_pay","wallet":"apple_pay"}"#,
        r#"{"token":"USDT","fee_token":"wstETH","max_tokens":5,"token_type":"bearer"}"#,
        r#"{"token":"0xdAC17F958D2ee523a2206206994597C13D831ec7"}"#,
        r#"{"secret_name":"deploy","has_password":true,"key":"colour","author":"Ann","design":"b"}"#,
        r#"{"hash":"88df016429689c079f3b2f6ad39fa052532c56795b733da78a91ebe6a713944b"}"#,
        "token=USDT&amount=5",
    ] {
        for text in refused(schemes::github(), |it| it, body).await {
            assert!(text.contains(body), "{text}");
        }
    }
    let html = r#"<a href="https://a.example/?a=1&token=abc123">Reset</a><p>The rest, a=b</p>"#;
    let [page, _] =
        refused(schemes::github(), |it| with_header(it, "idempotency-key", "order-12345"), html)
            .await;
    assert!(
        page.contains(&html.replace("abc123", "[hidden]")) && page.contains("order-12345"),
        "{page}"
    );
    let target = "/hook?author=ann&keyword=shoes&key=private";
    let [page, _] =
        refused(schemes::hashdit(), |it| with_target(it, target), "{\"a\":\"\u{202e}\"}").await;
    assert!(page.contains("?author=ann&keyword=shoes&key=[hidden]"), "{page}");
    assert!(!page.contains("private") && !page.contains('\u{202e}'), "{page}");
}

#[tokio::test]
async fn no_refusal_quotes_a_signature_that_ran_into_another_field() {
    let (rig, name) = (Rig::new(schemes::stripe()), "stripe-signature");
    for separator in [";", " ", ""] {
        let (site, app) = Site::with_route(rig.builder().build().unwrap());
        let signed = rig.post("{}");
        let value = header(&signed, name);
        let signature = value.rsplit('=').next().unwrap();
        let reply = send(
            &app,
            &with_header(signed, name, &format!("{},v1=00", value.replace(',', separator))),
        )
        .await;
        assert_eq!(reply.code(), "malformed-credentials");
        for text in [reply.detail(), &shown(&site, 1).await] {
            assert!(!text.contains(&signature[..8]), "{text}");
        }
    }
    let signature = "K3mQ9x/7Zb+uT1vLw0aN5cYhR8eJd2FgS6pXo4iU";
    let value = format!(
        "Signature keyId=\"app-1\",algorithm=\"hmac-sha256;signature={signature}\",headers=\"date\",signature=\"AA==\""
    );
    let rig = Rig::new(schemes::by_name("cavage").unwrap());
    let reply = send(&rig.app(), &with_header(rig.post(""), "authorization", &value)).await;
    assert_eq!(reply.code(), "unsupported");
    assert!(reply.detail().contains("hmac-sha256;signature=[hidden]"), "{}", reply.detail());
}

#[tokio::test]
async fn an_issued_secret_is_hidden_wherever_it_is_sent() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("db");
    std::fs::write(&file, include_bytes!("../released/waxseal.db")).unwrap();
    let pool = sqlx::SqlitePool::connect(&format!("sqlite://{}", file.display())).await.unwrap();
    let store = SqlStore::open(pool).await.unwrap();
    let keys = IssuedKeys::open(&store, secret("AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8="))
        .await
        .unwrap();
    let new = keys.create("new", &Grant::default()).await.unwrap();
    assert!(new.expose().starts_with(NewSecret::PREFIX));
    // The release issued this one to `acme`, with no prefix.
    let old = "05b8f41d15dd1370059396f002da5e4a2152bd5519e1334a555c0c860d01e2d9";

    let rig = Rig::new(schemes::hashdit());
    for issued in [new.expose(), old] {
        let (site, app) = Site::with_route(rig.builder().keys(keys.clone()).build().unwrap());
        let signed = rig.post("{}");
        let hash = "ab".repeat(32);
        let requests = [
            with_header(signed.clone(), "x-signature-appid", issued),
            with_header(signed.clone(), "x-signature-timestamp", issued),
            with_header(signed.clone(), "x-note", issued),
            with_body(&signed, format!(r#"{{"note":"{issued}","tx":"{hash}"}}"#).into()),
            with_target(signed.clone(), &format!("/{}/{issued}", "a".repeat(150))),
            with_body(&request("POST", "/hook", ""), format!("a=%22{issued}%22").into()),
        ];
        for (at, request) in requests.iter().enumerate() {
            let reply = send(&app, request).await;
            assert!(reply.status >= 400);
            let page = shown(&site, at + 1).await + reply.detail();
            assert!(!page.contains(&issued[8..24]), "{page}");
            assert_eq!(page.contains(&hash), at == 3, "{page}");
        }
    }
}

#[tokio::test]
async fn a_new_secret_suits_schemes_that_read_text_base64_or_hex() {
    let issued = [NewSecret::PREFIX, &"5a".repeat(32)].concat();
    for (encoding, same_key) in [("utf8", &*issued), ("base64", &issued), ("hex", &issued[8..])] {
        let definition = format!(
            "version = 1\nname = 'own'\nkind = 'webhook'\nalgorithm = 'hmac-sha256'\nmessage = '{{body}}'\n\
             secret = {{ encoding = '{encoding}' }}\nsignature = {{ header = 'sig', encoding = 'hex' }}"
        );
        let rig = Rig::new(Scheme::from_toml(&definition).unwrap());
        let app = crate::support::echo(rig.builder().keys(secret(&issued)));
        assert_eq!(
            code(&app, &rig.post_as(&secret(same_key).into(), "{}")).await,
            "ok",
            "{encoding}"
        );
    }
}
