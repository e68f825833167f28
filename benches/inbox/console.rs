//! How long the console's pages take on a large inbox.

use std::time::Instant;

use axum::body::Body;
use http::Request;
use tower::ServiceExt;
use waxseal::inbox::{Filter, Inbox};
use waxseal::{Console, Secret};

use crate::support::{SECRET, median};

pub async fn time_pages(name: &str, inbox: Inbox) {
    let entry = inbox.list(&Filter::default().limit(1)).await.unwrap().remove(0);
    let old = Filter::default().before(&entry).limit(5000);
    let cursor = inbox.page(&old).await.unwrap().next.unwrap_or_default();
    let sender_id = entry.sender_id.unwrap();
    let console = Console::new(Secret::new(SECRET).unwrap()).unwrap().inbox(inbox).into_router();
    for page in [
        "/",
        "/deliveries",
        &format!("/deliveries/{}", entry.id),
        &format!("/deliveries?q={sender_id}"),
        &format!("/deliveries?q={}", &sender_id[..sender_id.len() - 2]),
        &format!("/deliveries?q={}", &entry.id[..8]),
        &format!("/deliveries?q={}", entry.key_id),
        "/deliveries?q=evt_",
        "/deliveries?q=no.such.event&in=event",
        "/deliveries?q=no.such&in=event-start",
        "/deliveries?q=no-such-key&in=key",
        "/deliveries?state=pending",
        "/deliveries?state=dead&route=stripe",
        &format!("/deliveries?state=done&before={cursor}"),
        "/deliveries?from=2020-01-01&until=2020-01-02",
        "/deliveries?route=one-with-no-deliveries",
        "/?span=day",
        "/aside",
        &format!("/confirm?action=replay&id={}", entry.id),
        "/confirm?action=retry&state=dead",
        "/confirm?action=delete",
        // This one reads bodies.
        "/deliveries?q=evt_&in=body",
    ] {
        let mut samples = Vec::new();
        for _ in 0..5 {
            let request = Request::get(page).header("authorization", format!("Bearer {SECRET}"));
            let start = Instant::now();
            let response = console.clone().oneshot(request.body(Body::empty()).unwrap()).await;
            assert_eq!(response.unwrap().status(), 200, "{page}");
            samples.push(start.elapsed().as_secs_f64() * 1000.0);
        }
        println!("{name}: {page} takes {:.1} ms.", median(samples));
    }
}
