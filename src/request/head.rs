//! A request's head as it is kept: its request line and its headers, as in HTTP/1.1.

use bytes::Bytes;
use http::{HeaderMap, Method, Request, Uri, Version};

const VERSIONS: [(&str, Version); 4] = [
    ("HTTP/1.1", Version::HTTP_11),
    ("HTTP/1.0", Version::HTTP_10),
    ("HTTP/2", Version::HTTP_2),
    ("HTTP/3", Version::HTTP_3),
];

pub(crate) fn write(method: &Method, uri: &Uri, version: Version, headers: &HeaderMap) -> Bytes {
    let known = VERSIONS.iter().find(|(_, known)| *known == version);
    let (version, _) = known.unwrap_or(&VERSIONS[0]);
    let mut head = format!("{method} {uri} {version}\r\n").into_bytes();
    for (name, value) in headers {
        for piece in [name.as_ref(), b": ".as_slice(), value.as_bytes(), b"\r\n"] {
            head.extend_from_slice(piece);
        }
    }
    head.into()
}

/// Reads a request that came from this peer, whose address goes in its extensions with port 0.
#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub(crate) fn read_from(peer: Option<&str>, head: &[u8], body: Bytes) -> Option<Request<Bytes>> {
    let mut request = read(head, body)?;
    if let Some(peer) = peer.and_then(|peer| peer.parse().ok()) {
        request.extensions_mut().insert(std::net::SocketAddr::new(peer, 0));
    }
    Some(request)
}

/// It gives `None` only for a head that `write` did not make.
pub(crate) fn read(head: &[u8], body: Bytes) -> Option<Request<Bytes>> {
    let mut lines = head.split(|byte| *byte == b'\n').filter_map(|line| line.strip_suffix(b"\r"));
    let mut words = str::from_utf8(lines.next()?).ok()?.split(' ');
    let (method, uri, version) = (words.next()?, words.next()?, words.next()?);
    let (_, version) = VERSIONS.iter().find(|(name, _)| *name == version)?;
    let mut request = Request::builder().method(method).uri(uri).version(*version);
    for line in lines {
        let (name, value) = line.split_at(memchr::memchr(b':', line)?);
        request = request.header(name, value.get(2..)?);
    }
    request.body(body).ok()
}
