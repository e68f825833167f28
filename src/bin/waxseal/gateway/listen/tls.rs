//! Ends TLS on the listener.

use std::io;
use std::sync::Arc;

use rustls::ServerConfig;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::certificate::{Certificate, provider};
use super::socket::answer_and_close;
use crate::gateway::proxy::problem::Problem;

const HTTP_1: &[u8] = b"http/1.1";
const HTTP_2: &[u8] = b"h2";

pub struct Tls {
    pub certificate: Arc<Certificate>,
    acceptor: TlsAcceptor,
    /// It is for connections that only get a ready-made answer.
    http1_acceptor: TlsAcceptor,
}

impl Tls {
    pub fn new(certificate: Certificate) -> Result<Self, rustls::Error> {
        let certificate = Arc::new(certificate);
        let builder = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?;
        let config = builder.with_no_client_auth().with_cert_resolver(certificate.clone());
        let offering = |protocols: &[&[u8]]| {
            let mut config = config.clone();
            config.alpn_protocols = protocols.iter().map(|name| name.to_vec()).collect();
            TlsAcceptor::from(Arc::new(config))
        };
        let acceptor = offering(&[HTTP_2, HTTP_1, b"http/1.0"]);
        Ok(Self { certificate, acceptor, http1_acceptor: offering(&[HTTP_1]) })
    }

    /// A client that sends plain HTTP is told so, in plain HTTP.
    pub async fn accept(&self, stream: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let mut first = [0];
        if stream.peek(&mut first).await? == 1 && first[0].is_ascii_uppercase() {
            Problem::NotTls.count();
            let _ = answer_and_close(stream, Problem::NotTls).await;
            return Err(io::Error::new(io::ErrorKind::InvalidData, "the client sent plain HTTP"));
        }
        self.acceptor.accept(stream).await
    }

    pub async fn accept_http1(&self, stream: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        self.http1_acceptor.accept(stream).await
    }
}

pub fn chose_http2(stream: &TlsStream<TcpStream>) -> bool {
    stream.get_ref().1.alpn_protocol() == Some(HTTP_2)
}
