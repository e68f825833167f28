//! Signed gRPC calls in tonic. The layers buffer a request, so the client cannot stream.

use tonic::transport::{Server, server::TcpIncoming};
use tonic::{Code, Status};
use tower::{BoxError, util::MapResponseLayer};
use waxseal::{Key, Refusal, Secret, VerifyLayer, schemes};

/// A gRPC client cannot read a refusal's JSON.
fn as_grpc<B: Default>(response: http::Response<B>) -> http::Response<B> {
    let Some(refusal) = response.extensions().get::<Refusal>() else { return response };
    let code = match refusal.status().as_u16() {
        403 => Code::PermissionDenied,
        413 | 429 => Code::ResourceExhausted,
        500.. => Code::Unavailable,
        _ => Code::Unauthenticated,
    };
    Status::new(code, refusal.code()).into_http()
}

async fn serve(incoming: TcpIncoming, key: Key) -> Result<(), BoxError> {
    // Put your own service here. Its methods find `Verified` in `request.extensions()`.
    let (_, service) = tonic_health::server::health_reporter();
    let mut server = Server::builder()
        .layer(MapResponseLayer::new(as_grpc))
        .layer(VerifyLayer::new(schemes::recommended(), key));
    Ok(server.add_service(service).serve_with_incoming(incoming).await?)
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let key = Key::new("app-1", Secret::from_env("SECRET")?);
    serve(TcpIncoming::bind("127.0.0.1:3000".parse()?)?, key).await
}

#[tokio::test]
async fn a_signed_call_passes_and_an_unsigned_one_is_unauthenticated() -> Result<(), BoxError> {
    use tonic::transport::Channel;
    use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
    use tower::{Layer, ServiceExt};
    use waxseal::{SignLayer, Signer};

    let key = Key::new("app-1", Secret::new("an-example-secret")?);
    let incoming = TcpIncoming::bind("127.0.0.1:0".parse()?)?;
    let origin: http::Uri = format!("http://{}", incoming.local_addr()?).parse()?;
    tokio::spawn(serve(incoming, key.clone()));

    let channel = Channel::builder(origin.clone()).connect().await?;
    let sender = channel.clone().map_request(|it: http::Request<_>| it.map(tonic::body::Body::new));
    let signed = SignLayer::new(Signer::new(schemes::recommended(), key)?).layer(sender);
    // The signature covers the host, so the client must name it before the channel does.
    HealthClient::with_origin(signed, origin).check(HealthCheckRequest::default()).await?;

    let refused = HealthClient::new(channel).check(HealthCheckRequest::default()).await;
    assert_eq!(refused.unwrap_err().code(), Code::Unauthenticated);
    Ok(())
}
