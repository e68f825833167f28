//! An API and a webhook on the system's clock, for what a store does after it has lost records.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use axum::Router;
use axum::body::Bytes;
use http::Request;
use waxseal::store::Store;
use waxseal::{Scheme, Signer, VerifyLayer, VerifyLayerBuilder, schemes};

use super::{echo, key, request, send};

pub struct Service {
    api: Router,
    hook: Router,
}

/// A request and a delivery that someone has recorded.
pub struct Captured([Request<Bytes>; 2]);

impl Captured {
    pub fn fresh() -> Self {
        let body = format!(r#"{{"id":"evt_{}"}}"#, fastrand::u64(..));
        let sign = |scheme: Scheme| {
            Signer::new(scheme, key()).unwrap().sign(request("POST", "/", body.clone())).unwrap()
        };
        Self([schemes::hashdit(), schemes::stripe()].map(sign))
    }
}

impl Service {
    pub fn new(finish: impl Fn(VerifyLayerBuilder) -> VerifyLayerBuilder) -> Self {
        let app = |scheme| echo(finish(VerifyLayer::builder(scheme).keys(key())));
        Self { api: app(schemes::hashdit()), hook: app(schemes::stripe()) }
    }

    pub fn on(store: impl Store + Clone) -> Self {
        Self::new(|builder| builder.store(store.clone()).endpoint("hook"))
    }

    pub async fn send(&self, Captured([call, delivery]): &Captured) -> [&'static str; 2] {
        [send(&self.api, call).await.outcome(), send(&self.hook, delivery).await.outcome()]
    }

    /// Has a request and a delivery accepted, and returns once their second is over. A store takes
    /// the system's time for when it lost records, so no injected clock can stand in.
    pub async fn capture(&self) -> Captured {
        let captured = Captured::fresh();
        assert_eq!(self.send(&captured).await, ["ok", "ok"]);
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap();
        tokio::time::sleep(Duration::from_millis(1010 - u64::from(now.subsec_millis()))).await;
        captured
    }

    /// Checks that what was captured before a loss does not pass as new, and that fresh requests do.
    pub async fn assert_fenced(&self, captured: &Captured) {
        assert_eq!(self.send(captured).await, ["signed-before-start", "flagged"]);
        assert_eq!(self.send(captured).await, ["signed-before-start", "duplicate-delivery"]);
        assert_eq!(self.send(&Captured::fresh()).await, ["ok", "ok"]);
    }
}
