//! The bodies of unknown keys.

use axum::Router;
use axum::body::Bytes;
use http::Request;
use waxseal::{BufferLimit, Key, VerifyLayerBuilder, schemes};

use crate::support::bodies::{chunked, piped};
use crate::support::*;

const MIB: usize = 1 << 20;

fn tight(rig: &Rig) -> VerifyLayerBuilder {
    rig.builder().max_body(MIB).max_buffered(MIB).buffer_limit(BufferLimit::new(MIB))
}

fn forged(rig: &Rig, id: &str, body: impl Into<Bytes>) -> Request<Bytes> {
    with_body(&rig.post_as(&Key::new(id, secret("a guess")), "{}"), body.into())
}

async fn in_pieces(app: &Router, request: &Request<Bytes>) -> Reply {
    let pieces = request.body().chunks(MIB / 64).map(Bytes::copy_from_slice).collect();
    send_body(app, with_body(request, chunked(pieces))).await
}

#[tokio::test(start_paused = true)]
async fn an_unknown_keys_upload_takes_no_room_from_a_known_keys() {
    let rig = Rig::new(schemes::hashdit());
    let app = echo(tight(&rig));
    let requests = [rig.post(vec![b'a'; MIB]), forged(&rig, "nobody", vec![b'a'; MIB])];
    let mut uploads = Vec::new();
    for request in &requests {
        let (sender, body) = piped();
        let request = with_header(request.clone(), "content-length", &MIB.to_string());
        uploads.push((sender, start(&app, with_body(&request, body)).await));
    }
    let [(honest, accepted), (stranger, refused)] = uploads.try_into().unwrap();
    let began = tokio::time::Instant::now();
    // The stranger is ahead, so its room would be reserved first.
    for sender in [&stranger, &honest] {
        (0..15).for_each(|_| sender.send(vec![b'a'; MIB / 16].into()).unwrap());
        run_ready_tasks().await;
    }
    honest.send(vec![b'a'; MIB / 16].into()).unwrap();
    drop(honest);
    assert_eq!(accepted.await.unwrap().code(), "ok");
    assert!(began.elapsed().is_zero(), "it had to wait for room");
    drop(stranger);
    assert_eq!(refused.await.unwrap().code(), "bad-signature");
}

#[tokio::test(start_paused = true)]
async fn no_answer_tells_an_unknown_id_from_a_wrong_signature() {
    let rig = Rig::new(schemes::hashdit());
    let app = echo(tight(&rig));
    let answers = async |body: &str| {
        let mut answers = Vec::new();
        for id in ["app-1", "nobody"] {
            let reply = in_pieces(&app, &forged(&rig, id, body.to_owned())).await;
            answers.push((reply.code(), reply.body));
        }
        assert_eq!(answers[0], answers[1], "{} bytes", body.len());
        answers[0].0
    };
    let ambiguous = |bytes| format!("a=1;{}", "a".repeat(bytes));
    assert_eq!(answers(&ambiguous(MIB / 32)).await, "ambiguous-request");
    assert_eq!(answers(&ambiguous(MIB / 2)).await, "bad-signature");
    assert_eq!(answers(&"a".repeat(MIB / 2)).await, "bad-signature");
    assert_eq!(answers(&"a".repeat(MIB + 1)).await, "body-too-large");

    // A handler that keeps its body leaves no room for either.
    let kept = Router::new().fallback(async |body: Bytes| {
        std::future::pending::<()>().await;
        body
    });
    let app = kept.layer(tight(&rig).build().unwrap());
    let _handling = start(&app, rig.post(vec![b'a'; MIB])).await;
    for id in ["app-1", "nobody"] {
        assert_eq!(
            in_pieces(&app, &forged(&rig, id, vec![b'a'; MIB / 2])).await.code(),
            "buffer-full"
        );
    }
}

#[tokio::test]
async fn a_report_only_handler_gets_an_unknown_keys_whole_body() {
    let rig = Rig::new(schemes::hashdit());
    let request = forged(&rig, "nobody", vec![b'a'; MIB / 2]);
    assert_eq!(in_pieces(&echo(tight(&rig).report_only()), &request).await.body, request.body());
}
