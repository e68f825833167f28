//! Verifies one captured request, with the options of the command.

use std::convert::Infallible;

use bytes::Bytes;
use http::{Request, Response};
use waxseal::{
    Allow, Keys, ManualClock, Reason, Refusal, Verified, VerifyLayer, VerifyLayerBuilder,
};

use super::report::{Report, Verdict, unix_millis};
use crate::cli::args::Options;
use crate::cli::credentials::{Credentials, with_option_hint};
use crate::failure::Failure;

fn builder(
    options: &Options,
    credentials: &Credentials,
    request: &Request<Bytes>,
) -> Result<VerifyLayerBuilder, Failure> {
    let body_size = request.body().len().max(1);
    let keys = match credentials.key_id {
        Some(_) => credentials.key().into(),
        None => Keys::for_any_id(credentials.key()),
    };
    let builder = VerifyLayer::builder(credentials.scheme.clone()).keys(keys);
    let builder = builder.max_body(body_size).max_buffered(body_size);
    // A capture can be checked with no receiver named. The report has a note about that.
    let builder = builder.allow(Allow::AnyReceiver);
    let builder = options.allow.iter().copied().fold(builder, VerifyLayerBuilder::allow);
    let uri = request.uri();
    let origin =
        uri.scheme().zip(uri.authority()).map(|(scheme, host)| format!("{scheme}://{host}"));
    let builder = options
        .public_url
        .iter()
        .chain(&origin)
        .take(1)
        .fold(builder, |it, url| it.public_url(url));
    builder.clone().build_verifier().map_err(with_option_hint)?;
    Ok(builder)
}

/// Verifies one request, possibly several times. Each time uses a new, empty store, so the request
/// is never taken for a replay.
pub struct Checker {
    builder: VerifyLayerBuilder,
    request: Request<Bytes>,
}

impl Checker {
    pub fn new(
        options: &Options,
        credentials: &Credentials,
        request: Request<Bytes>,
    ) -> Result<Self, Failure> {
        Ok(Self { builder: builder(options, credentials, &request)?, request })
    }

    /// Why the request is refused, if it is. An old request is judged as of its own time.
    pub async fn fault(&self, now: u64) -> Result<Option<Reason>, Failure> {
        let mut verdict = self.verify_at(now).await?;
        if verdict.as_ref().is_err_and(is_out_of_time)
            && let Some((_, in_time)) = self.find_time_in_window().await?
        {
            verdict = in_time;
        }
        Ok(verdict.err().map(|refusal| refusal.reason()))
    }

    /// Fills in the report, and returns whether the request is accepted at the time `now`.
    pub async fn check(&self, now: u64, report: &mut Report) -> Result<bool, Failure> {
        let refusal = match self.verify_at(now).await? {
            Ok(verified) => {
                report.accept(verified.as_ref());
                return Ok(true);
            }
            Err(refusal) => refusal,
        };
        report.refuse(&refusal);
        if is_out_of_time(&refusal) {
            report.when_fresh(self.find_time_in_window().await?);
        }
        if let Some(diagnosis) =
            self.builder.clone().build_verifier()?.diagnose(&self.request).await
        {
            report.explain(&diagnosis);
        }
        Ok(false)
    }

    async fn verify_at(&self, now: u64) -> Result<Verdict, Failure> {
        let builder = self.builder.clone().clock(ManualClock::from_unix_millis(now));
        let handler = async |verified, _| {
            let mut response = Response::new(Bytes::new());
            response.extensions_mut().insert(verified);
            Ok::<_, Infallible>(response)
        };
        let Ok(mut response) =
            builder.build_verifier()?.handle(self.request.clone(), handler).await;
        let outcome = response.extensions_mut();
        Ok(outcome.remove().map_or_else(|| Ok(outcome.remove()), Err))
    }

    /// Finds a time at which the request's timestamp is inside the window, and the verdict at that
    /// time. It uses a binary search, because a refusal says only "too old" or "in the future".
    async fn find_time_in_window(&self) -> Result<Option<(u64, Verdict)>, Failure> {
        const YEAR_3000: u64 = 32_503_680_000_000;
        let (mut earliest, mut latest) = (0, YEAR_3000);
        while earliest < latest {
            let now = earliest.midpoint(latest);
            let verdict = self.verify_at(now).await?;
            match verdict.as_ref().map(Option::as_ref).map_err(Refusal::reason) {
                Err(Reason::StaleTimestamp) => latest = now,
                Err(Reason::FutureTimestamp) => earliest = now + 1,
                Err(Reason::WrongTimestampUnit) => break,
                Err(_) => return Ok(Some((now, verdict))),
                Ok(verified) => {
                    // Prefer the time of signing, because the user will recognise it.
                    let signed = verified.and_then(Verified::timestamp).map_or(now, unix_millis);
                    let now = if self.verify_at(signed).await?.is_ok() { signed } else { now };
                    return Ok(Some((now, verdict)));
                }
            }
        }
        Ok(None)
    }
}

fn is_out_of_time(refusal: &Refusal) -> bool {
    matches!(refusal.reason(), Reason::StaleTimestamp | Reason::FutureTimestamp)
}
