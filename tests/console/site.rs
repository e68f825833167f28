//! A console, and a visitor who has its token.

use axum::Router;
use waxseal::{Console, VerifyLayer};

use crate::support::{Reply, request, secret, send, with_header};

pub const TOKEN: &str = "a-token-for-these-tests";

pub fn console() -> Console {
    Console::new(secret(TOKEN)).unwrap()
}

pub struct Site(pub Router);

impl Site {
    pub fn of(console: Console) -> Self {
        Self(Router::new().nest_service("/console", console.into_router()))
    }

    /// A console with one route, and that route.
    pub fn with_route(layer: VerifyLayer) -> (Self, Router) {
        (Self::of(console().route("/hook", &layer)), behind(layer))
    }

    pub async fn ask(&self, method: &str, path: &str, form: &str) -> Reply {
        let request = request(method, &format!("/console{path}"), form.to_owned());
        let request = with_header(request, "content-type", "application/x-www-form-urlencoded");
        send(&self.0, &with_header(request, "authorization", &format!("Bearer {TOKEN}"))).await
    }

    pub async fn page(&self, path: &str) -> String {
        // A refusal that came before its body is kept by a task, which this lets run.
        tokio::task::yield_now().await;
        let reply = self.ask("GET", path, "").await;
        assert_eq!(reply.status, 200, "{reply:?}");
        String::from_utf8(reply.body.into()).unwrap()
    }
}

/// The handler fails if the body says so.
pub fn behind(layer: VerifyLayer) -> Router {
    let handler = async |body: String| match body.contains("fail") {
        true => http::StatusCode::INTERNAL_SERVER_ERROR,
        false => http::StatusCode::OK,
    };
    Router::new().fallback(handler).layer(layer)
}

#[track_caller]
pub fn assert_has(page: &str, texts: &[&str]) {
    texts.iter().for_each(|text| assert!(page.contains(text), "{text:?} is not in {page}"));
}

/// Where the link with this text leads, within the console.
#[track_caller]
pub fn link_to(page: &str, text: &str) -> String {
    let before = page.split_once(&format!("\">{text}")).expect(page).0;
    before.rsplit("href=\"/console").next().unwrap().replace("&#38;", "&")
}
