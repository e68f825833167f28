//! Mismatches whose cause is not a mistake in the sender's code.

use axum::body::Bytes;
use http::Request;
use waxseal::{VerifyLayerBuilder, schemes};

use crate::support::*;

async fn causes(builder: VerifyLayerBuilder, request: &Request<Bytes>) -> Vec<String> {
    let diagnosis = builder.build().unwrap().diagnose(request).await.unwrap();
    diagnosis.mistakes().iter().map(|mistake| mistake.code().to_owned()).collect()
}

#[tokio::test]
async fn a_secret_that_is_still_in_base64_is_the_verifiers_mistake() {
    for (scheme, text) in
        [(schemes::stripe(), "whsec_abc"), (schemes::svix(), "whsec_YWJjZGVmZ2hp")]
    {
        let rig = Rig::new(scheme);
        let stored = base64::Engine::encode(&base64::prelude::BASE64_STANDARD, format!("{text}\n"));
        let sent = rig.post_as(&secret(text).into(), "{}");
        assert_eq!(causes(rig.builder().keys(secret(&stored)), &sent).await, ["secret-in-base64"]);
    }
}

#[tokio::test]
async fn a_query_that_was_sorted_after_signing_is_found() {
    let (rig, origin) = (Rig::new(schemes::twilio()), format!("https://{HOST}"));
    let signer = rig.signer(key()).with_public_url(&origin).unwrap();
    let sent =
        with_target(signer.sign(request("GET", "/?b=2&c=3&a=1", "")).unwrap(), "/?a=1&b=2&c=3");
    assert_eq!(causes(rig.builder().public_url(origin), &sent).await, ["query-reordered"]);
}

#[cfg(feature = "public-key")]
#[tokio::test]
async fn paypals_simulator_is_recognised() {
    let (signing, verifying) = sample::keys("paypal");
    let sent = Rig::new(schemes::paypal("WEBHOOK_ID").unwrap()).post_as(&signing, "{}");
    let builder = Rig::new(schemes::paypal("8PT597110X687430L").unwrap()).builder().keys(verifying);
    assert_eq!(causes(builder, &sent).await, ["simulator"]);
}
