//! Serves the pages, behind the login.

use std::sync::Arc;

use askama::Template;
use axum::body::Body;
use axum::extract::{DefaultBodyLimit, Request, State};
use axum::middleware::{Next, from_fn_with_state, map_response};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use axum::{Extension, Form, Router};
use http::header::{self, CONTENT_TYPE, RETRY_AFTER, SET_COOKIE, WWW_AUTHENTICATE};
use http::request::Parts;
use http::{HeaderValue, StatusCode};
use serde::Deserialize;
use zeroize::Zeroizing;

use super::access::{
    Denied, Session, TOKEN_HOLDER, Visitor, is_from_another_site, referring_page, same,
};
use super::page::{Visit, render};
use super::site::Site;
use super::{keys, overview, refusals};
use crate::request::{original_uri, peer, urlencoded};
use crate::text;

const FORM_BYTES: usize = 8 << 10;
/// The pages have no script, so text that escaped its place could still do nothing.
const POLICY: &str = "default-src 'none'; style-src 'self'; img-src data:; form-action 'self'; frame-ancestors 'none'; base-uri 'none'";

pub(super) fn router(site: Site) -> Router {
    let site = Arc::new(site);
    site.keep_saving();
    let not_found = async |Extension(visit): Extension<Visit>| {
        visit.notice(StatusCode::NOT_FOUND, "There is no such page.")
    };
    let pages = Router::new()
        .route("/", get(overview::show))
        .route("/refusals", get(refusals::list))
        .route("/refusal", get(refusals::show))
        .route("/keys", get(keys::list))
        .route("/logout", post(log_out));
    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    let pages = pages
        .route("/deliveries", get(super::deliveries::list))
        .route("/deliveries/{id}", get(super::deliveries::show))
        .route("/aside", get(super::deliveries::put_aside))
        .route("/export", get(super::export::download))
        .route("/confirm", get(super::actions::ask))
        .merge(super::actions::forms());
    pages
        .fallback(not_found)
        .layer(from_fn_with_state(site.clone(), guard))
        .route("/login", post(log_in).get(async |head: Parts| home(&base(&head))))
        .route(
            "/style.css",
            get(([(CONTENT_TYPE, "text/css; charset=utf-8")], include_str!("style.css"))),
        )
        .layer(DefaultBodyLimit::max(FORM_BYTES))
        .layer(map_response(add_headers))
        .with_state(site)
}

async fn add_headers(mut response: Response) -> Response {
    let headers = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

/// What `nest_service` took off the path.
fn base(head: &Parts) -> String {
    let whole = original_uri(head).path();
    whole.strip_suffix(head.uri.path()).unwrap_or(whole).trim_end_matches('/').to_owned()
}

fn home(base: &str) -> Redirect {
    Redirect::to(&format!("{base}/"))
}

async fn guard(State(site): State<Arc<Site>>, request: Request, next: Next) -> Response {
    let (mut head, mut body) = request.into_parts();
    let Visitor { user, form_token, session } =
        match site.access.admit(&head, (site.now(), site.monitor.clock().elapsed())) {
            Ok(visitor) => visitor,
            Err(denied) if head.method.is_safe() => {
                let page = head.uri.path_and_query().map_or("/", |it| it.as_str());
                return login_page(&head, denied, page);
            }
            Err(denied) => {
                let page = referring_page(&head).unwrap_or_default();
                return login_page(&head, denied, page.strip_prefix(&base(&head)).unwrap_or("/"));
            }
        };
    // A proxy with a login of its own may add the token to whatever a browser sends.
    if !head.method.is_safe() && is_from_another_site(&head) {
        return from_another_site();
    }
    if let Some(expected) = form_token.as_ref().filter(|_| !head.method.is_safe()) {
        let form = axum::body::to_bytes(body, FORM_BYTES).await.unwrap_or_default();
        let mut fields = urlencoded::pairs(&form).into_iter().flatten();
        let has_token = fields.any(|(name, value)| {
            name == b"form_token" && same(&String::from_utf8_lossy(value), expected)
        });
        drop(fields);
        if !has_token {
            return from_another_site();
        }
        body = Body::from(form);
    }
    site.keep_saving();
    let (user, form_token) = (text::without_controls(&user), form_token.unwrap_or_default());
    let visit = Visit { site, base: base(&head), form_token, session, user, client: client(&head) };
    head.extensions.insert(visit);
    next.run(Request::from_parts(head, body)).await
}

fn client(head: &Parts) -> Option<String> {
    peer(head).map(|address| address.to_string())
}

fn from_another_site() -> Response {
    (StatusCode::FORBIDDEN, "Nothing was done: this form is not from the console's own page, or is from an earlier login. Load that page again.\n")
        .into_response()
}

#[derive(Template)]
#[template(path = "login.html", config = "src/console/askama.toml")]
struct LoginPage<'a> {
    base: &'a str,
    problem: &'a str,
    /// The page that was asked for, within the console.
    page: &'a str,
}

fn login_page(head: &Parts, denied: Denied, page: &str) -> Response {
    let asks = (StatusCode::UNAUTHORIZED, [(WWW_AUTHENTICATE, "Bearer")]);
    let (answer, problem) = match denied {
        Denied::NoToken if head.method.is_safe() => (asks, ""),
        Denied::NoToken => {
            (asks, "Your login has ended, so nothing was done. Log in and try again.")
        }
        Denied::WrongToken => (asks, "That is not the token."),
        Denied::TooManyGuesses => (
            (StatusCode::TOO_MANY_REQUESTS, [(RETRY_AFTER, "60")]),
            "There were too many wrong tokens. Try again in a minute.",
        ),
    };
    (answer.0, answer.1, render(&LoginPage { base: &base(head), problem, page })).into_response()
}

#[derive(Deserialize)]
struct Login {
    token: String,
    #[serde(default)]
    page: String,
}

async fn log_in(State(site): State<Arc<Site>>, head: Parts, Form(login): Form<Login>) -> Response {
    let (token, base) = (Zeroizing::new(login.token), base(&head));
    if is_from_another_site(&head) {
        return from_another_site();
    }
    // Only the console's own pages are gone to, so that a link cannot lead to another site.
    let is_own = ["/?", "/deliveries", "/refusal", "/keys", "/aside", "/confirm"]
        .iter()
        .any(|it| login.page.starts_with(it));
    let page = if is_own && login.page.bytes().all(|it| it.is_ascii_graphic()) {
        &login.page
    } else {
        "/"
    };
    match site.access.check_token(&token, &head, site.monitor.clock().elapsed()) {
        Ok(()) => {
            let Ok(session) = Session::starting(site.now()) else {
                return StatusCode::INTERNAL_SERVER_ERROR.into_response();
            };
            tracing::info!(user = TOKEN_HOLDER, client = client(&head), "logged in to the console");
            let cookie = site.access.cookie(Some(&session), &base, &head);
            ([(SET_COOKIE, cookie)], Redirect::to(&format!("{base}{page}"))).into_response()
        }
        Err(denied) => login_page(&head, denied, page),
    }
}

async fn log_out(Extension(visit): Extension<Visit>, head: Parts) -> impl IntoResponse {
    if let Some(session) = visit.session {
        session.log_out(visit.site.now());
        tracing::info!(user = visit.user, client = visit.client, "logged out of the console");
    }
    ([(SET_COOKIE, visit.site.access.cookie(None, &visit.base, &head))], home(&visit.base))
}
