//! Handlers by the type of event.

use axum::extract::State;
use axum::{Extension, Json};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use waxseal::inbox::State::{Dead, Done, Unhandled};
use waxseal::inbox::{Delivery, Filter, HandlerError, Handlers};
use waxseal::{Verified, schemes};

use crate::database::Db;
use crate::hook::Hook;

on_both! {
    each_event_goes_to_its_most_exact_handler_and_the_rest_are_kept_for_a_replay,
}

#[derive(serde::Deserialize)]
struct Event {
    id: String,
}

type Calls = State<UnboundedSender<String>>;

async fn paid(
    State(calls): Calls,
    caller: Extension<Verified>,
    Json(event): Json<Event>,
) -> Result<(), HandlerError> {
    Ok(calls.send(format!("paid {} {}", caller.key_id(), event.id))?)
}

async fn send(hook: &Hook, body: &str) {
    let request = crate::support::with_header(
        hook.rig.post(body.to_owned()),
        "content-type",
        "application/json",
    );
    assert_eq!(crate::support::code(&hook.app, &request).await, "ok");
}

async fn each_event_goes_to_its_most_exact_handler_and_the_rest_are_kept_for_a_replay(db: Db) {
    let (hook, (calls, mut called)) =
        (Hook::new(&db, schemes::stripe()).with(|it| it.concurrency(1)), unbounded_channel());
    let named = |name| {
        async move |State(calls): Calls, it: Delivery| {
            Ok(calls.send(format!("{name} {:?} {}", it.event_type(), it.replays()))?)
        }
    };
    let handlers = Handlers::new()
        .on("invoice.*", named("any"))
        .on("invoice.paid", paid)
        .on("invoice.pay*", named("long"));
    let workers = hook.endpoint.start_handlers(handlers.clone().with_state(calls.clone())).unwrap();
    for (id, kind) in ["invoice.paid", "invoice.payment_failed", "invoice.sent", "charge.failed"]
        .iter()
        .enumerate()
    {
        send(&hook, &format!(r#"{{"id":"{id}","type":"{kind}"}}"#)).await;
    }
    send(&hook, r#"{"id":"untyped"}"#).await;
    send(&hook, r#"{"id":5,"type":"invoice.paid"}"#).await;
    hook.until_states(&[Done, Done, Done, Unhandled, Unhandled, Dead]).await;
    for expected in [
        "paid app-1 0",
        r#"long Some("invoice.payment_failed") 0"#,
        r#"any Some("invoice.sent") 0"#,
    ] {
        assert_eq!(called.try_recv().unwrap(), expected);
    }
    assert!(hook.entries().await[5].last_error.as_ref().unwrap().contains("expected a string"));

    workers.shutdown().await;
    drop(hook.endpoint.start_handlers(handlers.fallback(named("rest")).with_state(calls)).unwrap());
    let unhandled = Filter::default().state(Unhandled);
    assert_eq!(hook.inbox.retry_all(&unhandled).await.unwrap().left, 2);
    assert_eq!(hook.inbox.replay_all(&unhandled).await.unwrap().changed, 2);
    hook.rig.pass_seconds(1);
    for expected in [r#"rest Some("charge.failed") 1"#, "rest None 1"] {
        assert_eq!(called.recv().await.unwrap(), expected);
    }
}

#[tokio::test]
async fn handlers_that_could_never_run_are_refused() {
    let db = Db::sqlite();
    let untyped = schemes::stripe().toml().unwrap().replace("[event]\njson = \"type\"", "");
    let untyped = waxseal::Scheme::from_toml(&untyped).unwrap();
    let on = |events: &[&str]| {
        events.iter().fold(Handlers::new(), |all, event| all.on(*event, async || Ok(())))
    };
    for (scheme, events, expected) in [
        (schemes::stripe(), &["a", "a"][..], "given twice"),
        (schemes::stripe(), &["a,b"], "not one type"),
        (schemes::stripe(), &[], "no event"),
        (untyped, &["a"], "does not say where"),
    ] {
        let error = Hook::new(&db, scheme).endpoint.start_handlers(on(events)).unwrap_err();
        assert!(error.to_string().contains(expected), "{error}");
    }
}

#[tokio::test]
async fn a_delivery_from_before_types_were_stored_finds_its_handler() {
    let db = Db::sqlite();
    let hook = Hook::new(&db, schemes::stripe());
    send(&hook, r#"{"id":"1","type":"a"}"#).await;
    hook.pool.run("UPDATE waxseal_deliveries SET event = NULL").await;
    drop(hook.endpoint.start_handlers(Handlers::new().on("a", async || Ok(()))).unwrap());
    hook.until_states(&[Done]).await;
}
