//! When a monitor tells someone, and when it does not.

use axum::Router;
use waxseal::NoticeKind::{self, *};
use waxseal::inbox::HandlerError;
use waxseal::store::MemoryStore;
use waxseal::{Key, Monitor, Notice, Rate, VerifyLayerBuilder, schemes};

use crate::shop::Shop;
use crate::site::{assert_has, behind};
use crate::support::{Rig, code, from_peer, request, secret, send, tampered};

const SENDER: &str = "203.0.113.7";

struct Watched {
    rig: Rig,
    app: Router,
    monitor: Monitor,
    sent: u32,
}

/// The notices of this many seconds, with a look in each.
async fn told(rig: &Rig, monitor: &Monitor, seconds: u32) -> Vec<Notice> {
    let mut notices = Vec::new();
    for _ in 0..seconds {
        rig.pass_seconds(1);
        notices.extend(monitor.check().await);
    }
    notices
}

fn kinds(notices: &[Notice]) -> Vec<(NoticeKind, bool)> {
    notices.iter().map(|it| (it.kind, it.is_recovery)).collect()
}

impl Watched {
    fn new(rig: Rig, settings: impl Fn(VerifyLayerBuilder) -> VerifyLayerBuilder) -> Self {
        let layer = settings(rig.builder()).build().unwrap();
        Self { rig, monitor: Monitor::new().route("/hook", &layer), app: behind(layer), sent: 0 }
    }

    /// The handler fails if `word` is `fail`, and the signature is wrong if it is `forged`.
    async fn send(&mut self, count: u32, word: &str, address: &str) {
        for _ in 0..count {
            self.sent += 1;
            let request = self.rig.post(format!(r#"{{"id":"{word}{}"}}"#, self.sent));
            let request = if word == "forged" { tampered(&request) } else { request };
            send(&self.app, &from_peer(request, address)).await;
        }
    }

    async fn told(&self, seconds: u32) -> Vec<Notice> {
        told(&self.rig, &self.monitor, seconds).await
    }
}

#[tokio::test]
async fn a_failing_route_is_announced_once_within_seconds_and_so_is_its_recovery() {
    let mut route = Watched::new(Rig::new(schemes::stripe()), |it| it);
    route.send(1, "fail", SENDER).await;
    assert_eq!(route.told(60).await, []);
    route.send(5, "fine", SENDER).await;
    route.send(80, "fail", SENDER).await;
    let notices = route.told(3).await;
    assert_eq!(kinds(&notices), [(RequestsFailing, false)]);
    assert_has(&notices[0].text, &["/hook is failing: 80 requests", "(status 500)"]);
    assert_eq!(route.told(3600).await, []);
    route.send(1, "fine", SENDER).await;
    assert_eq!(kinds(&route.told(3).await), [(RequestsFailing, true)]);
}

#[tokio::test]
async fn a_route_that_flaps_for_an_hour_makes_few_notices_and_ends_with_its_recovery() {
    let (mut route, mut notices) = (Watched::new(Rig::new(schemes::stripe()), |it| it), Vec::new());
    for word in ["fail", "fine"].repeat(90) {
        route.send(15, word, SENDER).await;
        notices.extend(route.told(20).await);
    }
    notices.extend(route.told(60).await);
    assert_eq!(kinds(&notices), [(RequestsFailing, false), (RequestsFailing, true)].repeat(3));
}

#[tokio::test]
async fn refusing_a_known_sender_is_announced_and_junk_is_not() {
    let mut route = Watched::new(Rig::new(schemes::stripe()), |it| it);
    route.send(50, "forged", SENDER).await;
    assert_eq!(route.told(60).await, [], "it has never accepted anything");
    route.send(3, "fine", SENDER).await;
    route.send(500, "forged", "198.51.100.1").await;
    for _ in 0..50 {
        send(&route.app, &from_peer(request("POST", "/hook", "junk"), SENDER)).await;
    }
    assert_eq!(route.told(60).await, []);
    // Behind a proxy, forgeries have the sender's address.
    for _ in 0..20 {
        route.send(1, "fine", SENDER).await;
        route.send(20, "forged", SENDER).await;
        assert_eq!(route.told(3).await, []);
    }
    let notices = route.told(10).await;
    assert_eq!(kinds(&notices), [(Refusing, false)]);
    assert_has(&notices[0].text, &["20 requests", "(bad-signature)"]);
    route.send(1, "fine", SENDER).await;
    assert_eq!(kinds(&route.told(3).await), [(Refusing, true)]);
}

#[tokio::test]
async fn unsigned_requests_that_make_the_application_fail_tell_nobody() {
    let route =
        Watched::new(Rig::new(schemes::hashdit()), |it| it.allow_unsigned(Rate::per_second(100)));
    for _ in 0..20 {
        assert_eq!(
            send(&route.app, &from_peer(request("POST", "/", "fail"), SENDER)).await.status,
            500
        );
    }
    assert_eq!(route.told(60).await, []);
}

#[tokio::test]
async fn a_store_that_is_nearly_full_is_announced() {
    let mut route =
        Watched::new(Rig::new(schemes::hashdit()), |it| it.store(MemoryStore::with_capacity(200)));
    while code(&route.app, &route.rig.post(route.sent.to_string())).await == "ok" {
        route.sent += 1;
    }
    assert_eq!(kinds(&route.told(3).await), [(StoreNearlyFull, false)]);
}

#[tokio::test]
async fn a_restart_with_a_wrong_secret_is_announced_if_a_database_knows_the_sender() {
    let before = Shop::open().await;
    before.event("a").await;
    before.monitor.save().await;
    let after = before.replica(Key::new("app-1", secret("a-wrong-secret-01234"))).await;
    drop(before);
    assert_eq!(told(&after.rig, &after.monitor, 10).await, []);
    for id in 0..3 {
        code(&after.app, &after.rig.post(format!(r#"{{"id":"{id}"}}"#))).await;
    }
    let notices = told(&after.rig, &after.monitor, 3).await;
    assert_eq!(kinds(&notices), [(Refusing, false)]);
    assert_has(&after.site.page("/").await, &[&notices[0].text]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn dead_letters_are_announced_with_none_of_the_errors_words() {
    let shop = Shop::open().await;
    let fails = async |_: waxseal::inbox::Delivery| {
        Err::<(), _>(HandlerError::never_retry("<!channel> @everyone"))
    };
    let _workers = shop.endpoint.start_workers(fails).unwrap();
    for id in ["a", "b", "c"] {
        shop.event(id).await;
    }
    shop.until_backlog(0, 3).await;
    let notices = told(&shop.rig, &shop.monitor, 3).await;
    assert_eq!(kinds(&notices), [(AttemptsFailing, false), (DeadLetters, false)]);
    assert!(!format!("{notices:?}").contains(['<', '@']), "{notices:?}");
    shop.confirm("delete", "state=dead").await;
    let notices = told(&shop.rig, &shop.monitor, 12).await;
    assert_eq!(kinds(&notices), [(AttemptsFailing, true), (DeadLetters, true)]);
}

#[tokio::test]
async fn an_inbox_that_is_nearly_full_is_announced() {
    let shop = Shop::open().await;
    let small =
        shop.inbox.endpoint("small").max_size(1 << 20).receiver(shop.rig.builder()).unwrap();
    let app = Router::new().fallback_service(small);
    for id in 0..9 {
        let body = format!(r#"{{"id":"{id}","pad":"{}"}}"#, "x".repeat(100_000));
        assert_eq!(code(&app, &shop.rig.post(body)).await, "ok");
    }
    assert_eq!(kinds(&told(&shop.rig, &shop.monitor, 3).await), [(InboxNearlyFull, false)]);
}
