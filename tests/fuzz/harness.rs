//! What the targets share: signing a request, changing it, and asking a new layer about it.

#[path = "../support/configured.rs"]
pub mod configured;

use std::convert::Infallible;
use std::sync::LazyLock;

use arbitrary::Arbitrary;
use bytes::Bytes;
use http::{HeaderValue, Request, Response};
use http_body_util::Full;
use tower::{Layer, ServiceExt};
use waxseal::store::MemoryStore;
use waxseal::{
    Allow, Key, Keys, ManualClock, Refusal, Scheme, Secret, Signer, Verified, VerifyLayer, schemes,
};

const ORIGIN: &str = "https://a.example";

pub fn scheme(number: u8) -> &'static Scheme {
    static ALL: LazyLock<Vec<Scheme>> = LazyLock::new(|| {
        let aws = |service| schemes::aws_sigv4("r", service).unwrap();
        let example = |file: &str| Scheme::from_toml(file).unwrap();
        // Those with public keys have targets of their own.
        let plain = schemes::names().map(configured::scheme).filter(|it| layer(it).is_some());
        plain
            .chain([
                aws("iam"),
                schemes::recommended(),
                schemes::cavage_kong(),
                schemes::cavage_apisix(),
                example(include_str!("../../examples/schemes/tencent-tc3.toml")),
                example(include_str!("../../examples/schemes/upbit.toml")),
                // Its public key is replaced, so that its list of entries is read here too.
                example(
                    &include_str!("../../examples/schemes/mastercard.toml")
                        .replace("rsa-v1_5", "hmac"),
                ),
            ])
            .collect()
    });
    &ALL[usize::from(number) % ALL.len()]
}

fn key() -> Key {
    Key::new("app-1", Secret::new("00112233445566778899aabbccddeeff").unwrap())
        .with_passphrase(Secret::new("pass").unwrap())
}

fn clock() -> ManualClock {
    ManualClock::from_unix_millis(1_700_000_000_000)
}

pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    static RUNTIME: LazyLock<tokio::runtime::Runtime> = LazyLock::new(|| {
        tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap()
    });
    RUNTIME.block_on(future)
}

pub fn layer(scheme: &Scheme) -> Option<VerifyLayer> {
    layer_with(scheme, Keys::for_any_id(key()))
}

pub fn layer_with(scheme: &Scheme, keys: impl Into<Keys>) -> Option<VerifyLayer> {
    let builder = VerifyLayer::builder(scheme.clone()).keys(keys).clock(clock()).public_url(ORIGIN);
    let builder =
        builder.store(MemoryStore::with_capacity(100)).endpoint("fuzz").answer_handshakes();
    builder
        .allow(Allow::AnyReceiver)
        .allow(Allow::UnsignedBody)
        .allow(Allow::UnsignedQuery)
        .build()
        .ok()
}

/// The refusal, or whether a handler ran and took the request for a new one.
pub fn verdict(layer: &VerifyLayer, request: &Request<Bytes>) -> Result<bool, Refusal> {
    let handler = tower::service_fn(async |request: Request<_>| {
        let mut response = Response::new(Full::<Bytes>::default());
        response
            .extensions_mut()
            .insert(!request.extensions().get::<Verified>().unwrap().seen_before());
        Ok::<_, Infallible>(response)
    });
    let Ok(response) = block_on(layer.layer(handler).oneshot(request.clone().map(Full::new)));
    let code = response.extensions().get().map(Refusal::code);
    assert!(
        !response.status().is_server_error() || code == Some("key-lookup-failed"),
        "{response:?}"
    );
    response.extensions().get().cloned().map_or(Ok(response.extensions().get() == Some(&true)), Err)
}

pub fn refusal(layer: &VerifyLayer, request: &Request<Bytes>) -> Option<Refusal> {
    verdict(layer, request).err()
}

#[derive(Debug, Arbitrary)]
pub struct Call<'a> {
    pub method: u8,
    pub content_type: u8,
    pub target: &'a str,
    pub body: &'a [u8],
}

impl Call<'_> {
    pub const USUAL: Call<'static> =
        Call { method: 0, content_type: 0, target: "p/q?b=2&a=%20", body: br#"{"a":[1,"b"]}"# };

    pub fn method(&self) -> &'static str {
        ["POST", "GET", "PUT", "DELETE"][usize::from(self.method % 4)]
    }

    pub fn content_type(&self) -> &'static str {
        ["application/json", "application/x-www-form-urlencoded"]
            [usize::from(self.content_type % 2)]
    }

    pub fn signed(&self, scheme: &Scheme) -> Option<Request<Bytes>> {
        let request = Request::builder().method(self.method()).uri(format!("/{}", self.target));
        let request = request
            .header("host", "a.example")
            .header("content-type", self.content_type())
            .body(self.body.to_vec());
        let signer = Signer::new(scheme.clone(), key())
            .ok()?
            .with_clock(clock())
            .with_public_url(ORIGIN)
            .unwrap();
        signer.sign(request.ok()?).ok()
    }
}

/// A stretch of a field. The fields are the method, the target, the body, and each header.
#[derive(Debug, Clone, Copy, Arbitrary)]
pub struct Stretch {
    field: u8,
    start: i16,
    len: u8,
}

#[derive(Debug, Arbitrary)]
pub enum Edit<'a> {
    Replace(Stretch, &'a [u8]),
    Move(Stretch, Stretch),
    /// Sends a header's line twice, or adds one that some scheme reads.
    AddHeader(u8, &'a [u8]),
}

fn splice(fields: &mut [Vec<u8>], at: Stretch, new: &[u8]) -> Vec<u8> {
    let field = &mut fields[usize::from(at.field) % fields.len()];
    let start = isize::from(at.start).rem_euclid(field.len() as isize + 1) as usize;
    field.splice(start..field.len().min(start + usize::from(at.len)), new.iter().copied()).collect()
}

pub fn edited(request: &Request<Bytes>, edits: &[Edit<'_>]) -> Option<Request<Bytes>> {
    let mut fields = vec![
        request.method().as_str().into(),
        request.uri().to_string().into(),
        request.body().to_vec(),
    ];
    fields.extend(request.headers().values().map(|value| value.as_bytes().to_vec()));
    let mut names: Vec<&str> = request.headers().keys().map(|name| name.as_str()).collect();
    for edit in edits {
        match *edit {
            Edit::Replace(at, new) => splice(&mut fields, at, new),
            Edit::AddHeader(number, value) => {
                let known =
                    [&names[..], &["webhook-challenge", "x-amz-content-sha256", "api-extra"]]
                        .concat();
                names.push(known[usize::from(number) % known.len()]);
                fields.push(value.to_vec());
                continue;
            }
            Edit::Move(from, to) => {
                let moved = splice(&mut fields, from, &[]);
                splice(&mut fields, to, &moved)
            }
        };
    }
    let builder = Request::builder().method(&*fields[0]).uri(&*fields[1]);
    let mut headers = names.into_iter().zip(&fields[3..]).filter(|(_, value)| !value.is_empty());
    let builder = headers.try_fold(builder, |builder, (name, value)| {
        Some(builder.header(name, HeaderValue::from_bytes(value).ok()?))
    })?;
    builder.body(fields[2].clone().into()).ok()
}
