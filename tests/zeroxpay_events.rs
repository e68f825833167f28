//! 0xpay's events, with made-up payloads in the documented shapes.

use axum::body::Body;
use axum::routing::post;
use axum::{Json, Router};
use http::{Request, StatusCode};
use http_body_util::BodyExt;
use tower::ServiceExt;
use waxseal::zeroxpay::{Amount, AmountError, Event, Kind, Status};
use waxseal::{samples, schemes};

fn body(kind: &str, status: &str, rest: &str) -> String {
    format!(r#"{{"id": "op-1", "kind": "{kind}", "status": "{status}", {rest}}}"#)
}

fn event(kind: &str, status: &str, rest: &str) -> Event {
    serde_json::from_str(&body(kind, status, rest)).unwrap()
}

fn error(json: &str) -> String {
    serde_json::from_str::<Event>(json).unwrap_err().to_string()
}

fn sums<const N: usize>(amounts: [&Option<Amount>; N]) -> [&str; N] {
    amounts.map(|amount| amount.as_ref().map_or("absent", Amount::as_str))
}

fn texts<const N: usize>(texts: [&Option<String>; N]) -> [&str; N] {
    texts.map(|text| text.as_deref().unwrap_or("absent"))
}

fn minor_units(json: &str, decimals: u32) -> Result<u128, AmountError> {
    let event = event("Replenish", "Done", &format!(r#""amount": {json} "#));
    event.amount.unwrap().to_minor_units(decimals)
}

fn sample(kind: &str) -> Event {
    let request = samples::request(&schemes::zeroxpay_webhook(), kind, "/").unwrap();
    serde_json::from_slice(request.body()).unwrap()
}

#[test]
fn reads_a_deposit() {
    let e = sample("Replenish");
    assert_eq!((e.id.len(), e.kind, e.status), (36, Kind::Replenish, Status::Done));
    assert_eq!(sums([&e.amount, &e.fee, &e.paid_amount]), ["25.50", "0.2", "absent"]);
    assert_eq!(texts([&e.ticker, &e.blockchain, &e.to]), ["USDT", "TRON", "TSampleDeposit"]);
    assert_eq!(texts([&e.merchant_id, &e.meta]), ["sample-merchant", "customer-7"]);
    assert_eq!((e.from, e.hash.unwrap().len()), (vec!["TSampleSender".to_owned()], 40));
    assert_eq!((e.block, e.internal), (Some(71000001), Some(false)));
    assert!(e.time > Some(1_700_000_000_000));

    let e =
        event("Replenish", "Done", r#""from": ["a", "b"], "meta": "\u00e9", "withdrawId": "w""#);
    assert_eq!(texts([&e.meta, &e.withdraw_id]), ["é", "w"]);
    assert_eq!(e.from, ["a", "b"]);
}

#[test]
fn reads_each_status() {
    use Status::{Confirmed, Done, Exchanged, Expired, Failed, Pending, Verified};
    let names = ["Pending", "Done", "Verified", "Failed", "Confirmed", "Exchanged", "Expired"];
    let read = names.map(|name| event("Replenish", name, r#""fee": "1""#).status);
    assert_eq!(read, [Pending, Done, Verified, Failed, Confirmed, Exchanged, Expired]);
}

#[test]
fn reads_withdrawals() {
    let e = sample("Withdraw");
    assert_eq!(e.kind, Kind::Withdraw);
    assert_eq!(texts([&e.to, &e.local_id]), ["TSamplePayee", "payout-1"]);

    let e = sample("WithdrawBatch");
    assert_eq!(e.kind, Kind::WithdrawBatch);
    assert_eq!(sums([&e.amount, &e.paid_amount, &e.failed_amount]), ["900", "600", "300"]);
    assert_eq!(sums([&e.fee, &e.paid_fee, &e.failed_fee]), ["9", "6", "3"]);
}

#[test]
fn reads_invoices() {
    let e = sample("Invoice");
    assert_eq!(e.kind, Kind::Invoice);
    assert_eq!(
        texts([&e.name, &e.description, &e.card_number]),
        ["Order 4", "Tea", "4000000000000002"]
    );

    let e = sample("CryptoInvoice");
    assert_eq!((e.kind, e.expired_at), (Kind::CryptoInvoice, e.time));
    assert_eq!(sums([&e.base_amount, &e.price, &e.paid_price]), ["60", "60000", "60100"]);
    assert_eq!(texts([&e.base_ticker, &e.address]), ["USDT", "bc1qsample"]);
}

#[test]
fn reads_exchanges() {
    let e = sample("Exchange");
    assert_eq!(e.kind, Kind::Exchange);
    assert_eq!(sums([&e.spend_amount, &e.target_amount]), ["2", "6000"]);
    assert_eq!(texts([&e.spend_ticker, &e.target_ticker]), ["ETH", "USDT"]);
    assert_eq!(e.price_pair.unwrap(), ["ETH", "USDT"]);

    for (name, kind, cause) in [
        ("CryptoExchangeWithdraw", Kind::CryptoExchangeWithdraw, "fiat-invoice"),
        ("FiatExchangeWithdraw", Kind::FiatExchangeWithdraw, "crypto-replenishment"),
    ] {
        let e = sample(name);
        assert_eq!((e.kind, e.exchanged), (kind, Some(true)));
        assert_eq!(sums([&e.exchange_fee]), ["0.4"]);
        assert_eq!(e.caused_by.unwrap(), cause);
    }
}

#[test]
fn reads_why_an_operation_failed() {
    let e = event("Invoice", "Failed", r#""error": {"code": -2, "message": "no"}"#);
    assert_eq!((e.error_code, e.failed_reason.as_deref()), (Some(-2), Some("no")));
    let e = event("Exchange", "Failed", r#""failedReason": "not filled""#);
    assert_eq!(e.failed_reason.unwrap(), "not filled");
}

#[test]
fn tolerates_unknown_kinds_statuses_and_fields() {
    let e = event("Refund", "DONE", r#""amount": {"value": "1"}, "fee": "2", "new": [1e999]"#);
    assert!(matches!((&e.kind, &e.status), (Kind::Other { .. }, Status::Other { .. })));
    assert_eq!((e.kind.as_str(), e.status.as_str()), ("Refund", "DONE"));
    assert_eq!(sums([&e.amount, &e.fee]), ["absent", "2"]);
}

#[test]
fn an_odd_detail_does_not_lose_a_payment() {
    let rest = r#""from": "a", "block": "12", "hash": null, "fee": null, "time": {}, "error": 1"#;
    let e = event("Replenish", "Done", rest);
    assert_eq!((e.from, e.block), (vec!["a".to_owned()], Some(12)));
    assert_eq!((e.hash, e.time, e.error_code), (None, None, None));
    assert!(e.fee.is_none());
}

#[test]
fn refuses_a_body_that_is_no_event() {
    for (json, cause) in [
        (r#"{"kind": "Replenish", "status": "Done"}"#, "`id` must be a string"),
        (r#"{"id": "", "kind": "Replenish", "status": "Done"}"#, "`id` must be a string"),
        (r#"{"id": "a", "kind": 1, "status": "Done"}"#, "`kind` must be a string"),
        (r#"{"id": "a", "kind": "Replenish"}"#, "`status` must be a string"),
        (r#"["a", "Replenish", "Done"]"#, "an object is expected"),
        (&body("Replenish", "Failed", r#""st\u0061tus": "Done""#), r#""status" is repeated"#),
    ] {
        assert!(error(json).contains(cause), "{json}: {}", error(json));
    }
}

#[test]
fn refuses_an_unreadable_amount_by_name() {
    let strings = ["", ".", "1.", ".5", "+1", "--1", " 1", "1,5", "1.2.3", "1e", "NaN", "0x1", "١"];
    let others = ["true", "[1]", "{}", "1e99999999999999999999"].map(String::from);
    for json in strings.map(|text| format!(r#""{text}""#)).iter().chain(&others) {
        let error = error(&body("Replenish", "Done", &format!(r#""fee": {json}"#)));
        assert!(error.starts_with("`fee` is not a decimal number"), "{json}: {error}");
    }
}

#[test]
fn minor_units_are_exact_or_refused() {
    use AmountError::{Negative, TooLarge, TooPrecise};
    for (text, decimals, expected) in [
        ("0.29", 2, Ok(29)),
        ("1200", 0, Ok(1200)),
        ("9007199254740993", 0, Ok((1 << 53) + 1)),
        ("123456789.123456789123456789", 18, Ok(123456789123456789123456789)),
        ("1.5000000000000000000000000000000000000000000000", 1, Ok(15)),
        ("1e-8", 8, Ok(1)),
        ("1.25E+3", 0, Ok(1250)),
        ("1200e-2", 0, Ok(12)),
        ("-0.0e999", u32::MAX, Ok(0)),
        ("340282366920938463463374607431768211455", 0, Ok(u128::MAX)),
        ("340282366920938463463374607431768211456", 0, Err(TooLarge)),
        ("4", 38, Err(TooLarge)),
        ("1", u32::MAX, Err(TooLarge)),
        ("10e9223372036854775807", 18, Err(TooLarge)),
        ("0.1e-9223372036854775808", 18, Err(TooPrecise)),
        ("0.001", 2, Err(TooPrecise)),
        ("-1", 2, Err(Negative)),
    ] {
        assert_eq!(minor_units(text, decimals), expected, "the number {text}");
        assert_eq!(minor_units(&format!(r#""{text}""#), decimals), expected, "the string {text}");
    }
}

#[test]
fn any_count_survives_being_written_as_a_decimal() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let (units, decimals) = (rng.u128(..) >> rng.u32(..128), rng.u32(1..39));
        let (scale, width) = (10u128.pow(decimals), decimals as usize);
        let text = format!("{}.{:0width$}", units / scale, units % scale);
        assert_eq!(minor_units(&text, decimals), Ok(units), "{text}");
    }
}

#[test]
fn buffering_by_serde_fails_instead_of_rounding() {
    #[derive(Debug, serde::Deserialize)]
    struct Wrapper {
        #[serde(flatten)]
        _event: Event,
    }
    let json = body("Replenish", "Done", r#""amount": 0.123456789123456789"#);
    serde_json::from_str::<Wrapper>(&json).unwrap_err();
}

#[tokio::test]
async fn axum_hands_a_handler_every_digit() {
    let echo = async |Json(event): Json<Event>| event.amount.unwrap().to_string();
    let request = Request::post("/")
        .header("content-type", "application/json")
        .body(Body::from(body("Replenish", "Done", r#""amount": 1.000000000000000001"#)));
    let response = Router::new().route("/", post(echo)).oneshot(request.unwrap()).await.unwrap();
    assert_eq!(response.status(), StatusCode::OK);
    assert_eq!(response.into_body().collect().await.unwrap().to_bytes(), "1.000000000000000001");
}
