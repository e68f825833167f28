//! The names and lifetimes that a shared store is given. Records outlive a release, so the names
//! must never change.

use axum::body::Bytes;
use http::Request;
use http::request::Parts;
use sha2::{Digest, Sha256};
use waxseal::store::Claim;
use waxseal::{CustomCredentials, CustomScheme, Scheme, schemes};

use crate::support::*;

type Name = [u8; 16];

fn name(parts: &[&[u8]]) -> Name {
    let hash = parts
        .iter()
        .fold(Sha256::new(), |hash, part| hash.chain_update([part.len() as u8]).chain_update(part));
    hash.finalize()[..16].try_into().unwrap()
}

fn within(name: Name, scope: Name) -> Name {
    std::array::from_fn(|at| name[at] ^ scope[at])
}

async fn claim(rig: &Rig, request: &Request<Bytes>) -> Claim {
    let store = stores::FlakyStore::default();
    assert_eq!(
        code(&echo(rig.builder().store(store.clone()).endpoint("shop")), request).await,
        "ok"
    );
    store.take_claims().pop().unwrap()
}

/// The partition, owner and id, and the milliseconds that the record is kept.
async fn claimed(rig: &Rig, request: &Request<Bytes>) -> ([Name; 3], u128) {
    let claim = claim(rig, request).await;
    ([claim.partition, claim.owner, claim.id].map(|id| *id.as_bytes()), claim.keep.as_millis())
}

#[tokio::test]
async fn an_api_request_is_named_by_its_nonce_or_its_mac() {
    let (key, common) = (name(&[b"k", b"app-1"]), name(&[b"common"]));
    let rig = Rig::new(schemes::hashdit());
    let signed = rig.post("");
    let id = name(&[&key, b"n", b"hashdit", header(&signed, "x-signature-nonce").as_bytes()]);
    assert_eq!(claimed(&rig, &signed).await, ([key, key, id], 310_000));

    let rig = Rig::new(schemes::zeroxpay());
    let signed = rig.post("");
    let id = name(&[b"m", &const_hex::decode(header(&signed, "signature")).unwrap()]);
    assert_eq!(claimed(&rig, &signed).await, ([common, within(key, common), id], 310_999));
}

#[tokio::test]
async fn a_record_is_kept_for_the_widest_window_that_a_sender_may_ask_for() {
    let rig = Rig::new(schemes::bybit());
    assert_eq!(claimed(&rig, &rig.post("")).await.1, 70_000);
}

#[tokio::test]
async fn a_delivery_is_named_by_its_id_or_its_signed_bytes() {
    let owner = within(name(&[b"k", b"app-1"]), name(&[b"w", b"shop"]));
    let rig = Rig::new(schemes::stripe());
    let id = name(&[&owner, b"v", b"", b"evt_1", b"", b""]);
    assert_eq!(
        claimed(&rig, &rig.post(r#"{"id":"evt_1"}"#)).await,
        ([owner, owner, id], 4 * 86_400_000)
    );
    let id = name(&[&owner, b"s", &Sha256::digest(".{}")]);
    assert_eq!(claimed(&rig, &rig.post("{}")).await, ([owner, owner, id], 4 * 86_400_000));
}

#[tokio::test]
async fn a_delivery_whose_name_has_changed_also_has_the_name_that_the_release_gave_it() {
    let owner = within(name(&[b"k", b"app-1"]), name(&[b"w", b"shop"]));
    let by_bytes = |signed: &str| Some(name(&[&owner, b"s", &Sha256::digest(signed)]));
    let envelope = r#"{"generatedDateTime":"t","retryCount":2}"#;
    let cases = [
        (schemes::paddle(), r#"{"event_id":"e"}"#, name(&[&owner, b"d", b"", b"e"]), None),
        (
            schemes::stripe(),
            r#"{"id":"e","api_version":"A","account":null}"#,
            name(&[&owner, b"v", b"", b"e", b"", b"A", b""]),
            Some(name(&[&owner, b"d", b"", b"e"])),
        ),
        (schemes::stripe(), "{}", by_bytes(".{}").unwrap(), by_bytes("1700000000.{}")),
        (
            schemes::mux(),
            r#"{"id":"e"}"#,
            name(&[&owner, b"v", b"", b"e", b""]),
            by_bytes(r#"1700000000.{"id":"e"}"#),
        ),
        (
            schemes::docusign(),
            envelope,
            name(&[&owner, b"b", br#"{"generatedDateTime":"t","retryCount":"#, b"}"]),
            by_bytes(envelope),
        ),
    ];
    for (scheme, body, id, former_id) in cases {
        let rig = Rig::new(scheme);
        let claim = claim(&rig, &rig.post(body)).await;
        let names =
            (*claim.id.as_bytes(), claim.former_ids.iter().map(|id| *id.as_bytes()).collect());
        assert_eq!(names, (id, Vec::from_iter(former_id)), "{body}");
    }
}

/// A webhook whose signature is its secret, in a header.
struct SharedToken;

impl CustomScheme for SharedToken {
    fn credentials(&self, head: &Parts, _: &[u8]) -> Result<Option<CustomCredentials>, String> {
        Ok(head.headers.get("token").map(CustomCredentials::new))
    }

    fn signature(&self, _: &Parts, _: &[u8], secret: &[u8]) -> Result<Vec<u8>, String> {
        Ok(secret.to_vec())
    }

    fn is_webhook(&self) -> bool {
        true
    }
}

#[tokio::test]
async fn a_custom_schemes_delivery_is_named_by_its_body_and_flagged_if_its_signature_had_another() {
    let owner = within(name(&[b"k", b"app-1"]), name(&[b"w", b"shop"]));
    let rig = Rig::new(Scheme::custom("shared-token", SharedToken).unwrap());
    let delivery = with_header(request("POST", "/hook", "{}"), "token", SECRET);
    assert_eq!(claimed(&rig, &delivery).await.0, [owner, owner, name(&[&owner, b"r", b"{}"])]);
    let app = rig.app();
    assert_eq!(send(&app, &delivery).await.outcome(), "ok");
    assert_eq!(send(&app, &with_body(&delivery, "{ }".into())).await.outcome(), "flagged");
}
