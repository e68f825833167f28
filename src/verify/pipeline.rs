//! The one way that every request takes, whether it came to the layer, the `Verifier`, the command
//! line or a WebSocket.
//!
//! Each stage takes the value that the stage before it returned, and only that stage can make one.
//! So code that skips a stage does not compile.

use bytes::Bytes;
use http::Response;

use super::admit::{Admitted, PendingAdmission};
use super::authenticate::{authenticate, authenticate_head, signs_digest_only};
use super::authorize::{Authorized, authorize};
use super::body::{BodySource, LazyBody};
use super::claim::register;
use super::cost::{checking_is_long, reading_is_long};
use super::find_key::find_key;
use super::handshake;
use super::incoming::Incoming;
use super::inspect::{SchemeChoice, credentials_need_body, inspect, select_scheme};
use super::read_body::{read_body, refuse_crowded};
use super::unsigned::admit_unsigned;
use crate::Refusal;
use crate::rate::RateFields;

/// What to do with a request that was not refused.
#[allow(clippy::large_enum_variant, reason = "the large one is the usual one")]
pub(crate) enum Outcome {
    /// The request is verified, recorded and charged for. Pass it to the handler.
    Admitted(Admitted),
    /// The request has no credentials, and unsigned callers are served. Pass it to the handler.
    Unsigned(Option<RateFields>),
    /// A provider is checking the endpoint. Send this answer, and do not run the handler.
    Handshake(Box<Response<Bytes>>),
}

/// Calls that let the caller follow a request through the stages.
pub(crate) trait Hooks: Send {
    /// The request has credentials of the scheme with this index in the policy.
    fn scheme_chosen(&mut self, index: usize);

    /// Work that may take long comes next. The caller can move it to another thread.
    fn start_long_work(&mut self) -> impl Future<Output = ()> + Send {
        async {}
    }

    /// Any long work is over, and the next step may wait or run the user's code. After a refusal,
    /// the caller must make this call itself.
    fn end_long_work(&mut self) -> impl Future<Output = ()> + Send {
        async {}
    }

    /// The store is about to be asked. Until this call, dropping the request changes no state.
    /// An error refuses the request, with nothing recorded.
    fn before_admission(
        &mut self,
        _: &Authorized<'_>,
        _: &PendingAdmission<'_>,
    ) -> Result<(), Refusal>;
}

/// Decides on one request.
pub(crate) async fn verify(
    request: &Incoming<'_>,
    body: &mut impl BodySource,
    hooks: &mut impl Hooks,
) -> Result<Outcome, Refusal> {
    // The block drops its large values before the last stage, to keep the future small.
    let admission = {
        let mut body = LazyBody::new(body, request.view.json.0);

        // 1. Inspect the head: choose the scheme, read the credentials, and check the window, the
        //    coverage and the declared length. The body is read now only if it holds credentials.
        let head_is_long = reading_is_long(request, &[]);
        if head_is_long {
            hooks.start_long_work().await;
        }
        let choice = choose_scheme(request, &mut body, hooks).await?;
        if let Some(response) = handshake::answer_unsigned(request, body.if_read()).await? {
            return Ok(Outcome::Handshake(response));
        }
        let Some(scheme) = choice.signed_scheme(request)? else {
            hooks.end_long_work().await;
            return admit_unsigned(request).await.map(Outcome::Unsigned);
        };
        let inspected = inspect(request, scheme, &body)?;
        hooks.end_long_work().await;

        // 2. Find the key. An unknown key is not refused yet, so that it looks like a wrong signature.
        let looked_up = find_key(&inspected).await?;

        // 3. Read the body, within its limits. A signature that covers only a digest of it is
        //    checked first. If the body had to be waited for, the key is found again.
        let mut signed_head = None;
        if signs_digest_only(&inspected) {
            if head_is_long || checking_is_long(&inspected, &[]) {
                hooks.start_long_work().await;
            }
            signed_head = Some(authenticate_head(&looked_up)?);
            hooks.end_long_work().await;
        }
        let body_read = read_body(looked_up, &mut body).await?;
        if head_is_long || checking_is_long(&inspected, body.if_read()) {
            hooks.start_long_work().await;
        }

        // 4. Authenticate: compare the signature in constant time.
        let signed_head = signed_head.filter(|_| !body_read.has_another_key);
        let is_crowded = body_read.is_crowded && request.policy.keys.may_be_unknown();
        let authenticated = authenticate(body_read, signed_head)
            .map_err(|it| if is_crowded { refuse_crowded(&inspected, it) } else { it })?;

        // 5. Authorize: check the key's expiry, addresses and scopes.
        let authorized = authorize(authenticated)?;
        if let Some((response, url)) = handshake::answer_signed(&authorized)? {
            hooks.end_long_work().await;
            handshake::visit(request.policy, url).await?;
            return Ok(Outcome::Handshake(response));
        }

        let must_register = request.policy.must_register();
        let mut admission = PendingAdmission::of(request.policy, &authorized, None)?;
        hooks.before_admission(&authorized, &admission)?;
        // A layer's first delivery has the layer registered, which may change its record's name.
        if must_register {
            hooks.end_long_work().await;
            let failure = Box::pin(register(request.policy)).await.err().map(Box::new);
            admission = PendingAdmission::of(request.policy, &authorized, failure)?;
        }
        admission
    };
    hooks.end_long_work().await;

    // 6. Admit: record the request and charge for it, in one step of the store. An inbox keeps the
    //    delivery in that same step.
    let admitted = match &request.policy.intake {
        None => Box::pin(admission.admit()).await,
        Some(intake) => Box::pin(admission.hand_to(&**intake, request, body.share())).await,
    };
    admitted.map(Outcome::Admitted)
}

/// Chooses the scheme by the head. If credentials may be in the body, it reads that and chooses again.
async fn choose_scheme<'a>(
    request: &Incoming<'a>,
    body: &mut LazyBody<'_, impl BodySource>,
    hooks: &mut impl Hooks,
) -> Result<SchemeChoice<'a>, Refusal> {
    let choice = select(request, &[], hooks);
    if !credentials_need_body(request, choice) {
        return Ok(choice);
    }
    hooks.end_long_work().await;
    // A length that is over the limit is refused before anything is read.
    body.declared_length()?;
    let body = match request.policy.keys.may_wait() {
        true => body.read_and_hold().await?,
        false => body.read().await?,
    };
    if reading_is_long(request, body) {
        hooks.start_long_work().await;
    }
    Ok(select(request, body, hooks))
}

fn select<'a>(request: &Incoming<'a>, body: &[u8], hooks: &mut impl Hooks) -> SchemeChoice<'a> {
    let choice = select_scheme(request.schemes, &request.view.with_body(body));
    if let SchemeChoice::Signed(scheme) | SchemeChoice::Partial(scheme) = choice {
        hooks.scheme_chosen(scheme.index);
    }
    choice
}
