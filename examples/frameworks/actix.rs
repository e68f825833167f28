//! Stripe's webhooks in actix-web, whose requests are of an older version of the `http` crate.

use std::convert::Infallible;

use actix_web::error::ErrorBadRequest;
use actix_web::{App, HttpRequest, HttpResponse, HttpServer, Result, web};
use waxseal::{Secret, Verifier, schemes};

#[actix_web::post("/webhooks/stripe")]
async fn receive(
    verifier: web::Data<Verifier>,
    head: HttpRequest,
    body: web::Bytes,
) -> Result<HttpResponse> {
    let mut request =
        http::Request::builder().method(head.method().as_str()).uri(head.uri().to_string());
    for (name, value) in head.headers() {
        request = request.header(name.as_str(), value.as_bytes());
    }
    let request = request.body(body).map_err(ErrorBadRequest)?;

    let handled = verifier.handle(request, async |_, request| {
        println!("an event of {} bytes", request.body().len());
        Ok::<_, Infallible>(http::Response::new(""))
    });

    let (head, body) = handled.await?.into_parts();
    let mut response =
        HttpResponse::build(head.status.as_u16().try_into().map_err(ErrorBadRequest)?);
    for (name, value) in &head.headers {
        response.append_header((name.as_str(), value.as_bytes()));
    }
    Ok(response.body(body))
}

#[actix_web::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    // Make it outside the closure, so that all of actix-web's threads share its records.
    let verifier =
        web::Data::new(Verifier::new(schemes::stripe(), Secret::from_env("STRIPE_SECRET")?)?);
    let limit = web::PayloadConfig::new(2 << 20);
    let app =
        move || App::new().app_data(verifier.clone()).app_data(limit.clone()).service(receive);
    Ok(HttpServer::new(app).bind("127.0.0.1:3000")?.run().await?)
}

#[actix_web::test]
async fn a_delivery_passes_and_a_changed_one_does_not() -> Result<(), Box<dyn std::error::Error>> {
    use actix_web::test::{TestRequest, call_service, init_service};

    let secret = Secret::new("an-example-secret")?;
    let verifier = web::Data::new(Verifier::new(schemes::stripe(), secret.clone())?);
    let app = init_service(App::new().app_data(verifier).service(receive)).await;
    let body = r#"{"id":"evt_1"}"#;
    let signer = waxseal::Signer::new(schemes::stripe(), secret)?;
    let signed = signer.sign(http::Request::post("/").body(body)?)?;
    for (body, status) in [(r#"{"id":"evt_2"}"#, 401), (body, 200)] {
        let signature = ("stripe-signature", signed.headers()["stripe-signature"].as_bytes());
        let request = TestRequest::post().uri("/webhooks/stripe").insert_header(signature);
        assert_eq!(
            call_service(&app, request.set_payload(body).to_request()).await.status(),
            status
        );
    }
    Ok(())
}
