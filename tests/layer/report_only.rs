//! Report-only mode, which refuses nothing.

use axum::body::Bytes;
use axum::{Extension, Router};
use waxseal::{Refusal, Verified, schemes};

use crate::support::*;

#[tokio::test]
async fn a_request_that_would_be_refused_passes_unchanged_and_without_verified() {
    let rig = Rig::new(schemes::stasis());
    let handler =
        async |who: Option<Verified>, refusal: Option<Extension<Refusal>>, body: Bytes| {
            format!(
                "{} {} {}",
                who.is_some(),
                refusal.map_or("-", |refusal| refusal.code()),
                body.len()
            )
        };
    let app = Router::new()
        .fallback(handler)
        .layer(rig.builder().report_only().max_body(10).build().unwrap());
    let signed = rig.post("12345");
    let cases = [
        (&signed, "true - 5"),
        (&signed, "false replayed 5"),
        (&tampered(&signed), "false bad-signature 8"),
        (&rig.post_dated(-99, "123"), "false stale-timestamp 3"),
        (&request("POST", "/", "1"), "false missing-credentials 1"),
        (&rig.post(vec![0; 50]), "false body-too-large 50"),
    ];
    for (request, expected) in cases {
        let chunks = request.body().chunks(3).map(Bytes::copy_from_slice).collect();
        assert_eq!(
            send_body(&app, with_body(request, bodies::chunked(chunks))).await.body,
            expected
        );
    }
}

#[tokio::test]
async fn a_handler_that_takes_verified_is_still_protected() {
    let rig = Rig::new(schemes::stasis());
    let app = Router::new()
        .fallback(async |_: Verified| ())
        .layer(rig.builder().report_only().build().unwrap());
    assert_eq!(send(&app, &tampered(&rig.post(""))).await.status, 401);
}
