//! Signatures and frames that other people's code made.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Map, Value, json};
use waxseal::{Key, ManualClock, VerifyLayer, schemes};

use crate::support::{rows, secret, serve};
use crate::wire::*;
use crate::{example, run};

/// The key and timestamp are those of Aevo's documentation. Python's `hmac` made the signatures,
/// over `f"{key},{timestamp},ws,{op},{data}"` with `data` from `json.dumps`.
#[tokio::test]
async fn known_answers() {
    let layer = layer().keys(Key::new("API_KEY", secret("API_SECRET")));
    let endpoint = endpoint(layer.clock(ManualClock::from_unix_millis(1_673_425_955_575)));
    let credentials = |signature| json!({ "key": "API_KEY", "timestamp": "1673425955575713842", "signature": signature });
    let login = credentials("c0df37b799fb7d0e24f8333cc46d93494a7b49d53fd632de36c6d07bc54b445a");
    let status = credentials("3773787d807fac5c506e03367a7df0d112c5c87913867604253abb69dcb709ed");
    let order = credentials("d0c4ba99150585394073b1ed79f2a40661ec89b2fc18a842a9e4acf56a69ea35");
    let data = r#"{"instrument": 1, "note": "\u00e9"}"#;
    for text in [auth(login), frame("status", "", &status), frame("create_order", data, &order)] {
        assert_eq!(Client::of(&endpoint).await.code(&*text).await, "ok", "{text}");
    }
}

#[tokio::test]
#[ignore = "needs ../shared/vectors"]
async fn the_vendors_vectors() {
    let mut rows = rows::read("../shared/vectors/core.jsonl");
    rows.retain(|row| row.text("scheme") == "aevo-ws");
    assert!(rows.len() >= 3);
    for row in rows {
        let pairs: Vec<(String, Value)> = serde_json::from_value(row.0["headers"].clone()).unwrap();
        let credentials = Value::from(Map::from_iter(pairs));
        let data =
            String::from_utf8(BASE64_STANDARD.decode(row.text("body_b64")).unwrap()).unwrap();
        let text = match row.text("target") {
            "auth" => auth(credentials),
            op => frame(op, &data, &credentials),
        };
        let layer = VerifyLayer::builder(schemes::aevo()).keys(row.key()).clock(row.clock());
        let code = Client::of(&endpoint(layer)).await.code(text).await;
        assert_eq!(code == "ok", row.text("expect") == "accept", "{}: {code}", row.text("id"));
    }
}

#[tokio::test]
#[ignore = "needs Python with tests/clients/web/requirements.txt"]
async fn a_python_client_talks_to_the_example() {
    let address = serve(example::app(secret(SECRET)).unwrap()).await;
    let printed = run::python("aevo_ws.py", &[&format!("ws://{address}/ws")], SECRET).await;
    let lines = printed.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let outcomes = lines.map(|line| line["reply"].get("error").unwrap_or(&line["reply"]).clone());
    let success = json!({ "data": { "success": true } });
    let status = json!({ "data": { "account": "trader-1" } });
    let order = json!({ "account": "trader-1", "order": { "price": "1.50", "note": "grüße" } });
    assert_eq!(
        outcomes.collect::<Value>(),
        json!([
            success, status, success, status, { "id": 7, "data": order },
            "replayed", "missing-credentials", "bad-signature", "body-too-large", 1009,
        ])
    );
}
