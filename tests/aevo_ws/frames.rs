//! Frames that are malformed or too large.

use futures_util::SinkExt;
use serde_json::json;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::frame::Frame;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{Data, OpCode};
use waxseal::aevo_ws::Endpoint;

use crate::wire::*;

#[tokio::test]
async fn a_malformed_frame_is_told_why_and_the_connection_goes_on() {
    let mut client = Client::logged_in(&endpoint(layer())).await;
    let with = |name: &str, value| {
        let mut credentials = credentials("status", "");
        credentials[name] = value;
        frame("status", "", &credentials)
    };
    let deep = format!(r#"{{"op":"a","data":{}{}}}"#, "[".repeat(20_000), "]".repeat(20_000));
    for (text, cause) in [
        (r#"{"op":"status","op":"cancel_all"}"#, r#""op" is repeated"#),
        (r#"{"op":"a","data":1,"d\u0061ta":2}"#, r#""data" is repeated"#),
        (&signed("order", r#"[{"a":{"size":1,"size":9}}]"#), r#""size" is repeated"#),
        (&deep, "recursion limit"),
        (&format!("{SECRET:?}"), "not a JSON object"),
        (r#"{"op":"a"} {}"#, "trailing characters"),
        (r#"{"op":7}"#, "`op` must be a string"),
        (&signed("order,[1", "2"), "no comma"),
        (r#"{"op":"a","id":1.5}"#, "`id`"),
        (r#"{"op":"a","auth":[]}"#, "must be an object"),
        (&with("signature", json!("abc")), "`signature` must be 64 hex digits"),
        (&with("key", json!(7)), "`key` must be a string"),
        (&with("key", json!("a\nb")), "`key` has a control character"),
        (&with("timestamp", json!("soon")), "timestamp"),
        (&with("timestamp", json!("1700000000000")), "in milliseconds"),
    ] {
        let reply = client.ask(text).await;
        let detail = reply["detail"].as_str().unwrap_or_default();
        assert!(detail.contains(cause), "{cause}: {reply}");
        assert!(!detail.contains(SECRET) && !detail.contains("header"), "{reply}");
    }
    assert_eq!(client.code(Message::binary(STATUS)).await, "malformed-request");
    // Any of those that could not be read might have been an `auth`.
    assert_eq!(client.code(STATUS).await, "missing-credentials");
    assert_eq!(client.code(signed("status", "")).await, "ok");
}

#[tokio::test]
async fn replies_and_refusals_carry_the_id() {
    let mut client = Client::logged_in(&endpoint(layer())).await;
    for (text, id) in
        [(r#"{"id":1,"op":"a"}"#, 1), (r#"{"id":-2}"#, -2), (r#"{"id":3,"op":"ping"}"#, 3)]
    {
        assert_eq!(client.ask(text).await["id"], id);
    }
}

#[tokio::test]
async fn a_timestamp_may_be_a_number() {
    let mut credentials = credentials("status", "");
    credentials["timestamp"] =
        credentials["timestamp"].as_str().unwrap().parse::<u64>().unwrap().into();
    let mut client = Client::of(&endpoint(layer())).await;
    assert_eq!(client.code(frame("status", "", &credentials)).await, "ok");
}

#[tokio::test]
async fn an_oversized_message_closes_the_connection_whole_or_in_fragments() {
    let endpoint = Endpoint::builder(&layer().build().unwrap()).max_frame(300).build().unwrap();
    let mut client = Client::logged_in(&endpoint).await;
    assert_eq!(client.code(format!("{STATUS:300}")).await, "ok");
    assert_eq!(client.code(format!("{STATUS:301}")).await, "body-too-large");
    assert_eq!(client.close_code().await, 1009);

    let mut client = Client::logged_in(&endpoint).await;
    let part = |kind| Message::Frame(Frame::message(vec![b' '; 200], OpCode::Data(kind), false));
    client.0.send(part(Data::Text)).await.unwrap();
    assert_eq!(client.code(part(Data::Continue)).await, "body-too-large");
}

#[tokio::test]
async fn text_that_is_not_utf8_closes_the_connection() {
    let mut client = Client::of(&endpoint(layer())).await;
    let frame = Frame::message(vec![0xff], OpCode::Data(Data::Text), true);
    assert_eq!(client.code(Message::Frame(frame)).await, "malformed-request");
    assert_eq!(client.close_code().await, 1008);
}
