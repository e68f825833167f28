//! Stripe's webhooks on AWS Lambda, behind a function URL.

use bytes::Bytes;
use lambda_http::{Body, Error, Request, Response, service_fn};
use waxseal::store::RedisStore;
use waxseal::{Secret, Verifier, VerifyLayer, schemes};

async fn receive(verifier: &Verifier, request: Request) -> Result<Response<Body>, Error> {
    let request = request.map(|body| Bytes::copy_from_slice(&body));
    let handled = verifier.handle(request, async |_, request| {
        println!("an event of {} bytes", request.body().len());
        Ok::<_, Error>(Response::new(""))
    });
    Ok(handled.await?.map(|body| Vec::from(body).into()))
}

#[tokio::main]
async fn main() -> Result<(), Error> {
    // Each instance has its own memory, so only a shared store knows a duplicate.
    let verifier = VerifyLayer::builder(schemes::stripe())
        .keys(Secret::from_env("STRIPE_SECRET")?)
        .store(RedisStore::new(std::env::var("REDIS_URL")?)?)
        .endpoint("stripe")
        .build_verifier()?;
    lambda_http::run(service_fn(|request| receive(&verifier, request))).await
}

#[tokio::test]
async fn a_function_urls_event_passes_and_a_changed_one_does_not() -> Result<(), Error> {
    let secret = Secret::new("an-example-secret")?;
    let verifier = Verifier::new(schemes::stripe(), secret.clone())?;
    let body = r#"{"id":"evt_1"}"#;
    let signer = waxseal::Signer::new(schemes::stripe(), secret)?;
    let signed = signer.sign(http::Request::post("/").body(body)?)?;
    for (body, status) in [(r#"{"id":"evt_2"}"#, 401), (body, 200)] {
        let event = serde_json::json!({
            "version": "2.0", "rawPath": "/", "body": body, "isBase64Encoded": false,
            "headers": { "stripe-signature": signed.headers()["stripe-signature"].to_str()? },
            "requestContext": { "timeEpoch": 0, "http": { "method": "POST" } },
        });
        let request = lambda_http::request::from_str(&event.to_string())?;
        assert_eq!(receive(&verifier, request).await?.status(), status);
    }
    Ok(())
}
