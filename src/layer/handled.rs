//! Reports how a handler ended, to the log and to the console.

use std::error::Error;
use std::sync::Arc;

use http::Response;

use super::shared::Shared;
use crate::{Refusal, Verified};

/// It reports when it is dropped, so that a panic is reported too.
pub(super) struct Handled<'a> {
    pub(super) shared: &'a Shared,
    pub(super) caller: Option<&'a Verified>,
    pub(super) is_delivery: bool,
    /// It is set once the handler has ended. An error says what went wrong.
    pub(super) ending: Option<Result<(), String>>,
}

impl Handled<'_> {
    /// There is no response if the service failed.
    pub(super) fn end<B>(&mut self, response: Option<&Response<B>>) {
        self.ending = Some(match response.map(|it| (it.status(), it.extensions())) {
            // A sender retries a delivery after any answer but a success.
            Some((status, extensions))
                if status.is_server_error() || self.is_delivery && !status.is_success() =>
            {
                let error = extensions.get::<Arc<dyn Error + Send + Sync>>();
                let refusal = || extensions.get::<Refusal>().map(Refusal::to_string);
                Err(match error.map(ToString::to_string).or_else(refusal) {
                    Some(cause) => format!("{status}: {cause}"),
                    None => format!("The application answered {status}."),
                })
            }
            Some(_) => Ok(()),
            None => Err("The application failed with no answer.".into()),
        });
    }
}

impl Drop for Handled<'_> {
    fn drop(&mut self) {
        let failure = match self.ending.take() {
            Some(ending) => ending.err(),
            None => std::thread::panicking().then(|| "The application panicked.".into()),
        };
        let (shared, caller) = (self.shared, self.caller);
        if let Some((detail, caller)) = failure.as_ref().zip(caller).filter(|_| self.is_delivery) {
            shared.telemetry.delivery_failed(caller, detail);
        }
        #[cfg(feature = "console")]
        match (shared.activity.get(), failure) {
            (Some(activity), Some(detail)) => {
                let is_outage = detail.starts_with(http::StatusCode::BAD_GATEWAY.as_str());
                activity.handler_failed(&shared.policy, detail, caller, is_outage)
            }
            (Some(activity), None) => activity.served(&shared.policy, caller),
            (None, _) => {}
        }
    }
}
