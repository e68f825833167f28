//! From a whole request to an authentic one, with all that may only be told to its true sender.

use super::credentials::Sent;
use super::record::Evidence;
use super::signature::{Search, mismatch};
use super::{Accepted, Authentic, Decision, Verified, Verifier};
use crate::crypto::Tag;
use crate::request::RequestView;
use crate::scheme::Components;
use crate::{Key, Reason, Refusal};

#[cold]
pub(super) fn unusable(key: &Key, fault: crate::ConfigError) -> Refusal {
    let refusal = Reason::Misconfigured
        .because("The server's record of this key is unusable. Tell its operator.");
    refusal.caused_by(format_args!("key {:?}: {fault}", key.id()))
}

impl Verifier {
    /// `view` has the whole body by now.
    #[inline]
    pub(crate) fn authenticate(
        &self,
        accepted: &Accepted,
        view: &RequestView<'_>,
        sent: &Sent<'_>,
        key: Option<Key>,
    ) -> Result<Decision, Refusal> {
        if !sent.credentials.covers.has(Components::BODY) {
            accepted.check_covered(view, &sent.credentials, false)?;
        }
        match accepted.signs_whole {
            true => self.authenticate_from(accepted, view, sent, key, &[]),
            false => self.authenticate_items(accepted, view, sent, key),
        }
    }

    #[cold]
    fn authenticate_items(
        &self,
        accepted: &Accepted,
        view: &RequestView<'_>,
        sent: &Sent<'_>,
        key: Option<Key>,
    ) -> Result<Decision, Refusal> {
        match accepted.items(view.body)?.split_first() {
            Some((first, others)) => {
                let first = view.with_body(first.as_bytes());
                self.authenticate_from(accepted, &first, sent, key, others)
            }
            None => self.authenticate_from(accepted, view, sent, key, &[]),
        }
    }

    /// `first` has the body, or the first of its signed items.
    fn authenticate_from(
        &self,
        accepted: &Accepted,
        first: &RequestView<'_>,
        sent: &Sent<'_>,
        key: Option<Key>,
        others: &[&str],
    ) -> Result<Decision, Refusal> {
        let scheme = accepted.definition();
        let Some(key) = key else { return Err(self.refuse_unknown_key(accepted, first, sent)) };
        let secrets = key.prepared(scheme).map_err(|fault| unusable(&key, fault))?;
        let mut search = Search::among(secrets, key.passphrase());
        let secret = search.verify(scheme, first, sent)?;
        let other_items = match others {
            [] => Vec::new(),
            _ => self.verify_items(accepted, first, &search, others)?,
        };
        let as_signed =
            search.host.as_deref().map(|host| RequestView { host: Some(host), ..*first });
        let view = as_signed.as_ref().unwrap_or(first);
        let evidence =
            Evidence { accepted, view, sent, secret, tag: &search.tag, other_items: &other_items };
        self.check_unexpired(&key)?;
        if self.options.answers_handshakes
            && let Some(response) = self.signed_handshake(&evidence, &key)?
        {
            return Ok(Decision::Handshake(response.into()));
        }
        let terms = self.terms(&evidence, &key)?;
        let timestamp = sent.credentials.timestamp.as_ref().map(|timestamp| timestamp.millis);
        Ok(Decision::Authentic(Authentic {
            verified: Verified::new(key, accepted.name, timestamp),
            terms,
        }))
    }

    /// Gives a digest of what each item signs.
    #[cold]
    fn verify_items(
        &self,
        accepted: &Accepted,
        view: &RequestView<'_>,
        search: &Search<'_>,
        items: &[&str],
    ) -> Result<Vec<Tag>, Refusal> {
        let scheme = accepted.definition();
        let verify = |item: &&str| {
            let (view, mut sent) = (view.with_body(item.as_bytes()), Sent::default());
            self.inspect_one(accepted, &view, &mut sent)?;
            search.again().verify(scheme, &view, &sent)?;
            super::naming::content(scheme, &view, &sent.credentials)
        };
        items.iter().map(verify).collect()
    }

    /// After the same work as a wrong signature takes, and in the same words.
    #[inline(never)]
    fn refuse_unknown_key(
        &self,
        accepted: &Accepted,
        view: &RequestView<'_>,
        sent: &Sent<'_>,
    ) -> Refusal {
        if sent.credentials.key_id.is_none() && self.keys.known().len() > 1 {
            let detail =
                "The server has several keys, and this scheme names none. Tell its operator.";
            return Reason::Misconfigured.because(detail).caused_by(super::setup::ONE_KEY_ONLY);
        }
        let scheme = accepted.definition();
        let decoyed = Search::among(&accepted.decoy, &[]).find(scheme, view, sent);
        // A guard refuses alike under any key, but a custom scheme may dislike the decoy.
        let guarded = decoyed.err().filter(|_| !scheme.is_custom());
        guarded.unwrap_or_else(|| mismatch(&sent.credentials, "the key is unknown"))
    }

    #[inline]
    pub(crate) fn check_unexpired(&self, key: &Key) -> Result<(), Refusal> {
        match key.expiry().is_some_and(|expiry| self.clock.now() >= expiry) {
            true => Err(Reason::KeyExpired.because("The key has expired. Ask for a new one.")),
            false => Ok(()),
        }
    }
}
