//! Small, made-up deliveries in the shapes of 0xpay, Stripe, GitHub, Shopify and Slack.
//!
//! They have the members that handlers commonly read, and not all that a sender includes.

mod bodies;
mod usual;

use bytes::Bytes;
use http::Request;

use self::bodies::SENDERS;
pub use self::usual::{add_usual_headers, with_new_id};
use crate::{ConfigError, Scheme, text};

fn of_sender(scheme: &Scheme) -> Option<&'static bodies::Samples> {
    SENDERS.iter().find(|samples| samples.scheme == scheme.name())
}

/// The types of event of which this scheme has a sample.
pub fn events(scheme: &Scheme) -> impl Iterator<Item = &'static str> + use<> {
    of_sender(scheme).into_iter().flat_map(|samples| samples.events).map(|(event, _)| *event)
}

/// An unsigned `POST` to `url` of one event, with fresh ids and the sender's usual headers.
/// A [`Signer`](crate::Signer) makes it a delivery.
///
/// # Errors
/// Fails if there is no such sample, and then names those that there are. It also fails if the URL
/// is not valid.
pub fn request(scheme: &Scheme, event: &str, url: &str) -> Result<Request<Bytes>, ConfigError> {
    let invalid = |message: String| ConfigError::invalid("sample", message);
    let samples = of_sender(scheme).ok_or_else(|| {
        let names: Vec<_> = SENDERS.iter().map(|samples| samples.scheme).collect();
        invalid(format!("{} has no samples: only these do: {}", scheme.name(), names.join(", ")))
    })?;
    let Some((_, members)) = samples.events.iter().find(|(known, _)| *known == event) else {
        let (event, known) = (text::quoted(event), events(scheme).collect::<Vec<_>>().join(", "));
        return Err(invalid(format!("there is no sample of {event}; choose one of: {known}")));
    };
    let body = samples.envelope.replace("$members", members).replace("$event", event);
    let body: String = usual::fill(&body)?.lines().map(str::trim_start).collect();
    let mut request = Request::post(url).header(http::header::CONTENT_TYPE, "application/json");
    if let Some(name) = samples.event_header {
        request = request.header(name, event);
    }
    let request = request.body(Bytes::from(body));
    let mut request = request.map_err(|why| invalid(format!("the URL is not valid: {why}")))?;
    add_usual_headers(scheme, request.headers_mut())?;
    Ok(request)
}
