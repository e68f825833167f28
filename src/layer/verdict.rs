//! What becomes of a request once it is decided on.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use axum_core::body::Body;
use http::request::Parts;
use http::{Request, Response};

use super::Shared;
use super::future::{Handler, Progress};
use super::lease::Delivery;
use super::telemetry::Passed;
use crate::rate::RateFields;
use crate::request::peer;
use crate::store::Charge;
use crate::verify::{Admitted, Authentic, Decision};
use crate::{Refusal, Verified};

/// Marks a request that the layer let through with no [`Verified`].
#[derive(Clone)]
#[cfg_attr(not(feature = "axum"), expect(dead_code, reason = "only the extractors read it"))]
pub(super) struct Unverified(pub(super) Arc<Shared>);

/// What was learnt on the way to a decision, whichever it is.
#[derive(Default)]
pub(super) struct Hearing {
    pub(super) scheme: Option<usize>,
    pub(super) has_waited: bool,
    /// What a refusal costs the caller's address.
    pub(super) failure: Option<Charge>,
}

pub(super) enum Verdict {
    Respond(Box<Response<Body>>),
    Admit(Option<RateFields>, Option<Delivery>),
}

/// Records the request, charges for it, and tells the handler in `head` who called.
pub(super) async fn rule(
    shared: &Arc<Shared>,
    head: &mut Parts,
    hearing: &Hearing,
    decided: Result<Decision, Refusal>,
) -> Verdict {
    let (Shared { verifier, telemetry, .. }, scheme) = (&**shared, hearing.scheme);
    let refusal = match decided {
        Ok(Decision::Authentic(mut authentic)) => {
            match verifier.admit(&mut authentic, hearing.has_waited).await {
                Ok(admitted) => return accept(shared, head, hearing, authentic, admitted),
                Err(refusal) => refusal,
            }
        }
        Ok(Decision::Unsigned) => match verifier.admit_unsigned(head, peer(head)).await {
            Ok(admitted) => {
                telemetry.passed(None, Passed::Unsigned, None);
                return admit_unverified(shared, head, admitted.fields);
            }
            Err(refusal) => refusal,
        },
        Ok(Decision::Handshake(response)) => {
            telemetry.passed(scheme, Passed::Handshake, None);
            return Verdict::Respond(response.map(Body::from).into());
        }
        Err(refusal) => refusal,
    };
    telemetry.refused(scheme, &refusal, !shared.report_only);
    verifier.count_failure(hearing.failure.as_ref(), &refusal).await;
    if !shared.report_only {
        return Verdict::Respond(shared.responder.respond(refusal).into());
    }
    head.extensions.insert(refusal);
    admit_unverified(shared, head, None)
}

#[inline(always)]
pub(super) fn accept(
    shared: &Arc<Shared>,
    head: &mut Parts,
    hearing: &Hearing,
    authentic: Authentic,
    admitted: Admitted,
) -> Verdict {
    let scheme = hearing.scheme;
    hide_secrets(shared, head);
    shared.telemetry.passed(scheme, Passed::Accepted, Some(authentic.verified.key_id()));
    let delivery = authentic.needs_lease().then(|| Delivery {
        shared: shared.clone(),
        scheme,
        lease: admitted.is_leased.then_some(authentic.terms),
    });
    head.extensions.insert(authentic.verified);
    Verdict::Admit(admitted.fields, delivery)
}

#[inline]
fn hide_secrets(shared: &Shared, head: &mut Parts) {
    for name in &shared.secret_headers {
        head.headers.get_mut(name).into_iter().for_each(|value| value.set_sensitive(true));
    }
}

fn admit_unverified(shared: &Arc<Shared>, head: &mut Parts, fields: Option<RateFields>) -> Verdict {
    hide_secrets(shared, head);
    // An outer layer's proof says nothing about this one's keys.
    head.extensions.remove::<Verified>();
    head.extensions.insert(Unverified(shared.clone()));
    Verdict::Admit(fields, None)
}

impl Verdict {
    #[inline(always)]
    pub(super) fn carry_out<H: Handler>(
        self,
        head: Parts,
        body: Body,
        handler: H,
    ) -> Progress<H::Error> {
        let (fields, delivery) = match self {
            Self::Respond(response) => return Progress::Answered(response),
            Self::Admit(fields, delivery) => (fields, delivery),
        };
        let start = move || handler.start(Request::from_parts(head, body), fields);
        match (catch_unwind(AssertUnwindSafe(start)), delivery) {
            (Ok(running), None) => Progress::Handling(running),
            (Ok(running), Some(delivery)) => Progress::Delivering(delivery, running),
            (Err(panic), None) => resume_unwind(panic),
            // A panic in `call` must release the lease as one in the future does.
            (Err(panic), Some(delivery)) => {
                Progress::Delivering(delivery, Box::pin(async { resume_unwind(panic) }))
            }
        }
    }
}
