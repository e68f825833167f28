//! The console behind an application's own login, and the end of a session.

use axum::body::Bytes;
use http::Request;
use waxseal::inbox::Inbox;

use crate::site::{Site, TOKEN, console};
use crate::support::logs::Logs;
use crate::support::{from_peer, request, send, with_header};

async fn site() -> (Site, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    // It has dead letters, and so a form to retry them.
    std::fs::write(folder.path().join("db"), include_bytes!("../released/waxseal.db")).unwrap();
    let url = format!("sqlite://{}/db", folder.path().display());
    let pool = sqlx::SqlitePool::connect(&url).await.unwrap();
    let inbox = Inbox::open(pool).await.unwrap();
    let console = console().inbox(inbox).login_with(|head| head.extensions.get().cloned());
    (Site::of(console), folder)
}

fn post(path: &str, fields: &str) -> Request<Bytes> {
    let form = request("POST", &format!("/console{path}"), fields.to_owned());
    from_peer(with_header(form, "content-type", "application/x-www-form-urlencoded"), "192.0.2.1")
}

fn as_user(mut request: Request<Bytes>, name: &str) -> Request<Bytes> {
    request.extensions_mut().insert(name.to_owned());
    request
}

async fn form_token(site: &Site, visit: Request<Bytes>) -> String {
    let page = String::from_utf8(send(&site.0, &visit).await.body.into()).unwrap();
    let value = page.split("name=\"form_token\" value=\"").nth(1).expect(&page);
    format!("form_token={}", value.split('"').next().unwrap())
}

#[tokio::test]
async fn a_token_that_a_proxy_adds_lets_no_other_site_retry() {
    let (site, _folder) = site().await;
    for (name, value, status) in [
        ("sec-fetch-site", "cross-site", 403),
        ("sec-fetch-site", "same-site", 403),
        ("origin", "https://elsewhere.example", 403),
        ("origin", "null", 403),
        ("referer", "https://elsewhere.example/api.example.com", 403),
        ("sec-fetch-site", "same-origin", 303),
        ("referer", "https://api.example.com/console/", 303),
        ("user-agent", "a script", 303),
    ] {
        let retry = with_header(post("/retry", ""), "authorization", &format!("Bearer {TOKEN}"));
        assert_eq!(send(&site.0, &with_header(retry, name, value)).await.status, status, "{value}");
    }
}

#[tokio::test]
async fn an_applications_user_needs_a_form_of_their_own_and_is_named_in_the_log() {
    let ((site, _folder), logs) = (site().await, Logs::capture());
    let visit = request("GET", "/console/confirm?action=retry", "");
    assert_eq!(send(&site.0, &visit).await.status, 401);
    let own = form_token(&site, as_user(visit, "ann")).await + "&shown=0&route=none";
    for (user, fields, status) in [("ann", "", 403), ("bob", &own, 403), ("ann", &own, 303)] {
        assert_eq!(send(&site.0, &as_user(post("/retry", fields), user)).await.status, status);
    }
    let from_elsewhere = with_header(post("/retry", &own), "sec-fetch-site", "cross-site");
    assert_eq!(send(&site.0, &as_user(from_elsewhere, "ann")).await.status, 403);
    assert!(
        logs.text().contains(r#"retried from the console user="ann" client="192.0.2.1""#),
        "{}",
        logs.text()
    );
}

#[tokio::test]
async fn a_copy_of_the_cookie_ends_with_its_session() {
    let (site, _folder) = site().await;
    let mut cookies = Vec::new();
    for _ in 0..2 {
        let reply = send(&site.0, &post("/login", &format!("token={TOKEN}"))).await;
        cookies.push(reply.header("set-cookie").split(';').next().unwrap().to_owned());
    }
    let visit = |at: usize| with_header(request("GET", "/console/", ""), "cookie", &cookies[at]);
    let log_out =
        with_header(post("/logout", &form_token(&site, visit(0)).await), "cookie", &cookies[0]);
    assert_eq!(send(&site.0, &log_out).await.status, 303);
    assert_eq!(
        [send(&site.0, &visit(0)).await.status, send(&site.0, &visit(1)).await.status],
        [401, 200]
    );
}

#[tokio::test]
async fn other_clients_guesses_keep_nobody_out() {
    let (site, _folder) = site().await;
    for guess in 0..60 {
        let peer = format!("198.51.100.{}", guess / 10);
        assert_eq!(
            send(&site.0, &from_peer(post("/login", "token=wrong"), &peer)).await.status,
            401
        );
    }
    assert_eq!(send(&site.0, &post("/login", &format!("token={TOKEN}"))).await.status, 303);
}

#[tokio::test]
async fn an_action_after_the_login_has_ended_says_that_nothing_was_done_and_leads_back() {
    let (site, _folder) = site().await;
    let page = "https://api.example.com/console/confirm?action=retry";
    let reply = send(&site.0, &with_header(post("/retry", "shown=1"), "referer", page)).await;
    assert_eq!(reply.status, 401);
    let texts = ["so nothing was done", "value=\"/confirm?action=retry\""];
    crate::site::assert_has(str::from_utf8(&reply.body).unwrap(), &texts);
}

#[tokio::test]
async fn two_consoles_on_one_host_have_a_cookie_each() {
    let (site, _folder) = site().await;
    let mut names = Vec::new();
    for host in ["localhost:9090", "localhost:9091"] {
        let login = with_header(post("/login", &format!("token={TOKEN}")), "host", host);
        let reply = send(&site.0, &login).await;
        let cookie = reply.header("set-cookie").split(';').next().unwrap();
        let visit = with_header(request("GET", "/console/", ""), "host", host);
        assert_eq!(send(&site.0, &with_header(visit, "cookie", cookie)).await.status, 200);
        names.push(cookie.split('=').next().unwrap().to_owned());
    }
    assert_ne!(names[0], names[1]);
}
