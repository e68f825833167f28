//! The order of the checks, from choosing a scheme to a verified signature.

use bytes::Bytes;
use http::request::Parts;
use http::{Response, Uri};

use super::credentials::Sent;
use super::{Accepted, Authentic, Verifier};
use crate::request::{RequestTarget, RequestView};
use crate::scheme::{Components, Presence};
use crate::{Key, Reason, Refusal};

/// A request's body, which is read only if the decision gets that far.
pub(crate) trait BodySource {
    /// Refuses a length that is declared and too great, and says whether any is declared.
    fn check_declared(&self) -> Result<bool, Refusal>;

    /// The whole body. `hold`: it will be kept, unverified, while a key is looked up.
    fn read(&mut self, hold: bool) -> impl Future<Output = Result<&[u8], Refusal>> + Send;

    /// The whole body, unless it has to be waited for.
    fn read_if_ready(&mut self) -> Result<Option<&[u8]>, Refusal>;
}

pub(crate) enum Decision {
    /// There are no credentials at all.
    Unsigned,
    Handshake(Box<Response<Bytes>>),
    Authentic(Authentic),
}

impl Verifier {
    /// The scheme whose credentials the request has. A failure under it is final.
    pub(crate) fn select(&self, view: &RequestView<'_>) -> Option<(usize, Presence)> {
        let mut partial = None;
        for (index, accepted) in self.schemes.iter().enumerate() {
            match accepted.definition().engine.presence(view) {
                Presence::Signed => return Some((index, Presence::Signed)),
                Presence::Partial => partial = partial.or(Some((index, Presence::Partial))),
                Presence::Absent => {}
            }
        }
        partial
    }

    pub(crate) async fn find_key(
        &self,
        id: Option<&str>,
        head: &Parts,
        uri: &Uri,
    ) -> Result<Option<Key>, Refusal> {
        match self.keys.find_now(id) {
            Ok(key) => Ok(key),
            // Boxed, so that requests with no lookup do not carry its state about.
            Err(lookup) => {
                Box::pin(lookup.find(id, head, uri, &*self.clock, self.options.lookup_timeout))
                    .await
            }
        }
    }

    /// Everything up to recording the request. `chosen` is told the scheme as soon as it is known.
    pub(crate) async fn decide(
        &self,
        head: &Parts,
        uri: &Uri,
        body: &mut impl BodySource,
        chosen: &mut Option<usize>,
    ) -> Result<Decision, Refusal> {
        let target = RequestTarget::new(head, uri, self.public_url.as_ref());
        let mut view = target.view();
        let mut selected = self.select(&view);
        *chosen = selected.map(|(index, _)| index);
        let mut unread = Some(body);
        if let Some(body) = unread.take_if(|_| self.credentials_need_body(selected)) {
            body.check_declared()?;
            view.body = body.read(self.keys.lookup().is_some()).await?;
            selected = self.select(&view);
            *chosen = selected.map(|(index, _)| index);
        }
        if self.options.answers_handshakes
            && let Some(response) = Box::pin(self.unsigned_handshake(&view, head, uri)).await?
        {
            return Ok(Decision::Handshake(response.into()));
        }
        let Some((index, Presence::Signed)) = selected else {
            return self.without_signature(selected);
        };
        let accepted = &self.schemes[index];
        let mut sent = Sent::default();
        let declared = || unread.as_ref().map_or(Ok(false), |body| body.check_declared());
        self.examine(accepted, &target, &mut view, &mut sent, declared)?;
        let key = self.find_key(sent.credentials.key_id.as_deref(), head, uri).await?;
        if let Some(body) = unread {
            view.body = body.read(false).await?;
        }
        self.authenticate(accepted, &view, &sent, key)
    }

    /// As `decide`, for a layer that [`is_plain`](Self::is_plain). It gives nothing if the body has
    /// to be waited for.
    #[inline]
    pub(crate) fn decide_plainly(
        &self,
        head: &Parts,
        uri: &Uri,
        body: &mut impl BodySource,
        chosen: &mut Option<usize>,
    ) -> Result<Option<Decision>, Refusal> {
        let accepted = &self.schemes[0];
        let target = RequestTarget::new(head, uri, self.public_url.as_ref());
        let (mut view, mut sent) = (target.view(), Sent::default());
        *chosen = Some(0);
        // Reading the credentials shows soon enough whether there are any.
        let declared = || body.check_declared();
        if let Err(refusal) = self.examine(accepted, &target, &mut view, &mut sent, declared) {
            let selected = self.select(&view);
            *chosen = selected.map(|(index, _)| index);
            return match selected {
                Some((_, Presence::Signed)) => Err(refusal),
                _ => self.without_signature(selected).map(Some),
            };
        }
        let Some(whole) = body.read_if_ready()? else { return Ok(None) };
        view.body = whole;
        let key = self.keys.find_now(sent.credentials.key_id.as_deref());
        key.ok().map(|key| self.authenticate(accepted, &view, &sent, key)).transpose()
    }

    /// The checks that need no key and no body. `declared`: as [`BodySource::check_declared`].
    #[inline(always)]
    fn examine<'a>(
        &self,
        accepted: &Accepted,
        target: &RequestTarget<'a>,
        view: &mut RequestView<'a>,
        sent: &mut Sent<'a>,
        declared: impl FnOnce() -> Result<bool, Refusal>,
    ) -> Result<(), Refusal> {
        if accepted.definition().sometimes_signed.has(Components::HOST) {
            view.host = target.host()?;
        }
        self.inspect(accepted, view, sent)?;
        accepted.check_covered(view, &sent.credentials, declared()?)
    }

    fn without_signature(&self, selected: Option<(usize, Presence)>) -> Result<Decision, Refusal> {
        match selected {
            None => Ok(Decision::Unsigned),
            Some(_) => Err(self.lacks_signature(Reason::IncompleteCredentials)),
        }
    }

    fn credentials_need_body(&self, selected: Option<(usize, Presence)>) -> bool {
        if let Some((index, Presence::Signed)) = selected {
            return self.schemes[index].definition().engine.reads_body();
        }
        self.schemes.iter().map(Accepted::definition).any(|scheme| {
            let mut unsigned_handshakes =
                scheme.handshakes.iter().filter(|handshake| !handshake.signed);
            scheme.engine.signs_in_body()
                || self.options.answers_handshakes
                    && unsigned_handshakes.any(|handshake| handshake.reads_body())
        })
    }

    pub(crate) fn lacks_signature(&self, reason: Reason) -> Refusal {
        let places: Vec<String> = self
            .schemes
            .iter()
            .map(|accepted| accepted.definition().engine.signature_place())
            .collect();
        let start = match reason {
            Reason::MissingCredentials => "The request is not signed",
            _ => "The request has some credentials but no signature",
        };
        reason.because(format!("{start}: it lacks {}.", places.join(", or ")))
    }
}
