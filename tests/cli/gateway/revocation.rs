//! Connections that are open when their key ends.

use std::time::{Duration, Instant};

use http_body_util::BodyExt;

use crate::support::gateway::{API, Gateway, HOOK};
use crate::support::tls::{TlsGateway, translated};
use crate::support::upstream::HOLD;
use crate::support::wire::{Wire, with_headers};

const ISSUED: &str = "master_key_env = 'MASTER_KEY'\n\
    [[route]]\npath = '/api'\nscheme = 'hashdit'\nkeys = 'database'\n";
const SWITCH: &str = "HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n";
const CHUNKED: &str = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";
const LONG: &str = "HTTP/1.1 200 OK\r\nContent-Length: 1000000\r\n\r\n";

fn signed(gateway: &Gateway, key: &str, headers: &[&str]) -> String {
    let sign = format!("sign --scheme hashdit {key} GET https://shop.example/api");
    with_headers(&gateway.folder.run(&sign, "").says(0, "").out, headers)
}

/// The two ends of a WebSocket, and of responses with and without a length.
fn open(gateway: &Gateway, key: &str) -> [(Wire, Wire); 3] {
    let upgrade = &["Connection: Upgrade", "Upgrade: websocket", HOLD][..];
    [(upgrade, SWITCH), (&[HOLD], CHUNKED), (&[HOLD], LONG)].map(|(headers, answer)| {
        let mut client = gateway.connect();
        client.send(signed(gateway, key, headers));
        let (_, mut server) = gateway.upstream.held();
        server.send(answer);
        client.head().unwrap();
        (client, server)
    })
}

fn assert_closed_soon(open: impl IntoIterator<Item = (Wire, Wire)>) {
    let since = Instant::now();
    for (mut client, mut server) in open {
        assert_eq!([client.line(), server.line()], [None, None]);
    }
    assert!(since.elapsed() < Duration::from_secs(10), "{:?}", since.elapsed());
}

fn keys(gateway: &Gateway, words: &str) -> serde_json::Value {
    gateway.folder.run(&format!("keys {words} --json --config etc/gateway.toml"), "").json()
}

/// Issues a key, and gives the options that sign with it.
fn issue(gateway: &Gateway, id: &str) -> String {
    gateway.folder.write(id, keys(gateway, &format!("create {id}"))["secret"].as_str().unwrap());
    let key = format!("--key-id {id} --secret-file {id}");
    std::thread::sleep(Duration::from_millis(300));
    key
}

#[test]
fn an_issued_keys_connections_close_when_it_ends_and_others_stay() {
    let gateway = Gateway::start(ISSUED);
    let [revoked, rotated, [(mut client, mut server), ..]] =
        ["revoked", "rotated", "kept"].map(|id| open(&gateway, &issue(&gateway, id)));
    keys(&gateway, "revoke revoked");
    keys(&gateway, "rotate rotated --overlap 0");
    keys(&gateway, "rotate kept");
    assert_closed_soon(revoked.into_iter().chain(rotated));
    assert!(["revoked", "rotated"].contains(&gateway.logged("closed")["key_id"].as_str().unwrap()));
    client.send("still here\n");
    assert_eq!(server.line().unwrap(), "still here");
}

#[tokio::test]
async fn a_gateway_that_gets_no_requests_still_keeps_a_revocation_through_a_restore() {
    let gateway = Gateway::start(ISSUED);
    let key = issue(&gateway, "acme");
    assert_eq!(gateway.outcome(signed(&gateway, &key, &[])), "200");
    let file = gateway.folder.path().join("etc/waxseal.db");
    let database =
        sqlx::SqlitePool::connect(&format!("sqlite://{}", file.display())).await.unwrap();
    let run = async |sql: &'static str| sqlx::raw_sql(sql).execute(&database).await.unwrap();
    run("CREATE TABLE old_keys AS SELECT * FROM waxseal_keys; \
         CREATE TABLE old_secrets AS SELECT * FROM waxseal_secrets")
    .await;
    keys(&gateway, "revoke acme");
    tokio::time::sleep(Duration::from_secs(5)).await;
    run("BEGIN IMMEDIATE; DELETE FROM waxseal_secrets; DELETE FROM waxseal_keys; \
         INSERT INTO waxseal_keys SELECT * FROM old_keys; \
         INSERT INTO waxseal_secrets SELECT * FROM old_secrets; COMMIT")
    .await;
    assert_eq!(gateway.outcome(signed(&gateway, &key, &[])), "401 bad-signature");
}

#[test]
fn a_reload_closes_the_connections_of_what_it_drops() {
    let three = "keys = [{ id = 'app-1', secret_env = 'SECRET' }, { id = 'b', secret_env = 'SECRET' }, \
        { id = 'c', secret_env = 'SECRET' }]";
    let route = format!("[[route]]\npath = '/api'\nscheme = 'hashdit'\n{three}\n");
    let gateway = Gateway::start(&route);
    let [mut kept, dropped, replaced] =
        ["app-1", "b", "c"].map(|id| open(&gateway, &format!("--key-id {id} --secret-env SECRET")));
    gateway.reload(
        &route.replace("'b'", "'d'").replace("'c', secret_env = '", "'c', secret_env = 'OTHER_"),
    );
    assert_closed_soon(dropped.into_iter().chain(replaced));
    kept[0].0.send("still here\n");
    assert_eq!(kept[0].1.line().unwrap(), "still here");
    gateway.reload(HOOK);
    assert_closed_soon(kept);
}

#[test]
fn an_upload_that_began_before_a_reload_needs_a_secret_that_it_has_left() {
    for route in [API.to_owned(), format!("{HOOK}inbox = true\n")] {
        let gateway = Gateway::start(&route);
        let request = if route == API { gateway.api_call("/api") } else { gateway.delivery() };
        let (start, rest) = request.split_at(request.len() - 2);
        let mut client = gateway.connect();
        client.send(with_headers(start, &["Expect: 100-continue"]));
        assert_eq!(client.head().unwrap().outcome(), "100");
        gateway.reload(&route.replace("\"SECRET", "\"OTHER_SECRET"));
        gateway.logged("reloaded");
        assert_eq!(client.send(rest).message().outcome(), "401 bad-signature");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_revoked_keys_http2_stream_is_reset_and_its_neighbour_stays() {
    let tls = TlsGateway::start(ISSUED);
    let (gateway, connection) = (&tls.gateway, tls.http2().await);
    let mut streams = Vec::new();
    for id in ["revoked", "kept"] {
        let response = connection.send(translated(&signed(gateway, &issue(gateway, id), &[HOLD])));
        let (_, mut server) = gateway.upstream.held();
        server.send(LONG);
        streams.push((response.await.unwrap().into_body(), server));
    }
    keys(gateway, "revoke revoked");
    let ended = tokio::time::timeout(Duration::from_secs(10), streams[0].0.frame()).await;
    assert!(ended.unwrap().unwrap().is_err());
    streams[1].1.send("more");
    assert_eq!(streams[1].0.frame().await.unwrap().unwrap().into_data().unwrap(), "more");
}
