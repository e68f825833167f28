//! The first half of an exchange: it waits for the key and the body, and runs the stages that
//! decide. It records and charges nothing, so it may be dropped at any moment.

use std::sync::Arc;
use std::time::Duration;

use axum_core::body::Body;
use bytes::Bytes;
use futures_util::future::{Either, ready};
use http::request::Parts;
use tracing::Span;

use super::body::{BodyBuffer, Buffered};
use super::shared::Shared;
use crate::Refusal;
use crate::request::json::{self, ParsedBody};
use crate::request::{RequestTarget, RequestView, original_uri};
use crate::verify::{
    self, Admission, BodyRead, BodySoFar, Decided, HandshakeResponse, Incoming, Inspected,
    Inspection, RouteRules,
};

/// A lookup with no cache is asked a second time only for a body that took this long.
const SLOW_BODY: Duration = Duration::from_secs(1);

/// A request at its layer. It is shared with a blocking thread while that does long work.
pub(super) struct Arrived {
    pub(super) shared: Arc<Shared>,
    pub(super) route: RouteRules,
    pub(super) span: Span,
    pub(super) head: Parts,
    pub(super) parsed: ParsedBody,
}

impl Arrived {
    /// A thread that did long work has let go of its clone by now, so nothing is copied.
    pub(super) fn take(own: Arc<Self>) -> Self {
        Arc::try_unwrap(own).unwrap_or_else(|it| {
            let (shared, route, span) = (it.shared.clone(), it.route.clone(), it.span.clone());
            Self { shared, route, span, head: it.head.clone(), parsed: ParsedBody::default() }
        })
    }

    pub(super) fn target(&self) -> RequestTarget<'_> {
        let public_url = self.shared.policy.public_url.as_ref();
        RequestTarget::new(&self.head, original_uri(&self.head), public_url)
    }

    pub(super) fn incoming<'a>(
        &'a self,
        target: &'a RequestTarget<'a>,
        body: &'a [u8],
    ) -> Incoming<'a> {
        let (policy, json) = (&self.shared.policy, json::Reader(Some(&self.parsed)));
        let view = RequestView { json, body, ..target.view() };
        Incoming { policy, schemes: &policy.schemes, route: &self.route, head: &self.head, view }
    }

    /// Runs a stage on the request with `body`. If that is long work, it runs on another thread.
    pub(super) fn run<T: Send + 'static>(
        self: &Arc<Self>,
        head: &Incoming<'_>,
        body: &Bytes,
        is_long: bool,
        stage: impl FnOnce(&Incoming<'_>) -> T + Send + 'static,
    ) -> impl Future<Output = T> {
        if !is_long {
            return Either::Left(ready(stage(&head.with_body(body))));
        }
        let (own, body) = (self.clone(), body.clone());
        let work = move || stage(&own.incoming(&own.target(), &body));
        Either::Right(Box::pin(self.shared.work_queue.run(work)))
    }
}

/// What has been learnt about a request, whatever becomes of it.
pub(super) struct Checked {
    /// The index of its scheme, for logs and metrics.
    pub(super) scheme: Option<usize>,
    pub(super) body: Buffered,
    pub(super) next: Result<Next, Refusal>,
}

pub(super) enum Next {
    Admit(Box<Admission>),
    /// The request is authentic, and the layer's first. Registering the layer may change the name
    /// of its record, so it is decided again after that.
    Register(Box<BodyRead>),
    Unsigned,
    Handshake(HandshakeResponse),
}

pub(super) async fn check(arrived: &Arc<Arrived>, body: Body) -> Checked {
    let (shared, mut scheme) = (&*arrived.shared, None);
    let mut buffer = shared.buffer(body, &arrived.head).limited_to(arrived.route.max_body);
    let next = run_stages(arrived, &mut buffer, &mut scheme).await;
    Checked { scheme, body: buffer.finish(), next }
}

/// The rarer waits are boxed so that other requests do not carry their state.
async fn run_stages(
    arrived: &Arc<Arrived>,
    body: &mut BodyBuffer<'_>,
    scheme: &mut Option<usize>,
) -> Result<Next, Refusal> {
    let (policy, target) = (&arrived.shared.policy, arrived.target());
    let head = &arrived.incoming(&target, &[]);
    policy.failures.iter().try_for_each(|budget| budget.check(&arrived.head))?;

    // 1. Inspect the head. The body is read now only if it may hold credentials.
    let (mut so_far, mut hold, mut head_is_long) = (body.unread(), None, None);
    let inspected: Box<Inspected> = loop {
        let is_long = verify::reading_is_long(&head.with_body(body.bytes()));
        head_is_long.get_or_insert(is_long);
        let stage = move |request: &Incoming<'_>| verify::inspect(request, so_far);
        let (chosen, inspection) = arrived.run(head, body.bytes(), is_long, stage).await;
        *scheme = chosen.or(*scheme);
        match inspection? {
            Inspection::Signed(inspected) => break inspected,
            Inspection::Unsigned => return Ok(Next::Unsigned),
            Inspection::NeedsBody if policy.keys.may_wait() => hold = body.read_and_hold().await?,
            Inspection::NeedsBody => body.read().await?,
            Inspection::Handshake(found) => {
                let key = if found.uses_key {
                    Box::pin(policy.key(None, &arrived.head)).await?
                } else {
                    None
                };
                let stage =
                    move |request: &Incoming<'_>| verify::answer_unsigned(request, found, key);
                return arrived.run(head, body.bytes(), is_long, stage).await.map(Next::Handshake);
            }
        }
        so_far = BodySoFar::Whole;
        arrived.parsed.bind(body.bytes());
    };
    let is_long = |body: &[u8], looked_up: &_| {
        head_is_long == Some(true) || verify::checking_is_long(&head.with_body(body), looked_up)
    };

    // 2. Find the key. An unknown key is not refused yet, so that it looks like a wrong signature.
    let looked_up = verify::find_key(head, body.bytes(), inspected).await?;
    let mut read = BodyRead { looked_up, signed_head: None, is_crowded: false };
    // An inbox needs the body of a request that it refuses too.
    if verify::signs_digest_only(head, &read.looked_up) && policy.intake.is_none() {
        let is_long = is_long(&[], &read.looked_up);
        let stage = move |request: &Incoming<'_>| {
            read.signed_head = Some(verify::authenticate_head(request, &read.looked_up)?);
            Ok::<_, Refusal>(read)
        };
        read = arrived.run(head, body.bytes(), is_long, stage).await?;
    }

    // 3. Read the body, within its limits. If it had to be waited for, the key is found again.
    drop(hold);
    if !matches!(so_far, BodySoFar::Whole) {
        let slow_at = policy.keys.are_costly_to_find().then(|| policy.clock.elapsed() + SLOW_BODY);
        body.count_as_stranger(!read.looked_up.is_known());
        body.read().await?;
        arrived.parsed.bind(body.bytes());
        read.is_crowded = body.is_crowded();
        if read.looked_up.is_known()
            && body.has_waited()
            && policy.keys.may_change()
            && slow_at.is_none_or(|slow_at| policy.clock.elapsed() >= slow_at)
        {
            let has_changed;
            (read.looked_up, has_changed) = read.looked_up.find_again(head).await?;
            read.signed_head.take_if(|_| has_changed);
        }
    }

    // 4 and 5. Authenticate and authorize.
    let (is_long, must_register) = (is_long(body.bytes(), &read.looked_up), policy.must_register());
    let stage = move |request: &Incoming<'_>| {
        verify::decide(request, &read)
            .map(|decided| (decided, must_register.then(|| Box::new(read))))
    };
    match arrived.run(head, body.bytes(), is_long, stage).await? {
        (Decided::Handshake(answer, url), _) => {
            Box::pin(verify::visit(policy, url)).await.map(|()| Next::Handshake(answer))
        }
        (Decided::Admit(_), Some(read)) => Ok(Next::Register(read)),
        (Decided::Admit(admission), None) => Ok(Next::Admit(admission)),
    }
}
