//! Nothing on a page is a secret, could be sent again, or is markup that a sender wrote.

use std::convert::Infallible;

use axum::body::Bytes;
use http::Request;
use waxseal::{KeyLookup, schemes};

use crate::site::{Site, assert_has};
use crate::support::sample;
use crate::support::{Rig, SECRET, key, send, tampered, with_header, with_target};

/// The request that a visitor could copy from the page.
fn copied(page: &str) -> Request<Bytes> {
    let unescaped = |block: &str| {
        let marks = ['"', '\'', '<', '>', '&'].into_iter();
        let text = block.split("</pre>").next().unwrap().to_owned();
        marks
            .fold(text, |text, mark| text.replace(&format!("&#{};", mark as u8), &mark.to_string()))
    };
    let mut blocks = page.split("<pre>").skip(1).map(unescaped);
    let (head, body) = (blocks.next().unwrap(), blocks.last().unwrap_or_default());
    let mut lines = head.lines();
    let (method, target) = lines.next().unwrap().split_once(' ').unwrap();
    let request = Request::builder().method(method).uri(target);
    let headers = lines.map(|line| line.split_once(": ").unwrap());
    headers.fold(request, |it, (name, value)| it.header(name, value)).body(body.into()).unwrap()
}

#[tokio::test]
async fn what_is_shown_of_a_rightly_signed_request_cannot_be_sent_again_in_any_scheme() {
    let mut checked = 0;
    for sample in sample::all() {
        let name = sample.rig.scheme.name().to_owned();
        let layer = sample.builder().build().unwrap().with_scopes(["none-has-this"]);
        let (site, app) = Site::with_route(layer);
        assert_eq!(send(&app, &sample.request).await.code(), "missing-scope", "{name}");
        let page = site.page("/refusal?route=/hook&number=1").await;
        assert!(!page.contains(SECRET) && !page.contains("open-sesame"), "{name}: {page}");
        let copy = copied(&page);
        assert_eq!(copy.headers().len(), sample.request.headers().len(), "{name}");
        assert_ne!(send(&sample.app(), &copy).await.code(), "ok", "{name}: {page}");
        checked += 1;
    }
    assert!(checked > 140);
}

#[tokio::test]
async fn other_credentials_and_a_misplaced_secret_are_hidden() {
    let rig = Rig::new(schemes::stripe());
    let (site, app) = Site::with_route(rig.builder().build().unwrap());
    let request = tampered(&rig.post(format!("{{\"note\":\"{SECRET}\"}}")));
    let request = with_header(
        with_header(request, "cookie", "id=private-1"),
        "authorization",
        "Basic private-2",
    );
    send(&app, &with_header(request.clone(), "x-note", SECRET)).await;
    send(&app, &with_target(request, &format!("/{SECRET}?access_token=private-3"))).await;
    for path in [
        "/",
        "/refusals",
        "/refusal?route=/hook&number=1",
        "/refusal?route=/hook&number=2",
        "/keys",
    ] {
        let page = site.page(path).await;
        assert!(!page.contains(SECRET) && !page.contains("private-"), "{page}");
    }
}

#[tokio::test]
async fn a_request_that_went_to_the_wrong_route_cannot_be_sent_on_to_the_right_one() {
    for sample in sample::all() {
        let other = if sample.rig.scheme.name() == "github" {
            schemes::stripe()
        } else {
            schemes::github()
        };
        let layer = Rig::new(other).builder().build().unwrap().with_scopes(["none-has-this"]);
        let (site, app) = Site::with_route(layer);
        send(&app, &sample.request).await;
        let page = site.page("/refusal?route=/hook&number=1").await;
        assert_ne!(send(&sample.app(), &copied(&page)).await.code(), "ok", "{page}");
    }
}

#[tokio::test]
async fn a_credential_is_hidden_where_a_proxy_or_the_diagnosis_repeats_it() {
    let rig = Rig::new(schemes::hashdit());
    let (site, app) = Site::with_route(rig.builder().build().unwrap());
    let request = with_target(tampered(&rig.post("{}")), "/hook?access_token=private%2Dvalue");
    let request = with_header(request, "x-first-url", "/a?signature=private-other");
    send(&app, &with_header(request, "x-copy", "private-value")).await;
    let page = site.page("/refusal?route=/hook&number=1").await;
    assert_has(&page, &["The verifier signed", "<dt>Key</dt><dd>app-1<"]);
    assert!(!page.contains("private"), "{page}");
}

#[tokio::test]
async fn the_secret_of_a_key_from_a_lookup_is_hidden_and_an_unknown_id_is_cut_short() {
    let rig = Rig::new(schemes::hashdit());
    let find = async |id: String| Ok::<_, Infallible>((id == "app-1").then(key));
    let (site, app) = Site::with_route(rig.builder().keys(KeyLookup::new(find)).build().unwrap());
    send(&app, &tampered(&rig.post(format!("{{\"note\":\"{SECRET}\"}}")))).await;
    send(&app, &with_header(rig.post(""), "x-signature-appid", SECRET)).await;
    for number in [1, 2] {
        let page = site.page(&format!("/refusal?route=/hook&number={number}")).await;
        assert!(page.contains("<dt>Key</dt>") && !page.contains(SECRET), "{page}");
    }
}

#[tokio::test]
async fn what_a_sender_wrote_stays_text() {
    let (rig, markup) = (Rig::new(schemes::github()), "</pre><script>alert(1)</script>");
    let (site, app) = Site::with_route(rig.builder().build().unwrap());
    send(&app, &with_header(tampered(&rig.post(markup)), "user-agent", markup)).await;
    let reply = site.ask("GET", "/refusal?route=/hook&number=1", "").await;
    let page = String::from_utf8_lossy(&reply.body);
    assert!(!page.contains("<script"), "{page}");
    assert_has(&page, &["user-agent: &#60;/pre&#62;&#60;script"]);
    assert!(reply.header("content-security-policy").starts_with("default-src 'none';"));
}
