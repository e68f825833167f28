//! Buffering: the cap, the deadline, and the budget that all requests share.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::{Body, Bytes};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tokio::sync::Semaphore;
use waxseal::{Allow, KeyLookup, schemes};

use crate::support::bodies::{chunked, must_not_be_read, piped};
use crate::support::*;

#[tokio::test]
async fn a_body_may_reach_the_cap_but_not_pass_it() {
    let rig = Rig::new(schemes::stasis());
    let app = echo(rig.builder().max_body(100));
    for (len, expected) in [(100, "ok"), (101, "body-too-large")] {
        assert_eq!(code(&app, &rig.post(vec![b'a'; len])).await, expected);
        let signed = rig.post(vec![b'b'; len]);
        let chunks = signed.body().chunks(7).map(Bytes::copy_from_slice).collect();
        assert_eq!(send_body(&app, with_body(&signed, chunked(chunks))).await.code(), expected);
    }
}

#[tokio::test]
async fn a_route_can_have_its_own_cap_on_a_shared_layer() {
    let rig = Rig::new(schemes::stasis());
    let layer = rig.builder().max_body(100).build().unwrap();
    let length = || axum::routing::post(async |body: Bytes| body.len().to_string());
    let app = Router::new()
        .route("/usual", length().route_layer(layer.clone()))
        .route("/small", length().route_layer(layer.with_max_body(10).unwrap()))
        .route(
            "/large",
            length().route_layer(layer.with_max_body(3 << 20).unwrap().with_cost(2).unwrap()),
        );
    for (path, cap) in [("/usual", 100), ("/small", 10), ("/large", 3 << 20)] {
        let fits = rig.sign("POST", path, vec![b'a'; cap]);
        assert_eq!(send(&app, &fits).await.body, cap.to_string());
        assert_eq!(code(&app, &fits).await, "replayed");
        let over = rig.sign("POST", path, vec![b'a'; cap + 1]);
        assert_eq!(code(&app, &over).await, "body-too-large");
        let undeclared =
            with_body(&over, chunked(vec![over.body().slice(..5), over.body().slice(5..)]));
        assert_eq!(send_body(&app, undeclared).await.code(), "body-too-large");
    }
    assert_eq!(layer.with_max_body(1 << 30).unwrap_err().setting(), Some("max_buffered"));
}

#[tokio::test]
async fn a_fault_in_the_head_is_refused_before_the_body_is_read() {
    let rig = Rig::new(schemes::aevo());
    let cases = [
        (rig.post_dated(-999, "{}"), "stale-timestamp"),
        (with_header(rig.post("{}"), "aevo-signature", "zz"), "malformed-credentials"),
        (with_header(rig.post("{}"), "content-length", "2097153"), "body-too-large"),
        (with_target(rig.post("{}"), "/hook?a=1"), "unsigned-query"),
        (request("POST", "/hook", ""), "missing-credentials"),
    ];
    for (request, expected) in cases {
        assert_eq!(
            send_body(&rig.app(), with_body(&request, must_not_be_read())).await.code(),
            expected
        );
    }
    let rig = Rig::new(schemes::rfc9421());
    let declared = with_header(rig.sign("GET", "/", ""), "content-length", "1");
    assert_eq!(
        send_body(&rig.app(), with_body(&declared, must_not_be_read())).await.code(),
        "unsigned-body"
    );
}

#[tokio::test(start_paused = true)]
async fn a_slow_upload_does_not_extend_the_deadline() {
    let rig = Rig::new(schemes::stasis());
    let (sender, body) = piped();
    let slow = start(&rig.app(), with_body(&rig.post("{}"), body)).await;
    for _ in 0..4 {
        assert!(!slow.is_finished());
        sender.send(" ".into()).unwrap();
        tokio::time::sleep(Duration::from_secs(8)).await;
    }
    assert!(slow.is_finished());
    assert_eq!(slow.await.unwrap().status, 408);
}

#[tokio::test]
async fn a_body_that_breaks_off_is_refused_even_if_its_start_is_signed() {
    let rig = Rig::new(schemes::stasis());
    let body = Body::from_stream(futures_util::stream::iter([Ok("{}"), Err("reset")]));
    assert_eq!(
        send_body(&rig.app(), with_body(&rig.post("{}"), body)).await.code(),
        "malformed-request"
    );
}

#[tokio::test]
async fn trailers_reach_the_handler() {
    let rig = Rig::new(schemes::stasis());
    let handler = async |body: Body| {
        let all = body.collect().await.unwrap();
        format!("{:?} {:?}", all.trailers().cloned(), all.to_bytes())
    };
    let app = Router::new().fallback(handler).layer(rig.builder().build().unwrap());
    let trailers = with_header(http::Request::default(), "sum", "7").headers().clone();
    let frames =
        [Frame::data(Bytes::from("{")), Frame::data("}".into()), Frame::trailers(trailers)];
    let body = StreamBody::new(futures_util::stream::iter(frames.map(Ok::<_, axum::Error>)));
    let reply = send_body(&app, with_body(&rig.post("{}"), Body::new(body))).await;
    assert_eq!(reply.body, r#"Some({"sum": "7"}) b"{}""#);
}

#[tokio::test]
async fn a_body_in_one_chunk_is_not_copied() {
    let rig = Rig::new(schemes::stasis());
    let signed = rig.post(vec![b'a'; 1000]);
    assert_eq!(send(&rig.app(), &signed).await.body.as_ptr(), signed.body().as_ptr());
}

#[tokio::test(start_paused = true)]
async fn a_thousand_stalled_uploads_do_not_lock_out_an_honest_one() {
    let rig = Rig::new(schemes::stasis());
    let app = echo(rig.builder().max_body(1000).max_buffered(10_000));
    let (head, mut stalled) = (rig.post("never sent"), Vec::new());
    for _ in 0..1000 {
        let (sender, body) = piped();
        sender.send(vec![0; 1000].into()).unwrap();
        stalled.push((sender, start(&app, with_body(&head, body)).await));
    }
    let honest = rig.post(vec![b'a'; 1000]);
    let chunks = honest.body().chunks(100).map(Bytes::copy_from_slice).collect();
    assert_eq!(send_body(&app, with_body(&honest, chunked(chunks))).await.code(), "ok");
    assert_eq!(stalled.iter().filter(|(_, task)| !task.is_finished()).count(), 9);
    let oldest = stalled.swap_remove(0).1.await.unwrap();
    assert_eq!((oldest.status, oldest.code()), (503, "buffer-full"));
}

#[tokio::test(start_paused = true)]
async fn an_abandoned_upload_gives_its_bytes_back() {
    let rig = Rig::new(schemes::stasis());
    let app = echo(rig.builder().max_body(1000).max_buffered(1000));
    let (patient, body) = piped();
    patient.send("{".into()).unwrap();
    let first = start(&app, with_body(&rig.post("{}"), body)).await;
    for _ in 0..5 {
        let (sender, body) = piped();
        sender.send(vec![0; 999].into()).unwrap();
        start(&app, with_body(&rig.post(""), body)).await.abort();
        run_ready_tasks().await;
    }
    patient.send("}".into()).unwrap();
    drop(patient);
    assert_eq!(first.await.unwrap().code(), "ok");
}

#[tokio::test]
async fn with_several_schemes_or_a_handshake_the_body_is_read_early_only_if_it_must_be() {
    let of = |scheme| Rig::new(scheme).builder();
    let builders = [
        of(schemes::aevo()).add_scheme(schemes::aevo_secret()),
        of(schemes::slack()).answer_handshakes(),
        of(schemes::dropbox()).answer_handshakes(),
        of(schemes::woocommerce()).add_scheme(schemes::github()),
    ];
    for builder in builders {
        let unsigned = with_body(&request("POST", "/", ""), must_not_be_read());
        assert_eq!(send_body(&echo(builder), unsigned).await.code(), "missing-credentials");
    }
}

#[tokio::test]
async fn an_unsigned_body_is_refused_though_no_length_declared_it() {
    let rig = Rig::new(schemes::rfc9421());
    let added = with_body(&rig.sign("GET", "/", ""), chunked(vec!["{}".into()]));
    assert_eq!(send_body(&rig.app(), added).await.code(), "unsigned-body");
}

#[test]
fn calling_the_service_needs_no_runtime_until_its_future_is_polled() {
    use tower::{Layer, Service};
    for scheme in [schemes::stripe(), schemes::recommended()] {
        let (rig, (sender, body)) = (Rig::new(scheme), bodies::piped());
        let mut service = rig.builder().build().unwrap().layer(Router::new().fallback(async || {}));
        let future = service.call(with_body(&rig.post("{}"), body));
        sender.send("{}".into()).unwrap();
        drop(sender);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        assert_eq!(runtime.block_on(future).unwrap().status(), 200);
    }
}

#[tokio::test]
async fn a_future_that_is_never_polled_leaves_no_record() {
    use tower::{Layer, Service};
    for scheme in [schemes::hashdit(), schemes::recommended()] {
        let rig = Rig::new(scheme);
        let mut service = rig.builder().build().unwrap().layer(Router::new().fallback(async || {}));
        let signed = rig.post("{}");
        let [dropped, first, second] =
            [(); 3].map(|()| service.call(signed.clone().map(Body::from)));
        drop(dropped);
        run_ready_tasks().await;
        assert_eq!(first.await.unwrap().status(), 200);
        assert_eq!(second.await.unwrap().status(), 409);
    }
}

#[tokio::test]
async fn an_early_body_counts_as_buffered_during_a_key_lookup_and_not_after_it() {
    let (rig, store) = (Rig::new(schemes::mailgun()), stores::FlakyStore::default());
    let gate = Arc::new(Semaphore::new(0));
    let opened = gate.clone();
    let keys = KeyLookup::with_head(move |_, _| {
        let opened = opened.clone();
        async move { opened.acquire().await.map(|_| Some(key())) }
    });
    let builder = rig.builder().keys(keys).store(store.clone()).endpoint("shop");
    let app = echo(builder.allow(Allow::UnsignedBody).max_body(1000).max_buffered(1000));
    let delivery = || rig.post(format!(r#"{{"text":"{}"}}"#, "x".repeat(500)));

    store.set(stores::Health::Hanging);
    let _first = start(&app, delivery()).await;
    assert_eq!(code(&app, &delivery()).await, "buffer-full");
    gate.add_permits(1);
    run_ready_tasks().await;
    store.set(stores::Health::Up);
    assert_eq!(code(&app, &delivery()).await, "ok");
}
