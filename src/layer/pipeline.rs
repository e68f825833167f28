//! The way of one request through the layer.
//!
//! The usual request has nothing to wait for, so each step is first tried on the stack. Only a
//! request that must wait is moved to the heap, where it takes the same steps. The rarer ways are
//! kept out of line, since the size of the code that a request runs bounds its speed.

use std::pin::pin;
use std::sync::Arc;

use axum_core::body::Body;
use futures_util::FutureExt;
use http::request::Parts;

use super::body::Buffer;
use super::future::{Handler, Progress, poll_once};
use super::verdict::{self, Hearing, Verdict};
use super::{Shared, VerifyLayer, diagnoser, respond};
use crate::Refusal;
use crate::request::{original_uri, peer};
use crate::verify::Decision;

type Decided = Result<Decision, Refusal>;

/// A request that needs its key looked up, the rest of its body, or a remote store's answer.
pub(super) struct Waiting {
    shared: Arc<Shared>,
    hearing: Hearing,
    decided: Option<Decided>,
}

pub(super) fn begin(
    layer: &VerifyLayer,
    head: &mut Parts,
    body: &mut Body,
) -> Result<Verdict, Box<Waiting>> {
    let shared = match &layer.0 {
        Ok(shared) => shared,
        Err(error) => return Ok(Verdict::Respond(respond::broken(error).into())),
    };
    let mut hearing = Hearing::default();
    let decided = match shared.verifier.keys.lookup() {
        None => decide_at_once(shared, head, body, &mut hearing),
        Some(_) => None,
    };
    match (decided, &shared.verifier.local_store) {
        (Some(Ok(Decision::Authentic(mut authentic))), Some(_)) => {
            Ok(match shared.verifier.admit_at_once(&mut authentic) {
                Some(admitted) => verdict::accept(shared, head, &hearing, authentic, admitted),
                None => rule_at_once(shared, head, &hearing, Ok(Decision::Authentic(authentic))),
            })
        }
        (Some(decided), Some(_)) => Ok(rule_at_once(shared, head, &hearing, decided)),
        (decided, _) => {
            hearing.has_waited = true;
            Err(Box::new(Waiting { shared: shared.clone(), hearing, decided }))
        }
    }
}

/// Deciding changes no state, so it can be dropped halfway and begun again.
#[inline]
fn decide_at_once(
    shared: &Arc<Shared>,
    head: &Parts,
    body: &mut Body,
    hearing: &mut Hearing,
) -> Option<Decided> {
    let verifier = &shared.verifier;
    let mut buffer =
        Buffer::new(std::mem::take(body), &head.headers, &shared.limits, &shared.budget);
    let mut plainly = || {
        hearing.failure = verifier.check_failures(head, || peer(head))?;
        verifier.decide_plainly(head, original_uri(head), &mut buffer, &mut hearing.scheme)
    };
    let decided = match verifier.is_plain {
        true => plainly().transpose(),
        false => decide_without_waiting(shared, head, &mut buffer, hearing),
    };
    *body = match &decided {
        Some(decided) => diagnoser::pass_body_on(shared, head, buffer, decided),
        None => buffer.into_body(),
    };
    decided
}

#[inline(never)]
fn decide_without_waiting(
    shared: &Shared,
    head: &Parts,
    buffer: &mut Buffer<'_>,
    hearing: &mut Hearing,
) -> Option<Decided> {
    buffer.lose_patience();
    poll_once(pin!(decide(shared, head, buffer, hearing)))
}

#[inline(never)]
fn rule_at_once(
    shared: &Arc<Shared>,
    head: &mut Parts,
    hearing: &Hearing,
    decided: Decided,
) -> Verdict {
    poll_once(pin!(verdict::rule(shared, head, hearing, decided)))
        .expect("a local store answers at once")
}

#[inline]
async fn decide(
    shared: &Shared,
    head: &Parts,
    buffer: &mut Buffer<'_>,
    hearing: &mut Hearing,
) -> Decided {
    hearing.failure = shared.verifier.check_failures(head, || peer(head))?;
    shared.verifier.decide(head, original_uri(head), buffer, &mut hearing.scheme).await
}

impl Waiting {
    #[expect(clippy::async_yields_async, reason = "the response future must see each stage")]
    pub(super) fn resume<H>(
        mut self: Box<Self>,
        head: Parts,
        mut body: Body,
        handler: H,
    ) -> Progress<H::Error>
    where
        H: Handler + Send + 'static,
    {
        // Each stage is boxed apart, since the allocator is slow past a kilobyte.
        let mut head = Box::new(head);
        Progress::Deciding(Box::pin(async move {
            let decided = match self.decided.take() {
                Some(decided) => decided,
                None => Box::pin(self.decide(&head, &mut body)).await,
            };
            let must_finish = matches!(&decided, Ok(Decision::Authentic(it)) if it.must_finish());
            let rest = Box::pin(async move {
                let verdict = verdict::rule(&self.shared, &mut head, &self.hearing, decided).await;
                verdict.carry_out(*head, body, handler)
            });
            // From the moment that a lease is asked for, its holder must run to the end.
            if must_finish { Progress::Leased(Box::pin(rest.flatten())) } else { rest.await }
        }))
    }

    async fn decide(&mut self, head: &Parts, body: &mut Body) -> Decided {
        let Self { shared, hearing, .. } = self;
        let mut buffer =
            Buffer::new(std::mem::take(body), &head.headers, &shared.limits, &shared.budget);
        let decided = decide(shared, head, &mut buffer, hearing).await;
        *body = diagnoser::pass_body_on(shared, head, buffer, &decided);
        decided
    }
}
