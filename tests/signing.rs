//! Signing reqwest's requests, and requests with any body.

mod support;

use axum::body::Body;
use support::*;
use waxseal::schemes;

#[cfg(feature = "reqwest")]
#[tokio::test]
async fn reqwest_signs_in_every_scheme_and_a_real_server_accepts_it() {
    let client = reqwest::Client::builder().no_proxy().build().unwrap();
    for sample in sample::all() {
        let (name, signing_key) = (sample.rig.scheme.name(), sample.signing_key.clone());
        let address = serve(sample.app()).await;
        let signer =
            sample.rig.signer(signing_key).with_public_url(&format!("https://{HOST}")).unwrap();
        let (kind, body) = sample::body(name);
        let call = client
            .post(format!("http://{address}/v1/pay?b=2&a=x y#part"))
            .header("content-type", kind);
        let response = signer.sign_reqwest(call.body(body)).unwrap().send().await.unwrap();
        assert_eq!(response.status(), 200, "{name}: {:?}", response.text().await);
    }
    let rig = Rig::new(schemes::recommended());
    let (address, signer) = (serve(rig.app()).await, rig.signer(key()));
    let get = signer.sign_reqwest(client.get(format!("http://{address}"))).unwrap();
    assert_eq!(get.send().await.unwrap().status(), 200);
    let stream =
        client.post(format!("http://{address}")).body(reqwest::Body::wrap(String::from("a")));
    assert!(signer.sign_reqwest(stream).unwrap_err().to_string().contains("is a stream"));
    assert!(
        signer.sign_reqwest(client.get("no URL")).unwrap_err().to_string().contains("not valid")
    );
}

#[tokio::test]
async fn a_request_with_axums_body_is_signed_and_can_be_sent_as_it_is() {
    let rig = Rig::new(schemes::hashdit());
    let chunks = |last| Body::from_stream(futures_util::stream::iter([Ok("a"), last]));
    let signer = rig.signer(key());
    let signed = signer.sign_body(request("POST", "/", "").map(|_| chunks(Ok("b")))).await;
    assert_eq!(send_body(&rig.app(), signed.unwrap()).await.body, "ab");
    let broken = signer.sign_body(request("POST", "/", "").map(|_| chunks(Err("cut off")))).await;
    assert_eq!(broken.unwrap_err().to_string(), "The body cannot be read: cut off.");
}

#[test]
fn a_form_field_is_not_put_into_a_body_that_says_it_is_json() {
    let secret = waxseal::Secret::new("an-example-secret").unwrap();
    let signer = waxseal::Signer::new(schemes::braintree(), secret).unwrap();
    let sign = |kind| {
        let request = http::Request::post("/hook").header("content-type", kind);
        signer.sign(request.body("bt_payload=e30").unwrap()).map_err(|error| error.to_string())
    };
    assert!(sign("application/x-www-form-urlencoded").is_ok());
    assert!(sign("application/json").unwrap_err().contains("content type"));
}
