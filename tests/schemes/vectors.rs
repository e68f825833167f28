//! Signatures made by vendors' examples and clients, through a real router.

use crate::support::rows::{Row, check, read};

#[tokio::test]
#[ignore = "needs ../shared/vectors"]
async fn founding_vendors() {
    let rows = read("../shared/vectors/core.jsonl")
        .into_iter()
        .filter(|row| row.text("scheme") != "aevo-ws");
    assert!(check(rows).await >= 72);
}

#[tokio::test]
#[ignore = "needs ../shared/vectors"]
async fn exchanges() {
    assert!(check(read("../shared/vectors/apis.jsonl")).await >= 57);
}

#[cfg(feature = "public-key")]
#[tokio::test]
#[ignore = "needs ../shared/vectors"]
async fn webhooks() {
    assert!(check(read("../shared/vectors/webhooks.jsonl")).await >= 118);
}

#[cfg(feature = "public-key")]
#[tokio::test]
#[ignore = "needs ../shared/vectors"]
async fn standards() {
    assert!(check(read("../shared/vectors/standards.jsonl")).await >= 90);
}

#[cfg(feature = "public-key")]
#[tokio::test]
#[ignore = "needs ../shared/vectors"]
async fn further_senders() {
    assert!(check(read("../shared/vectors/senders.jsonl")).await >= 102);
    assert!(check(read("../shared/vectors/senders-samples.jsonl")).await >= 46);
}

/// For the schemes that the shared vectors lack. Each row names the code that made it.
#[tokio::test]
async fn the_remaining_webhooks() {
    assert_eq!(check(read("tests/schemes/known_answers.jsonl")).await, 11);
}

/// Where a row's code is not the vendor's, its scheme is marked as not confirmed.
#[tokio::test]
async fn the_remaining_senders() {
    let is_built = |row: &Row| waxseal::schemes::by_name(row.text("scheme")).is_ok();
    assert!(
        check(read("tests/schemes/further_answers.jsonl").into_iter().filter(is_built)).await >= 20
    );
}

/// WebSocket URLs, forms, chunked uploads and labelled secrets. Each row names the code that made it.
#[tokio::test]
async fn the_other_forms_that_senders_use() {
    let is_built = |row: &Row| waxseal::schemes::by_name(row.text("scheme")).is_ok();
    assert!(
        check(read("tests/schemes/other_forms.jsonl").into_iter().filter(is_built)).await >= 22
    );
}

/// Each row names the code that made it, and the event's type.
#[tokio::test]
async fn the_generic_schemes_and_the_newer_senders() {
    let is_built = |row: &Row| waxseal::schemes::by_name(row.text("scheme")).is_ok();
    assert!(check(read("tests/schemes/senders.jsonl").into_iter().filter(is_built)).await >= 38);
}

#[cfg(feature = "public-key")]
#[test]
#[ignore = "needs ../shared/vectors"]
fn vendors_examples_have_their_event_types() {
    let files = ["webhooks", "senders", "senders-samples"];
    let rows: Vec<_> =
        files.iter().flat_map(|it| read(&format!("../shared/vectors/{it}.jsonl"))).collect();
    for (scheme, expected) in [
        ("adyen-header", "merchant.created"),
        ("box", "FILE.UPLOADED"),
        ("chargify", "test"),
        ("paddle", "price.created"),
        ("paypal", "BILLING.PLAN.CREATED"),
        ("plaid", "TRANSACTIONS.DEFAULT_UPDATE"),
        ("square", "webhooks.test_notification"),
        ("wechatpay", "PAYSCORE.USER_OPEN_SERVICE"),
        ("wise", "transfers#state-change"),
    ] {
        let own = rows.iter().filter(|row| row.text("scheme") == scheme);
        let types: Vec<_> = own.filter_map(|row| row.scheme().event_type(&row.request())).collect();
        assert!(types.iter().any(|it| it == expected), "{scheme}: {types:?}");
    }
}

#[test]
#[ignore = "needs ../shared/vectors"]
fn every_scheme_has_a_known_answer() {
    let shared = ["core", "apis", "webhooks", "standards", "senders", "senders-samples"]
        .map(|name| format!("../shared/vectors/{name}.jsonl"));
    let files = shared.iter().map(String::as_str).chain([
        "tests/schemes/known_answers.jsonl",
        "tests/schemes/further_answers.jsonl",
        "tests/schemes/senders.jsonl",
    ]);
    let rows: Vec<_> = files.flat_map(read).filter(|row| row.text("expect") == "accept").collect();
    for name in waxseal::schemes::names() {
        assert!(rows.iter().any(|row| row.text("scheme") == name), "{name}");
    }
}
