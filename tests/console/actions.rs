//! Retrying, replaying, deleting and pausing from the pages.

use waxseal::inbox::{Delivery, Filter, HandlerError, State};

use crate::shop::{Shop, listed};
use crate::site::assert_has;
use crate::support::{code, secret, tampered};

/// The first attempt makes a dead letter, unless the id says `fine`.
async fn handler(delivery: Delivery) -> Result<(), HandlerError> {
    if delivery.attempt() > 1 || delivery.body().ends_with(b"fine\"}") {
        return Ok(());
    }
    Err(HandlerError::never_retry("the upstream answered 422").with_answer("<b>no such order</b>"))
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_retry_beside_a_search_names_its_one_result_and_takes_no_other() {
    let shop = Shop::open().await;
    let _workers = shop.endpoint.start_workers(handler).unwrap();
    for id in ["x1", "y1", "y2"] {
        shop.event(id).await;
    }
    shop.until_backlog(0, 3).await;
    let page = shop.site.page("/deliveries?q=x1").await;
    assert_has(&shop.site.page(listed(&page)[0].0).await, &["<pre>&#60;b&#62;no such order"]);
    let unasked = shop.site.ask("POST", "/retry", "q=x1").await;
    assert_eq!(unasked.header("location"), "/console/confirm?action=retry&q=x1&in=id");
    assert_has(&shop.question("retry", "route=/other").await.0, &["There is nothing to retry"]);

    let (page, form) = shop.question("retry", "q=x").await;
    assert_has(&page, &["Retry 1 delivery?", "whose id begins with “x”", ">x1<"]);
    shop.event("x2").await;
    shop.until_backlog(0, 4).await;
    assert_has(&shop.agree("retry", &form).await, &["1 delivery was retried"]);
    shop.until_backlog(0, 3).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_action_asks_again_if_more_match_than_were_shown() {
    let shop = Shop::open().await;
    let _workers = shop.endpoint.start_workers(handler).unwrap();
    shop.event("old").await;
    shop.event("fine").await;
    shop.until_backlog(0, 1).await;
    let (page, form) = shop.question("replay", "state=done").await;
    assert_has(&page, &["Replay 1 delivery?", "1 delivery will be handled a second time"]);
    shop.inbox.retry_dead(None).await.unwrap();
    shop.until_backlog(0, 0).await;
    let reply = shop.site.ask("POST", "/replay", &form).await;
    assert_eq!(reply.status, 409);
    assert_has(str::from_utf8(&reply.body).unwrap(), &["Nothing was done", "Replay 2 deliveries?"]);
    assert!(shop.inbox.list(&Filter::default()).await.unwrap().iter().all(|it| it.replays == 0));
    assert_has(&shop.confirm("replay", "state=done").await, &["2 deliveries were replayed"]);
}

#[tokio::test]
async fn a_deletion_erases_what_was_shown_and_the_kept_refusals_and_nothing_that_came_later() {
    let shop = Shop::open().await;
    let forged = |id: &str| {
        let body = format!(r#"{{"id":"{id}","to":"ann"}}"#);
        shop.rig.post_as(&waxseal::Key::new("app-1", secret("another-secret-01234")), body)
    };
    shop.send(r#"{"id":"first","to":"ann"}"#).await;
    shop.send(r#"{"id":"other","to":"bob"}"#).await;
    assert_eq!(code(&shop.app, &forged("early")).await, "bad-signature");
    shop.inbox.recheck().await.unwrap();
    let (page, form) = shop.question("delete", "q=ann").await;
    assert_has(&page, &["Delete 1 delivery?", "also erases 1 matching request"]);
    shop.rig.pass_seconds(1);
    shop.send(r#"{"id":"later","to":"ann"}"#).await;
    assert_eq!(code(&shop.app, &forged("late")).await, "bad-signature");
    assert_has(&shop.agree("delete", &form).await, &["1 delivery was deleted"]);
    let page = shop.site.page("/deliveries").await;
    assert_eq!(listed(&page).iter().map(|it| it.1).collect::<Vec<_>>(), ["later", "other"]);
    assert_has(&shop.site.page("/aside").await, &["Put aside: 1<", ">late<"]);
    assert_has(&shop.site.page("/refusal?route=/hook&number=1").await, &["The request was erased"]);
}

#[tokio::test]
async fn a_route_is_paused_and_resumed_and_its_deliveries_say_so() {
    let shop = Shop::open().await;
    shop.event("a").await;
    let texts = ["is paused since", "waits for its route to be resumed", ">Resume<"];
    assert_has(&shop.agree("pause", "route=/hook").await, &texts);
    assert_has(&shop.site.page("/").await, &["/hook is paused since 2023-11-14 22:13:20 UTC"]);
    assert_has(&shop.agree("resume", "route=/hook").await, &["waits for a worker", ">Pause<"]);
    assert_eq!(shop.site.ask("POST", "/pause", "route=/none").await.status, 404);
}

#[tokio::test]
async fn what_a_wrong_secret_puts_aside_is_named_and_comes_back_with_the_right_one() {
    let right = Shop::open().await;
    let wrong = right.replica(waxseal::Key::new("app-1", secret("a-wrong-secret-01234"))).await;
    drop(right);
    for number in 0..200 {
        let request = wrong.rig.post(format!(r#"{{"id":"evt_{number}"}}"#));
        assert_eq!(code(&wrong.app, &request).await, "bad-signature");
    }
    code(&wrong.app, &tampered(&wrong.rig.post("{}"))).await;
    let Shop { site, inbox, .. } = &wrong;
    assert_eq!(inbox.recheck().await.unwrap(), 0);
    assert_has(&site.page("/").await, &["/hook has put aside 201 requests"]);
    assert_has(&site.page("/aside?route=/hook").await, &[">evt_0<", ">evt_199<", "no id"]);
    let mended = wrong.replica(crate::support::key()).await;
    assert_has(&mended.agree("recheck", "").await, &["Put aside: 1<", "recovered"]);
    assert_eq!(inbox.count(&Filter::default().state(State::Pending)).await.unwrap().pending, 200);
}
