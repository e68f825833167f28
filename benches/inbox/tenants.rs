//! What many keys on one endpoint cost, and how long a quiet one waits behind a busy one.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use axum::body::Body;
use tokio::sync::mpsc::unbounded_channel;
use tower::ServiceExt;
use waxseal::inbox::Delivery;
use waxseal::{Key, KeyLookup, Secret};

use crate::database::Database;
use crate::support::{KIB, SECRET, delivery, event, median, stripe};
use crate::{COUNT, Subject, setting};

async fn with_keys(database: &Database, name: &str, keys: usize) -> Subject {
    let key = async |_, head: http::request::Parts| {
        Ok::<_, Infallible>(Some(Key::new(
            head.uri.query().unwrap_or("0"),
            Secret::new(SECRET).unwrap(),
        )))
    };
    let scope = |head: &http::request::Parts| head.uri.query().unwrap_or("0").to_owned();
    let lookup = KeyLookup::with_head(key).cached_by(Duration::from_secs(3600), 10_000, scope);
    let subject = Subject::new(database, name).await;
    Subject { receiver: subject.endpoint.receiver(stripe().keys(lookup)).unwrap(), keys, ..subject }
}

pub async fn measure(name: &str, database: &Database) {
    let subjects =
        [with_keys(database, "one_key", 1).await, with_keys(database, "many_keys", 5000).await];
    let mut costs = [const { Vec::new() }; 2];
    for _ in 0..setting("ROUNDS", 5) {
        let mut rates = Vec::new();
        for subject in &subjects {
            rates.push([subject.send(2 * COUNT).await, subject.handle(2 * COUNT, false).await]);
        }
        (0..2).for_each(|part| costs[part].push(rates[0][part] / rates[1][part]));
    }
    let [acknowledged, handled] = costs.map(median);
    println!(
        "{name}: 5,000 keys cost {acknowledged:.2} times one to acknowledge, and {handled:.2} times to handle."
    );

    let [busy, _] = &subjects;
    busy.send(setting("FINISHED", 1_000_000) / 10).await;
    let (started, mut starts) = unbounded_channel();
    let handler = move |delivery: Delivery| {
        if delivery.verified().key_id() == "quiet" {
            started.send(Instant::now()).unwrap();
        }
        async {
            tokio::time::sleep(Duration::from_millis(20)).await;
            Ok(())
        }
    };
    let (workers, mut waits) = (busy.endpoint.start_workers(handler).unwrap(), Vec::new());
    for _ in 0..21 {
        let (mut request, sent) = (delivery(event("id", KIB)).map(Body::from), Instant::now());
        *request.uri_mut() = "/hook?quiet".parse().unwrap();
        // The busy key goes on sending, so the quiet one's delivery is not the newest.
        tokio::join!(busy.receiver.clone().oneshot(request), busy.send(200)).0.unwrap();
        waits.push((starts.recv().await.unwrap() - sent).as_secs_f64() * 1000.0);
    }
    workers.shutdown().await;
    let most = waits.iter().copied().fold(0.0, f64::max);
    println!(
        "Behind one key's backlog, another's starts after {:.0} ms, and {most:.0} at most.",
        median(waits)
    );
}
