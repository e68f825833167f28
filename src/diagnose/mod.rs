//! Why a signature did not match: the usual mistakes are tried until one reproduces it.

mod attempt;
mod body;
pub(crate) mod limit;
mod message;
mod redact;
mod report;
mod reserialise;
mod search;
mod secret;
mod url;

use bytes::Bytes;
use http::request::Parts;

pub(crate) use self::redact::Redactor;
pub use self::report::{Diagnosis, Mistake};
use self::search::{Search, Verdict};
use crate::request::{DraftRequest, RequestTarget, original_uri};
use crate::scheme::Presence;
use crate::verify::{Policy, SchemeChoice, select_scheme};
use crate::{Key, Scheme, schemes};

/// A refused request, with all that is needed to diagnose it on another thread.
pub(crate) struct RefusedRequest {
    draft: DraftRequest,
    /// The scheme whose signature the request has, if the layer accepts that scheme.
    scheme: Option<Scheme>,
    /// The id that the request names, and the key that was found.
    #[cfg_attr(not(feature = "console"), allow(dead_code))]
    pub(crate) key_id: Option<String>,
    pub(crate) key: Option<Key>,
}

impl RefusedRequest {
    /// It gives `None` if the key lookup fails.
    pub(crate) async fn gather(policy: &Policy, head: &Parts, body: Bytes) -> Option<Self> {
        let target = RequestTarget::new(head, original_uri(head), policy.public_url.as_ref());
        let mut view = target.view();
        view.host = target.host().ok().flatten();
        let draft = DraftRequest::of(&view, body);
        let scheme = match select_scheme(&policy.schemes, &draft.view()) {
            SchemeChoice::Signed(accepted) => Some(accepted.scheme.clone()),
            SchemeChoice::Partial(_) | SchemeChoice::Unsigned => None,
        };
        let view = draft.view();
        let read = scheme.as_ref().and_then(|it| Some((&it.0, it.0.engine.read(&view).ok()?)));
        let key_id = read.as_ref().and_then(|(_, sent)| Some(sent.key_id.as_deref()?.to_owned()));
        let key = match read {
            Some((scheme, sent)) => policy.key_for(scheme, &view, &sent, head).await,
            None => policy.key(None, head).await,
        };
        Some(Self { draft, scheme, key_id, key: key.ok()? })
    }

    /// It gives `None` if the signature is right or there is none. It may take most of a second.
    pub(crate) fn diagnose(&self) -> Option<Diagnosis> {
        let Some(key) = &self.key else {
            let is_readable = |scheme: &Scheme| scheme.0.engine.read(&self.draft.view()).is_ok();
            return self.scheme.as_ref().is_some_and(is_readable).then(Diagnosis::unknown_key);
        };
        let own = self.scheme.as_ref().and_then(|scheme| Search::new(&scheme.0, key, &self.draft));
        let verdict = own.as_ref().map(Search::run);
        let mistakes = match verdict {
            Some(Verdict::Right) => return None,
            Some(Verdict::Found(mistakes)) => mistakes,
            _ => self.other_scheme(key).into_iter().collect(),
        };
        let parts = own.as_ref().map(Search::signed_parts);
        if parts.is_none() && mistakes.is_empty() {
            let names: Vec<String> =
                self.other_schemes().map(|scheme| scheme.name().to_owned()).collect();
            return (self.scheme.is_none() && !names.is_empty())
                .then(|| Diagnosis::resembles(&names));
        }
        let gave_up = own.is_some_and(|search| search.is_spent());
        Some(Diagnosis::new(mistakes, parts.unwrap_or_default(), gave_up, &self.redactor(key)))
    }

    fn redactor(&self, key: &Key) -> Redactor {
        let mut redactor = Redactor::for_schemes(self.scheme.iter().map(|scheme| &*scheme.0));
        let (start, _, end) = report::ends(&self.draft.body);
        let query = self.draft.query.as_deref().unwrap_or_default();
        redactor.add_key(key);
        redactor.add_request(query.as_bytes(), &self.draft.headers, start);
        redactor.add_named(end, false);
        redactor
    }

    fn other_schemes(&self) -> impl Iterator<Item = Scheme> {
        let all = schemes::names().filter_map(|name| schemes::by_name(name).ok());
        all.filter(|other| self.scheme.as_ref().is_none_or(|own| own.name() != other.name()))
            .filter(|other| other.0.engine.presence(&self.draft.view()) == Presence::Signed)
    }

    fn other_scheme(&self, key: &Key) -> Option<Mistake> {
        let fits = |other: &Scheme| {
            Search::new(&other.0, key, &self.draft).is_some_and(|search| search.is_right())
        };
        let other = self.other_schemes().find(fits)?;
        let name = other.name();
        Some(Mistake::new(
            "other-scheme",
            format!(
                "The headers and the signature are right in another scheme, `{name}`. Have both sides use the same scheme."
            ),
        ))
    }
}
