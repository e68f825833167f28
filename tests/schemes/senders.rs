//! Each built-in webhook against what its `[sender]` table says of the sender.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use axum::Router;
use axum::body::Bytes;
use http::Request;
use tokio::time::{Instant, advance, sleep};
use toml::de::{DeTable, DeValue};
use waxseal::store::MemoryStore;
use waxseal::{Allow, Clock, Key, Scheme, Signer, VerifyLayer, VerifyLayerBuilder, schemes};

use crate::events;
use crate::support::handlers::Handler;
use crate::support::stores::{FlakyStore, Health};
use crate::support::*;

/// Nothing that these sign is the same in a retry and different in every other event.
const NOT_RECOGNISED: &str = "buildkite buildkite-token cloudinary contentful figma flutterwave-v3 gitlab plaid \
    recurly revolut sanity tailscale telegram xendit zendesk";

/// Follows tokio's paused time, so that leases, timers and timestamps move together.
#[derive(Clone)]
struct PausedClock(Instant);

impl Clock for PausedClock {
    fn now(&self) -> SystemTime {
        UNIX_EPOCH + Duration::from_millis(NOW_MS) + self.elapsed()
    }

    fn elapsed(&self) -> Duration {
        self.0.elapsed()
    }
}

struct Sender {
    scheme: Scheme,
    signer: Signer,
    verifying_key: Key,
    clock: PausedClock,
}

fn senders() -> impl Iterator<Item = Sender> {
    let all = schemes::names().map(sample::scheme);
    all.filter(Scheme::is_webhook).map(|scheme| {
        let (signing_key, verifying_key) = sample::keys(scheme.name());
        let clock = PausedClock(Instant::now());
        let signer = Signer::new(scheme.clone(), signing_key).unwrap().with_clock(clock.clone());
        let signer = signer.with_public_url(&format!("https://{HOST}")).unwrap();
        Sender { scheme, signer, verifying_key, clock }
    })
}

impl Sender {
    /// The values of one field of `[sender]`, as text.
    fn fact(&self, name: &str) -> Vec<String> {
        let file = DeTable::parse(self.scheme.toml().unwrap()).unwrap().into_inner();
        let fact = file.get("sender").and_then(|table| table.get_ref().get(name));
        let text = |value: &DeValue| value.as_str().unwrap().to_owned();
        match fact.map(|fact| fact.get_ref()) {
            None => Vec::new(),
            Some(DeValue::Boolean(flag)) => vec![flag.to_string()],
            Some(DeValue::Array(all)) => all.iter().map(|value| text(value.get_ref())).collect(),
            Some(value) => vec![text(value)],
        }
    }

    fn durations(&self, name: &str) -> Vec<Duration> {
        let parse = |text: &String| {
            let span: jiff::Span = text.parse().unwrap();
            span.to_duration(jiff::SpanRelativeTo::days_are_24_hours()).unwrap().unsigned_abs()
        };
        self.fact(name).iter().map(parse).collect()
    }

    /// The waits of a sender that gives up as early as its table allows. If it is not known to
    /// retry, an operator resends after an hour.
    fn shortest_schedule(&self) -> Vec<Duration> {
        let mut waits = self.durations("retries");
        if let [period] = self.durations("retries_for")[..] {
            let rest = (period / 2).saturating_sub(waits.iter().sum());
            waits.extend([8, 8, 4, 2].map(|share| rest / share));
        }
        if waits.is_empty() { vec![Duration::from_secs(3600)] } else { waits }
    }

    /// The time of the last retry, if every attempt before it runs into the sender's timeout.
    fn latest_retry(&self) -> Duration {
        let waits = self.shortest_schedule();
        let timeouts = self.durations("timeout").pop().unwrap_or_default() * waits.len() as u32;
        self.durations("retries_for").pop().unwrap_or(waits.iter().sum()) + timeouts
    }

    fn builder(&self) -> VerifyLayerBuilder {
        let builder = VerifyLayer::builder(self.scheme.clone()).keys(self.verifying_key.clone());
        builder
            .clock(self.clock.clone())
            .public_url(format!("https://{HOST}"))
            .allow(Allow::UnsignedBody)
            .allow(Allow::UnsignedQuery)
            .allow(Allow::AnyReceiver)
    }

    fn first_attempt(&self) -> Request<Bytes> {
        self.signer.sign(events::delivery(self.scheme.name(), 1, 0)).unwrap()
    }

    fn retry(&self, first: &Request<Bytes>, attempt: usize) -> Request<Bytes> {
        if self.fact("keeps_timestamp") == ["true"] {
            return first.clone();
        }
        let mut retry = events::delivery(self.scheme.name(), 1, attempt);
        // The signer keeps a delivery's id, and replaces its timestamp and signature.
        *retry.headers_mut() = first.headers().clone();
        self.signer.sign(retry).unwrap()
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Failure {
    Error,
    Panic,
    OutcomeUnknown,
    Hang,
    ClientHangsUp,
    ProcessDies,
    StoreDown,
}

/// Sends the first attempt to a replica of its own, and makes it fail.
async fn fail(sender: &Sender, first: &Request<Bytes>, records: &MemoryStore, failure: Failure) {
    let (store, handler) = (FlakyStore::around(records.clone()), Handler::new());
    let app =
        handler.behind(sender.builder().store(store.clone()).endpoint("shop").build().unwrap());
    let order = match failure {
        Failure::Error | Failure::StoreDown => "fail",
        Failure::Panic => "panic",
        Failure::OutcomeUnknown => "unknown",
        Failure::Hang | Failure::ClientHangsUp | Failure::ProcessDies => "wait",
    };
    if failure == Failure::StoreDown {
        store.set(Health::Failing);
    }
    let client = start(&app, with_header(first.clone(), "do", order)).await;
    // A chain of certificates is checked on another thread.
    while failure != Failure::StoreDown && handler.started() == 0 && !client.is_finished() {
        run_ready_tasks().await;
    }
    assert!(handler.started() == 1 || failure == Failure::StoreDown, "{:?}", sender.scheme);
    match failure {
        Failure::ClientHangsUp => client.abort(),
        // The store never hears from that replica again.
        Failure::ProcessDies => store.set(Health::Hanging),
        _ => {}
    }
}

async fn a_retry_gets_through_after(failure: Failure) {
    for sender in senders() {
        let name = sender.scheme.name();
        let records = MemoryStore::with_capacity_and_clock(1000, sender.clock.clone());
        let first = sender.first_attempt();
        fail(&sender, &first, &records, failure).await;

        let app = echo(sender.builder().store(records).endpoint("shop"));
        let mut answers = Vec::new();
        for (index, wait) in sender.shortest_schedule().into_iter().enumerate() {
            sleep(wait).await;
            answers.push(code(&app, &sender.retry(&first, index + 1)).await);
        }
        let mut decided = answers.iter().filter(|answer| **answer != "delivery-in-progress");
        assert_eq!(decided.next(), Some(&"ok"), "{name}: {answers:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_retry_gets_through_after_an_error() {
    a_retry_gets_through_after(Failure::Error).await;
}

#[tokio::test(start_paused = true)]
async fn a_retry_gets_through_after_a_panic() {
    a_retry_gets_through_after(Failure::Panic).await;
}

#[tokio::test(start_paused = true)]
async fn a_retry_gets_through_after_an_unknown_outcome() {
    a_retry_gets_through_after(Failure::OutcomeUnknown).await;
}

#[tokio::test(start_paused = true)]
async fn a_retry_gets_through_while_the_first_handler_hangs() {
    a_retry_gets_through_after(Failure::Hang).await;
}

#[tokio::test(start_paused = true)]
async fn a_retry_gets_through_after_the_client_hung_up() {
    a_retry_gets_through_after(Failure::ClientHangsUp).await;
}

#[tokio::test(start_paused = true)]
async fn a_retry_gets_through_after_the_process_died() {
    a_retry_gets_through_after(Failure::ProcessDies).await;
}

#[tokio::test(start_paused = true)]
async fn a_retry_gets_through_after_the_store_was_down() {
    a_retry_gets_through_after(Failure::StoreDown).await;
}

#[tokio::test(start_paused = true)]
async fn the_last_retry_passes_if_it_is_the_first_to_arrive() {
    for sender in senders() {
        let (app, first) = (echo(sender.builder()), sender.first_attempt());
        advance(sender.latest_retry()).await;
        assert_eq!(code(&app, &sender.retry(&first, 9)).await, "ok", "{}", sender.scheme.name());
    }
}

/// Whether the delivery is kept from the handler, or reaches it with a flag.
async fn is_recognised(app: &Router, request: &Request<Bytes>) -> bool {
    let reply = send(app, request).await;
    assert!(reply.status < 300, "{reply:?}");
    reply.code() == "duplicate-delivery" || reply.header("seen") == "true"
}

#[tokio::test(start_paused = true)]
async fn a_finished_delivery_is_recognised_until_the_last_retry_and_the_next_event_is_not() {
    let mut not_recognised = Vec::new();
    for sender in senders() {
        let name = sender.scheme.name();
        let (app, first) = (echo(sender.builder()), sender.first_attempt());
        assert!(!is_recognised(&app, &first).await, "{name}");
        let next = sender.signer.sign(events::delivery(name, 2, 0)).unwrap();
        assert!(!is_recognised(&app, &next).await, "{name}");

        advance(sender.latest_retry()).await;
        if !is_recognised(&app, &sender.retry(&first, 9)).await {
            not_recognised.push(name.to_owned());
        }
    }
    let expected = NOT_RECOGNISED.split(' ').filter(|name| schemes::by_name(name).is_ok());
    assert_eq!(not_recognised, expected.collect::<Vec<_>>());
}

#[tokio::test(start_paused = true)]
async fn a_finished_delivery_is_never_replayed_at_any_age() {
    let dated = |sender: &Sender| sender.scheme.coverage().signed().contains(&"timestamp");
    let is_single_use = |sender: &Sender| !sender.scheme.toml().unwrap().contains("\"reusable\"");
    for sender in senders().filter(dated).filter(is_single_use) {
        let (app, first) = (echo(sender.builder()), sender.first_attempt());
        assert_eq!(code(&app, &first).await, "ok");
        let mut answers = Vec::new();
        for _ in 0..200 {
            advance(Duration::from_secs(299 * (1 + answers.len() as u64 / 20))).await;
            answers.push(code(&app, &first).await);
        }
        // Some windows reach back for days.
        for _ in 0..200 {
            advance(Duration::from_secs(3 * 3600)).await;
            answers.push(code(&app, &first).await);
        }
        answers.dedup();
        assert_eq!(answers, ["duplicate-delivery", "stale-timestamp"], "{}", sender.scheme.name());
    }
}

#[tokio::test]
async fn the_window_reaches_back_over_the_retries_only_and_a_set_window_wins() {
    for (scheme, minutes) in
        [(schemes::mailgun(), 545), (schemes::linear(), 478), (schemes::zoom(), 100)]
    {
        let rig = Rig::new(scheme);
        let builder = rig.builder().allow(Allow::UnsignedBody);
        let (usual, set) = (echo(builder.clone()), echo(builder.window(Duration::from_secs(60))));
        for (app, seconds, answer) in [
            (&usual, -60 * minutes, "ok"),
            (&usual, -60 * (minutes + 1), "stale-timestamp"),
            (&usual, 301, "future-timestamp"),
            (&set, -61, "stale-timestamp"),
        ] {
            assert_eq!(code(app, &rig.post_dated(seconds, "{}")).await, answer, "{seconds}");
        }
    }
}

#[tokio::test]
async fn each_senders_largest_body_passes_with_default_settings() {
    let mut tried = Vec::new();
    for sender in senders() {
        let (name, Some(size)) = (sender.scheme.name(), sender.fact("max_body").pop()) else {
            continue;
        };
        let (count, unit) = size.split_at(size.len() - 3);
        let size = count.parse::<usize>().unwrap() << if unit == "MiB" { 20 } else { 10 };
        // An attachment is not parsed, so it is quick to sign and to check at this size.
        let delivery =
            |padding| sender.signer.sign(events::mail("b", &"x".repeat(padding))).unwrap();
        let largest = delivery(size - delivery(0).body().len());
        assert_eq!(largest.body().len(), size);
        let handler = Handler::new();
        let app = handler.behind(sender.builder().build().unwrap());
        assert_eq!((code(&app, &largest).await, handler.finished()), ("ok", 1), "{name}");
        tried.push(name.to_owned());
    }
    assert!(tried.contains(&"github".into()), "{tried:?}");
}
