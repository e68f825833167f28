//! Long work leaves the async thread, and the user's other code does not.

use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::ThreadId;
use std::time::SystemTime;

use axum::Router;
use axum::body::Bytes;
use futures_util::FutureExt;
use waxseal::{Clock, KeyLookup, ManualClock, schemes};

use crate::support::*;

/// The reply, and whether the runtime started a blocking thread for it.
fn send_and_watch(app: &Router, request: &http::Request<Bytes>) -> (Reply, bool) {
    let has_left = Arc::new(AtomicBool::new(false));
    let (seen, mut runtime) = (has_left.clone(), tokio::runtime::Builder::new_current_thread());
    runtime.enable_time().on_thread_start(move || seen.store(true, SeqCst));
    (runtime.build().unwrap().block_on(send(app, request)), has_left.load(SeqCst))
}

#[test]
fn only_a_request_that_may_take_long_leaves_the_thread() {
    let json = |bytes: usize| format!(r#"{{"a":"{}"}}"#, "x".repeat(bytes));
    let query = format!("/?a={}", "b".repeat(20_000));
    let many = format!("/?{}", (0..70).map(|name| format!("{name}=1&")).collect::<String>());
    let cases = [
        (schemes::stripe(), "/", json(500_000), true),
        (schemes::stripe(), "/", json(1_500_000), false),
        (schemes::nowpayments(), "/", json(2000), true),
        (schemes::nowpayments(), "/", json(4000), false),
        (schemes::linear(), "/", json(20_000), false),
        (schemes::hashdit(), "/", json(20_000), true),
        (schemes::hashdit(), &query, json(10), false),
        (schemes::hashdit(), &many, json(10), false),
    ];
    for (scheme, target, body, stays) in cases {
        let rig = Rig::new(scheme);
        let (signed, name) = (rig.sign("POST", target, body), rig.scheme.name());
        let (reply, has_left) = send_and_watch(&rig.app(), &signed);
        assert_eq!(has_left, !stays, "{name}");
        assert_eq!((reply.code(), &reply.body), ("ok", signed.body()), "{name}");
        let forged =
            with_body(&signed, signed.body().iter().map(|it| it ^ u8::from(*it == b'x')).collect());
        assert_eq!(send_and_watch(&rig.app(), &forged).0.code(), "bad-signature", "{name}");
    }
}

#[tokio::test]
async fn lookups_handlers_and_responses_run_in_the_requests_own_task() {
    tokio::task_local!(static MARK: ());
    let rig = Rig::new(schemes::linear());
    let keys = KeyLookup::with_head(|_, _| {
        MARK.get();
        async { Ok::<_, Infallible>(Some(key())) }
    });
    let builder = rig.builder().keys(keys).respond_with(|_| MARK.with(|()| Default::default()));
    let app = Router::new().fallback(async || MARK.get()).layer(builder.build().unwrap());
    let signed = rig.post(format!(r#"{{"a":"{}"}}"#, "x".repeat(20_000)));
    let forged = with_header(signed.clone(), "linear-signature", &"0".repeat(64));
    let both = async { [code(&app, &signed).await, code(&app, &forged).await] };
    assert_eq!(MARK.scope((), both).await, ["ok", "bad-signature"]);
}

/// The window is checked in the same stretch of work as the body's credentials are read.
#[derive(Clone)]
struct WatchedClock(ManualClock, Arc<Mutex<Vec<ThreadId>>>);

impl Clock for WatchedClock {
    fn now(&self) -> SystemTime {
        self.1.lock().unwrap().push(std::thread::current().id());
        self.0.now()
    }
}

#[tokio::test]
async fn the_work_is_done_on_another_thread_and_a_dropped_request_gives_its_turn_back() {
    let rig = Rig::new(schemes::linear());
    let clock = WatchedClock(rig.clock.clone(), Arc::default());
    let app = echo(rig.builder().clock(clock.clone()));
    let signed = rig.post(format!(r#"{{"a":"{}"}}"#, "x".repeat(20_000)));
    let forged = with_header(signed.clone(), "linear-signature", &"0".repeat(64));
    (0..300).for_each(|_| drop(send(&app, &forged).now_or_never()));
    assert_eq!(code(&app, &signed).await, "ok");
    assert!(clock.1.lock().unwrap().iter().any(|id| *id != std::thread::current().id()));
}
