//! How a request ended, for the log and the metrics.

use http::Response;
use waxseal::{Reason, Refusal};

use super::problem::ProblemDetails;

#[derive(Clone, Copy, PartialEq)]
pub enum Outcome {
    Served,
    Duplicate,
    /// The client is at fault.
    Refused,
    /// The gateway, its store or the upstream is.
    Failed,
}

impl Outcome {
    pub const ALL: [Self; 4] = [Self::Served, Self::Duplicate, Self::Refused, Self::Failed];

    /// `is_delivery` says that the request is a verified webhook, whose sender takes any answer but
    /// a success for a failure.
    pub fn of<B>(response: &Response<B>, is_delivery: bool) -> Self {
        let extensions = response.extensions();
        let reason = extensions.get().map(Refusal::reason);
        let is_own = reason.is_some() || extensions.get::<ProblemDetails>().is_some();
        match response.status().as_u16() {
            // A sender that retries early gets a 503, and nothing has failed.
            _ if reason == Some(Reason::DeliveryInProgress) => Self::Duplicate,
            500.. => Self::Failed,
            ..300 if is_own => Self::Duplicate,
            _ if is_own => Self::Refused,
            300.. if is_delivery => Self::Failed,
            _ => Self::Served,
        }
    }

    pub fn name(self) -> &'static str {
        ["served", "duplicate", "refused", "failed"][self as usize]
    }
}
