//! A handler whose behaviour the test controls, and that counts its runs.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use axum::response::IntoResponse;
use axum::{Extension, Router};
use http::{HeaderMap, StatusCode};
use tokio::sync::Semaphore;
use waxseal::{OutcomeUnknown, VerifyLayer};

/// The unsigned header `do` chooses what it does: `fail`, `panic`, answer with an `unknown`
/// outcome, `wait` until `open_gate` is called, `wait-then-fail` or `wait-then-unknown`.
#[derive(Clone)]
pub struct Handler(Arc<(AtomicUsize, AtomicUsize, Semaphore)>);

impl Handler {
    pub fn new() -> Self {
        Self(Arc::new((AtomicUsize::new(0), AtomicUsize::new(0), Semaphore::new(0))))
    }

    pub fn behind(&self, layer: VerifyLayer) -> Router {
        let Self(state) = self.clone();
        let handler = async move |headers: HeaderMap| {
            state.0.fetch_add(1, SeqCst);
            match headers.get("do").map(|order| order.to_str().unwrap()) {
                Some("fail") => return StatusCode::INTERNAL_SERVER_ERROR.into_response(),
                Some("panic") => panic!("the handler was told to"),
                Some(order @ ("unknown" | "wait-then-unknown")) => {
                    if order != "unknown" {
                        state.2.acquire().await.unwrap().forget();
                    }
                    return (StatusCode::GATEWAY_TIMEOUT, Extension(OutcomeUnknown::new()))
                        .into_response();
                }
                Some("wait-then-fail") => {
                    state.2.acquire().await.unwrap().forget();
                    return StatusCode::INTERNAL_SERVER_ERROR.into_response();
                }
                Some("wait") => state.2.acquire().await.unwrap().forget(),
                _ => {}
            }
            state.1.fetch_add(1, SeqCst);
            StatusCode::OK.into_response()
        };
        Router::new().fallback(handler).layer(layer)
    }

    pub fn started(&self) -> usize {
        self.0.0.load(SeqCst)
    }

    pub fn finished(&self) -> usize {
        self.0.1.load(SeqCst)
    }

    pub fn open_gate(&self) {
        self.0.2.add_permits(1);
    }
}
