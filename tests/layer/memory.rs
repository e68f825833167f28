//! The memory that bodies take, across layers and until handlers drop them.

use std::time::Duration;

use axum::Router;
use axum::body::Bytes;
use waxseal::{BufferLimit, schemes};

use crate::support::bodies::{chunked, piped};
use crate::support::handlers::Handler;
use crate::support::*;

const MIB: usize = 1 << 20;

/// A handler that keeps its body for this many milliseconds.
fn holding(builder: waxseal::VerifyLayerBuilder, millis: u64) -> Router {
    let handler = async move |body: Bytes| {
        tokio::time::sleep(Duration::from_millis(millis)).await;
        body.len().to_string()
    };
    Router::new().fallback(handler).layer(builder.build().unwrap())
}

#[tokio::test(start_paused = true)]
async fn bodies_count_until_their_handlers_drop_them_and_one_layer_cannot_take_all() {
    let (rig, limit) = (Rig::new(schemes::github()), BufferLimit::new(6 * MIB));
    let [first, second] =
        [(); 2].map(|()| holding(rig.builder().max_body(MIB).buffer_limit(limit.clone()), 60_000));
    let captured = rig.post(vec![b'a'; MIB]);
    for _ in 0..4 {
        start(&first, captured.clone()).await.abort();
    }
    assert_eq!(code(&first, &captured).await, "buffer-full");
    let fifth = start(&second, captured.clone()).await;
    assert_eq!(code(&second, &captured).await, "buffer-full");
    assert_eq!(code(&second, &rig.post("a small body needs no room")).await, "ok");
    assert_eq!(fifth.await.unwrap().code(), "ok");
    assert_eq!(code(&first, &captured).await, "ok");
}

#[tokio::test(start_paused = true)]
async fn what_is_reserved_counts_and_not_only_what_has_arrived() {
    let rig = Rig::new(schemes::stasis());
    let app = echo(rig.builder().max_body(MIB).max_buffered(MIB));
    let (sender, body) = piped();
    (0..3).for_each(|_| sender.send(vec![0; MIB / 16].into()).unwrap());
    let head = with_header(rig.post(""), "content-length", &MIB.to_string());
    let stalled = start(&app, with_body(&head, body)).await;
    assert_eq!(code(&app, &rig.post(vec![b'a'; MIB / 16])).await, "ok");
    assert_eq!(stalled.await.unwrap().code(), "buffer-full");
}

#[tokio::test(start_paused = true)]
async fn a_burst_of_honest_uploads_waits_for_room() {
    let rig = Rig::new(schemes::github());
    let app = holding(rig.builder().max_body(MIB).max_buffered(2 * MIB), 100);
    let burst = (0..10).map(|number| {
        let signed = with_header(rig.post(vec![number; MIB / 2]), "content-length", "524288");
        let chunks = signed.body().chunks(MIB / 16).map(Bytes::copy_from_slice).collect();
        send_body(&app, with_body(&signed, chunked(chunks)))
    });
    let replies = futures_util::future::join_all(burst).await;
    assert_eq!(replies.iter().map(Reply::code).collect::<Vec<_>>(), ["ok"; 10]);
}

#[tokio::test]
async fn small_deliveries_whose_clients_left_are_bounded_too() {
    let (rig, handler) = (Rig::new(schemes::github()), Handler::new());
    let builder = rig.builder().buffer_limit(BufferLimit::new(10 * MIB));
    let app = handler.behind(builder.build().unwrap());
    for _ in 0..200 {
        start(&app, with_header(rig.post("{}"), "do", "wait")).await.abort();
    }
    assert!((64..110).contains(&handler.started()), "{}", handler.started());
    assert_eq!(code(&app, &rig.post("{}")).await, "buffer-full");
    (0..20).for_each(|_| handler.open_gate());
    run_ready_tasks().await;
    assert_eq!(code(&app, &rig.post("{}")).await, "ok");
}

#[tokio::test]
async fn a_senders_largest_body_passes_axums_limit_too_unless_the_user_set_a_limit() {
    let rig = Rig::new(schemes::github());
    let large = rig.post(vec![b'a'; 3 * MIB]);
    assert_eq!(send(&holding(rig.builder(), 0), &large).await.body, (3 * MIB).to_string());
    assert_eq!(send(&holding(rig.builder().max_body(4 * MIB), 0), &large).await.status, 413);
    let with_little_memory = holding(rig.builder().max_buffered(2 * MIB), 0);
    assert_eq!(code(&with_little_memory, &large).await, "body-too-large");
}

#[tokio::test]
async fn a_stalled_upload_holds_no_permit_of_an_inner_limit() {
    let rig = Rig::new(schemes::stripe());
    let layers = tower::ServiceBuilder::new().layer(rig.builder().build().unwrap());
    let app = Router::new()
        .fallback_service(layers.concurrency_limit(1).service(Router::new().fallback(async || ())));
    let (_sender, body) = piped();
    let _stalled = start(&app, with_body(&rig.post("{}"), body)).await;
    let honest = start(&app, rig.post("{}")).await;
    assert!(honest.is_finished());
    assert_eq!(honest.await.unwrap().code(), "ok");
}

/// Sends a signed body of a MiB in 32 pieces, with this pause before each.
async fn upload(rig: &Rig, app: &Router, filling: u8, pause: Duration) -> &'static str {
    let signed = with_header(rig.post(vec![filling; MIB]), "content-length", &MIB.to_string());
    let (sender, body) = piped();
    let reply = start(app, with_body(&signed, body)).await;
    for piece in signed.body().chunks(MIB / 32) {
        tokio::time::sleep(pause).await;
        let _ = sender.send(Bytes::copy_from_slice(piece));
    }
    drop(sender);
    reply.await.unwrap().code()
}

#[tokio::test(start_paused = true)]
async fn an_upload_that_makes_progress_is_not_pushed_out_for_being_older() {
    let rig = Rig::new(schemes::github());
    let app = holding(rig.builder().max_body(MIB).max_buffered(4 * MIB), 0);
    let steady = Duration::from_millis(100);
    let burst = (0..5).map(|filling| upload(&rig, &app, filling, steady));
    assert_eq!(futures_util::future::join_all(burst).await, ["ok"; 5]);

    // Each stranger sends enough to be given all its room, and then a byte now and again.
    let strangers = async {
        let mut senders = Vec::new();
        for _ in 0..30 {
            tokio::time::sleep(3 * steady).await;
            let (sender, body) = piped();
            (0..3).for_each(|_| sender.send(vec![0; MIB / 16].into()).unwrap());
            let head = with_header(rig.post(""), "content-length", &MIB.to_string());
            start(&app, with_body(&head, body)).await;
            senders.push(sender);
            senders.iter().for_each(|sender| drop(sender.send("x".into())));
        }
    };
    assert_eq!(tokio::join!(upload(&rig, &app, 9, 3 * steady), strangers).0, "ok");
}
