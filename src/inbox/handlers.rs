//! Handlers by the type of event, whose arguments are axum's extractors.

use std::sync::Arc;

use axum_core::body::Body;
use axum_core::extract::{DefaultBodyLimit, FromRequest, FromRequestParts, Request};
use axum_core::response::IntoResponse;
use futures_util::future::BoxFuture;
use http::StatusCode;
use http::request::Parts;
use http_body_util::BodyExt;

use super::delivery::Delivery;
use super::handler_error::HandlerError;
use super::pattern;
use crate::{ConfigError, text};

type Handling = BoxFuture<'static, Result<(), HandlerError>>;
type Boxed<S> = Arc<dyn Fn(Delivery, S) -> Handling + Send + Sync>;

/// Gives each delivery to the handler for its [type of event](Delivery::event_type), as axum's
/// `Router` does for a path. [`Endpoint::start_handlers`](super::Endpoint::start_handlers) runs them.
///
/// A handler takes up to eight of axum's extractors, such as `State`, `Verified` and [`Delivery`],
/// and last one for the body, such as `Json`. If the request does not suit them, the delivery is a
/// dead letter. One that no handler is for is kept as [unhandled](super::State::Unhandled).
///
/// ```
/// use axum::{Json, extract::State};
/// use waxseal::Verified;
/// use waxseal::inbox::{Delivery, HandlerError, Handlers};
///
/// #[derive(serde::Deserialize)]
/// struct Event {
///     id: String,
/// }
///
/// async fn paid(State(shop): State<String>, tenant: Verified, Json(event): Json<Event>) -> Result<(), HandlerError> {
///     println!("{shop}: {} was paid in {}", tenant.key_id(), event.id);
///     Ok(())
/// }
///
/// let handlers = Handlers::new()
///     .on("invoice.paid", paid)
///     .on("customer.*", async |delivery: Delivery| Ok(println!("{:?}", delivery.event_type())))
///     .with_state("my shop".to_owned());
/// ```
#[derive(Clone)]
#[must_use]
pub struct Handlers<S = ()> {
    /// The most exact pattern is first.
    routes: Vec<(String, Boxed<S>)>,
}

impl<S: Clone + Send + Sync + 'static> Handlers<S> {
    /// No handlers yet.
    pub fn new() -> Self {
        Self { routes: Vec::new() }
    }

    /// Adds the handler for a type of event, or for a pattern in which `*` stands for any text.
    ///
    /// A delivery goes to one handler: that of its very type, or else that of the longest pattern.
    pub fn on<T>(mut self, event: impl Into<String>, handler: impl Handler<T, S>) -> Self {
        let boxed = Arc::new(move |delivery, state| handler.clone().call(delivery, state));
        self.routes.push((event.into().trim().to_owned(), boxed));
        self.routes.sort_by_key(|(event, _)| pattern::vagueness(event));
        self
    }

    /// Adds the handler for all that no other is for, deliveries with no type included.
    pub fn fallback<T>(self, handler: impl Handler<T, S>) -> Self {
        self.on("*", handler)
    }

    /// Gives the handlers the value that their `State` extracts.
    pub fn with_state(self, state: S) -> Handlers {
        let with_state = |(event, handler): (String, Boxed<S>)| {
            let state = state.clone();
            (event, Arc::new(move |delivery, ()| handler(delivery, state.clone())) as Boxed<()>)
        };
        Handlers { routes: self.routes.into_iter().map(with_state).collect() }
    }
}

impl<S: Clone + Send + Sync + 'static> Default for Handlers<S> {
    fn default() -> Self {
        Self::new()
    }
}

impl Handlers {
    /// `has_types` is false if it is known that no delivery will have a type.
    pub(crate) fn check(&self, has_types: bool) -> Result<(), ConfigError> {
        let events: Vec<&str> = self.routes.iter().map(|(event, _)| &**event).collect();
        for (place, event) in events.iter().enumerate() {
            let fault =
                if event.is_empty() || event.contains(|it: char| it.is_control() || it == ',') {
                    "is not one type or pattern"
                } else if events[..place].contains(event) {
                    "is given twice"
                } else if !has_types && *event != "*" {
                    "can never come, because the scheme does not say where an event's type is"
                } else {
                    continue;
                };
            return Err(ConfigError::invalid(
                "events",
                format!("the event {} {fault}", text::quoted(event)),
            ));
        }
        if events.is_empty() {
            return Err(ConfigError::missing("events", "no event would be handled"));
        }
        Ok(())
    }

    /// Runs the handler for this delivery, as the workers would. A test can pass a made-up one.
    ///
    /// # Errors
    /// The handler's own, or [`HandlerError::unhandled`] if there is none for it.
    pub fn handle(
        &self,
        delivery: Delivery,
    ) -> impl Future<Output = Result<(), HandlerError>> + Send + use<> {
        let event = delivery.event_type().unwrap_or_default();
        let route = self.routes.iter().find(|(pattern, _)| pattern::matches(pattern, event));
        let handling = route.map(|(_, handler)| handler(delivery, ()));
        async { handling.ok_or_else(HandlerError::unhandled)?.await }
    }
}

impl<S> std::fmt::Debug for Handlers<S> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_set().entries(self.routes.iter().map(|(event, _)| event)).finish()
    }
}

/// An `async` function whose arguments are extractors, and which gives `Result<(), HandlerError>`.
#[diagnostic::on_unimplemented(
    note = "a handler is an async function that gives `Result<(), HandlerError>`. Its arguments are \
            axum's extractors, and only the last may take the body"
)]
pub trait Handler<T, S>: Clone + Send + Sync + 'static {
    #[doc(hidden)]
    fn call(self, delivery: Delivery, state: S) -> Handling;
}

impl<F, Fut, S> Handler<((),), S> for F
where
    F: FnOnce() -> Fut + Clone + Send + Sync + 'static,
    Fut: Future<Output = Result<(), HandlerError>> + Send,
{
    fn call(self, _: Delivery, _: S) -> Handling {
        Box::pin(async { self().await })
    }
}

macro_rules! handler_with {
    ($([$($head:ident)*])*) => {$(
        #[allow(non_snake_case, unused_mut, reason = "each argument goes by the name of its type")]
        impl<F, Fut, S, Via, $($head,)* Last> Handler<(Via, $($head,)* Last), S> for F
        where
            F: FnOnce($($head,)* Last) -> Fut + Clone + Send + Sync + 'static,
            Fut: Future<Output = Result<(), HandlerError>> + Send,
            S: Send + Sync + 'static,
            $($head: FromRequestParts<S> + Send,)*
            Last: FromRequest<S, Via> + Send,
        {
            fn call(self, delivery: Delivery, state: S) -> Handling {
                Box::pin(async move {
                    let (mut head, body) = as_request(delivery).into_parts();
                    $(let $head = $head::from_request_parts(&mut head, &state).await.map_err(IntoResponse::into_response);
                    let $head = extracted($head).await?;)*
                    let last = Last::from_request(Request::from_parts(head, body), &state).await.map_err(IntoResponse::into_response);
                    self($($head,)* extracted(last).await?).await
                })
            }
        }
    )*};
}

handler_with!([] [A] [A B] [A B C] [A B C D] [A B C D E] [A B C D E G] [A B C D E G H]);

fn as_request(delivery: Delivery) -> Request {
    let mut request = delivery.request().clone().map(Body::from);
    request.extensions_mut().insert(delivery);
    // The receiver has applied its own limit.
    DefaultBodyLimit::disable().apply(&mut request);
    request
}

/// An extractor that blames the request would do so at every attempt.
async fn extracted<T>(outcome: Result<T, http::Response<Body>>) -> Result<T, HandlerError> {
    let (head, body) = match outcome {
        Ok(value) => return Ok(value),
        Err(rejection) => rejection.into_parts(),
    };
    let body = body.collect().await.map(|it| it.to_bytes()).unwrap_or_default();
    let cause = format!(
        "an argument of the handler could not be made ({}): {}",
        head.status,
        String::from_utf8_lossy(&body)
    );
    Err(if head.status.is_client_error() { HandlerError::never_retry(cause) } else { cause.into() })
}

impl<S: Sync> FromRequestParts<S> for Delivery {
    type Rejection = (StatusCode, &'static str);

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Self, Self::Rejection> {
        let misplaced =
            (StatusCode::INTERNAL_SERVER_ERROR, "Only an inbox's handler gets a `Delivery`.");
        head.extensions.get().cloned().ok_or(misplaced)
    }
}
