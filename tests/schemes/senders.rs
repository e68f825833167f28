//! Each built-in webhook against what its `[sender]` table says of the sender.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use axum::body::Bytes;
use http::{HeaderName, Request};
use tokio::time::{Instant, advance, sleep};
use toml::de::{DeTable, DeValue};
use waxseal::store::MemoryStore;
use waxseal::{Allow, Clock, Key, Scheme, Signer, VerifyLayer, VerifyLayerBuilder, schemes};

use crate::events::{self, Fate, fate};
use crate::support::handlers::Handler;
use crate::support::stores::{FlakyStore, Health};
use crate::support::*;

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

    fn never_retries(&self) -> bool {
        self.scheme.coverage().to_string().contains("retries: never")
    }

    /// An attempt that is signed now, with the headers of `first` if the sender keeps its nonce.
    fn attempt(
        &self,
        event: usize,
        attempt: usize,
        first: Option<&Request<Bytes>>,
    ) -> Request<Bytes> {
        let mut request = events::delivery(self.scheme.name(), event, attempt);
        if let Some(first) = first.filter(|_| self.fact("keeps_nonce") == ["true"]) {
            // The signer keeps a delivery's id, and replaces its timestamp and signature.
            *request.headers_mut() = first.headers().clone();
        }
        for name in self.fact("id_header") {
            let name: HeaderName = name.parse().unwrap();
            request.headers_mut().insert(name, event.into());
        }
        self.signer.sign(request).unwrap()
    }

    fn first_attempt(&self) -> Request<Bytes> {
        self.attempt(1, 0, None)
    }

    fn retry(&self, first: &Request<Bytes>, attempt: usize) -> Request<Bytes> {
        if self.fact("keeps_timestamp") == ["true"] {
            first.clone()
        } else {
            self.attempt(1, attempt, Some(first))
        }
    }

    /// What the table of schemes promises for a retry.
    fn promise(&self) -> Fate {
        if self.scheme.coverage().to_string().contains("replays: handled once") {
            Fate::Duplicate
        } else {
            Fate::Flagged
        }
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

#[tokio::test(start_paused = true)]
async fn three_tries_of_one_event_are_handled_once_or_flagged_and_two_events_twice() {
    let mut faults = Vec::new();
    for sender in senders().filter(|sender| !sender.never_retries()) {
        // Few vendors say whether a retry is signed afresh, so it is tried both ways. For these two,
        // the signed time is the event's own.
        let may_sign_afresh = !["aws-sns", "pusher"].contains(&sender.scheme.name());
        for signs_afresh in [false, may_sign_afresh] {
            let (app, first) = (echo(sender.builder()), sender.first_attempt());
            let mut fates = vec![fate(&app, &first).await];
            for (attempt, wait) in [(1, Duration::from_secs(1)), (2, sender.latest_retry())] {
                advance(wait).await;
                let retry = if signs_afresh {
                    sender.attempt(1, attempt, Some(&first))
                } else {
                    sender.retry(&first, attempt)
                };
                fates.push(fate(&app, &retry).await);
            }
            fates.push(fate(&app, &sender.attempt(2, 0, None)).await);
            // A sender with no id may resend the very request, which is then known to be a copy.
            let is_kept = |fate: &Fate| [sender.promise(), Fate::Duplicate].contains(fate);
            if [fates[0], fates[3]] != [Fate::New; 2] || !fates[1..3].iter().all(is_kept) {
                faults.push(format!("{}, afresh {signs_afresh}: {fates:?}", sender.scheme.name()));
            }
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[tokio::test(start_paused = true)]
async fn two_events_in_one_moment_are_both_new() {
    for sender in senders() {
        let app = echo(sender.builder());
        for event in [1, 2] {
            let fate = fate(&app, &sender.attempt(event, 0, None)).await;
            assert_eq!(fate, Fate::New, "{}", sender.scheme.name());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_replay_with_its_body_respelled_is_not_new() {
    let mut passed = Vec::new();
    for sender in senders().filter(|sender| sender.scheme.toml().unwrap().contains("message")) {
        let (app, first) = (echo(sender.builder()), sender.first_attempt());
        assert_eq!(fate(&app, &first).await, Fate::New);
        let padding: &[u8] = if first.body().starts_with(b"{") { b" " } else { b"&" };
        let reply = send(&app, &with_body(&first, [first.body(), padding].concat().into())).await;
        let is_reusable = sender.scheme.toml().unwrap().contains("\"reusable\"");
        if reply.header("seen") == "false" && !is_reusable {
            passed.push(sender.scheme.name().to_owned());
        }
    }
    assert_eq!(passed, [""; 0]);
}

#[tokio::test(start_paused = true)]
async fn a_handler_finishes_after_a_sender_that_never_retries_hangs_up() {
    let mut tried = 0;
    for sender in senders().filter(Sender::never_retries) {
        let handler = Handler::new();
        let app = handler.behind(sender.builder().build().unwrap());
        let client = start(&app, with_header(sender.first_attempt(), "do", "wait")).await;
        client.abort();
        run_ready_tasks().await;
        handler.open_gate();
        run_ready_tasks().await;
        assert_eq!((handler.started(), handler.finished()), (1, 1), "{}", sender.scheme.name());
        tried += 1;
    }
    assert!(tried >= 7, "{tried}");
}

#[tokio::test(start_paused = true)]
async fn a_finished_delivery_is_never_new_again_at_any_age() {
    let dated = |sender: &Sender| sender.scheme.coverage().signed().contains(&"timestamp");
    let is_single_use = |sender: &Sender| !sender.scheme.toml().unwrap().contains("\"reusable\"");
    for sender in senders().filter(dated).filter(is_single_use) {
        let (app, first) = (echo(sender.builder()), sender.first_attempt());
        assert_eq!(code(&app, &first).await, "ok");
        let mut answers = Vec::new();
        let answer = async || {
            let reply = send(&app, &first).await;
            if reply.header("seen") == "true" { "flagged" } else { reply.code() }
        };
        for _ in 0..200 {
            advance(Duration::from_secs(299 * (1 + answers.len() as u64 / 20))).await;
            answers.push(answer().await);
        }
        // Some windows reach back for days.
        for _ in 0..200 {
            advance(Duration::from_secs(3 * 3600)).await;
            answers.push(answer().await);
        }
        answers.dedup();
        let has_nonce = sender.scheme.coverage().signed().contains(&"nonce");
        let is_known = has_nonce || sender.promise() == Fate::Duplicate;
        let copy = if is_known { "duplicate-delivery" } else { "flagged" };
        assert_eq!(answers, [copy, "stale-timestamp"], "{}", sender.scheme.name());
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
