//! What a scheme with a `[token]` reads from every token, and what its signer writes there.

use super::place::{Place, malformed};
use super::source::Source;
use super::token::{Segment, Token};
use crate::request::json::Path;
use crate::request::{DraftRequest, RequestView};
use crate::scheme::engine::Extras;
use crate::{Reason, Refusal};

pub(crate) struct TokenField {
    pub(crate) source: Source,
    /// The body stands in for the claims, which are not sent.
    pub(crate) is_detached: bool,
    /// If it is set, a token must have `exp`, which a signer sets this many milliseconds ahead.
    pub(crate) lifetime: Option<i64>,
    /// Milliseconds for which a token still passes after its `exp`.
    pub(crate) leeway: i64,
    /// The paths `crit`, `exp` and `nbf`.
    pub(crate) paths: [Path; 3],
}

impl TokenField {
    pub(crate) fn is_body(&self) -> bool {
        matches!(&self.source.places[..], [Place::Json(path)] if path.is_whole())
    }

    /// Decodes the token, and notes in `extras` its signed bytes, its claims and their limits in time.
    pub(super) fn read(
        &self,
        view: &RequestView<'_>,
        extras: &mut Extras,
    ) -> Result<Token, Refusal> {
        let lacks =
            |what| Reason::IncompleteCredentials.because(format!("The request lacks {what}."));
        let (text, _) = self.source.one(view)?.ok_or_else(|| lacks(self.source.to_string()))?;
        let (token, [critical, expires, not_before]) = (Token::parse(&text)?, &self.paths);
        if token.get(Segment::Header, critical)?.is_some() {
            return Err(Reason::Unsupported.because("A token with `crit` is not supported."));
        }
        let claims = token.segment(Segment::Claims);
        if self.is_detached && !claims.is_empty() {
            return Err(malformed("the token", "must be detached, with nothing between its dots"));
        }
        if !self.is_detached {
            let claims = str::from_utf8(claims).ok().filter(|it| it.trim_start().starts_with('{'));
            let claims =
                claims.ok_or_else(|| malformed("the token's claims", "must be an object"))?;
            extras.claims = Some(claims.into());
        }
        extras.not_before = time(&token, not_before)?;
        extras.expires = time(&token, expires)?.map(|end| end.saturating_add(self.leeway));
        if self.lifetime.is_some() && extras.expires.is_none() {
            return Err(lacks("the claim `exp`".into()));
        }
        let signed = text.rsplit_once('.').unwrap_or_default().0;
        extras.base = vec![("token".into(), signed.to_owned())];
        token.finish_checking().map(|()| token)
    }

    pub(super) fn put(&self, draft: &mut DraftRequest, now: i64) -> Result<(), Refusal> {
        let typ = self.source.in_token(Segment::Header, Path::member(None, "typ"));
        if !self.is_detached {
            typ.put(draft, "JWT", false)?;
        }
        let Some(lifetime) = self.lifetime else { return Ok(()) };
        let expires = self.source.in_token(Segment::Claims, self.paths[1].clone());
        expires.put(draft, &((now + lifetime) / 1000).to_string(), true)
    }
}

/// A claim that is a time in seconds, as Unix milliseconds.
fn time(token: &Token, path: &Path) -> Result<Option<i64>, Refusal> {
    let parse = |raw| match serde_json::from_slice::<f64>(raw) {
        Ok(seconds) => Ok((seconds * 1000.0) as i64),
        Err(_) => Err(malformed(format!("the claim `{path}`"), "must be a number of seconds")),
    };
    token.get(Segment::Claims, path)?.map(parse).transpose()
}
