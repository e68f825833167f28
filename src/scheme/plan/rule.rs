//! Rules on signed values, which tie a message to this receiver or to this request.

use super::place::malformed;
use super::source::{Pick, Source};
use super::template::Case;
use super::token::Token;
use super::writer::Writer;
use crate::request::{DraftRequest, RequestView, json};
use crate::scheme::{Components, Credentials, MessageInput};
use crate::text::quoted;
use crate::{Reason, Refusal};

pub(crate) struct Rule {
    pub(crate) source: Source,
    /// The value must be the text of one of these. There is at least one.
    pub(crate) allowed: Vec<Vec<Case>>,
    /// A request that lacks the value passes.
    pub(crate) is_optional: bool,
    /// A signer puts the value in an array.
    pub(crate) in_array: bool,
    pub(crate) kind: RuleKind,
}

pub(crate) enum RuleKind {
    /// It ties the message to this receiver, or to the head of this request.
    Scope,
    /// It compares with the body or the parameters. For each of `allowed`, this has what each case covers.
    Content(Vec<Vec<Components>>),
    /// The value need not be signed. It only has to agree with what is.
    Constant,
}

impl Rule {
    /// Gives the parts of this request that the rule has shown to be signed.
    pub(super) fn check(
        &self,
        input: &MessageInput<'_>,
        token: Option<&Token>,
    ) -> Result<Components, Refusal> {
        let (source, sent) = (&self.source, self.sent(input, token)?);
        let is_scope = matches!(self.kind, RuleKind::Scope);
        if sent.is_empty() && !self.is_optional {
            let reason = if is_scope { Reason::WrongScope } else { Reason::IncompleteCredentials };
            return Err(reason.because(format!("The request lacks {source}.")));
        }
        if sent.is_empty() && !is_scope {
            return Ok(Components::NONE);
        }
        let input = &MessageInput { guarded: !is_scope, ..*input };
        let writer = Writer::new(input, None);
        let allowed = self.allowed.iter().map(|cases| writer.render(cases));
        let allowed = allowed.collect::<Result<Vec<_>, _>>()?;
        let is_allowed = |value: &String| allowed.iter().any(|it| it == value.as_bytes());
        let Some(wrong) = sent.iter().find(|values| !values.iter().any(is_allowed)) else {
            return self.covers(input.view);
        };
        if let RuleKind::Content(_) = self.kind {
            let detail = format!("The request's parameters or body do not match {source}.");
            return Err(Reason::DigestMismatch.because(detail));
        }
        let allowed: Vec<_> =
            allowed.iter().map(|it| quoted(&String::from_utf8_lossy(it))).collect();
        if !is_scope {
            return Err(malformed(source, format!("must be {}", allowed.join(" or "))));
        }
        let detail = format!("The message is not meant for this endpoint, as {source} shows.");
        let (wrong, allowed) = (quoted(&wrong.join(" ")), allowed.join(" or "));
        Err(Reason::WrongScope.because(detail).caused_by(format!("it is {wrong}, not {allowed}")))
    }

    /// What each of the allowed templates covers of this request, whichever of them it fits.
    fn covers(&self, view: &RequestView<'_>) -> Result<Components, Refusal> {
        let RuleKind::Content(covers) = &self.kind else { return Ok(Components::NONE) };
        self.allowed.iter().zip(covers).try_fold(Components::ALL, |all, (cases, covers)| {
            Ok(all & covers[Case::choose(cases, view)?])
        })
    }

    /// Each value that was sent. A claim that is an array gives its elements, of which one must fit.
    fn sent(
        &self,
        input: &MessageInput<'_>,
        token: Option<&Token>,
    ) -> Result<Vec<Vec<String>>, Refusal> {
        let mut sent = Vec::new();
        let (Pick::Token(segment, paths), Some(token)) = (&self.source.pick, token) else {
            self.source.each(input.view, |value| {
                sent.push(vec![value.into_owned()]);
                Ok(())
            })?;
            return Ok(sent);
        };
        for path in paths {
            let Some(raw) = token.get(*segment, path)? else { continue };
            let elements = json::Reader::default().elements(raw, usize::from(u8::MAX))?;
            let text = |raw| Ok(json::text(raw)?.unwrap_or_default().into_owned());
            sent.push(
                elements
                    .unwrap_or(vec![raw])
                    .into_iter()
                    .map(text)
                    .collect::<Result<_, Refusal>>()?,
            );
        }
        Ok(sent)
    }

    /// Adds the first value that is allowed, unless the caller has given one for a scope.
    pub(super) fn put(
        &self,
        draft: &mut DraftRequest,
        credentials: &Credentials<'_>,
    ) -> Result<(), Refusal> {
        let (view, mut is_there) = (draft.view(), false);
        self.source.each(&view, |_| {
            is_there = true;
            Ok(())
        })?;
        let is_needed = match self.kind {
            RuleKind::Scope => !is_there && !self.is_optional,
            RuleKind::Content(_) => !self.is_optional || view.has_query() || !view.body.is_empty(),
            RuleKind::Constant => true,
        };
        if !is_needed {
            return Ok(());
        }
        let input = MessageInput::redacted(&view, credentials);
        let value = Writer::new(&input, None).render(&self.allowed[0])?;
        let value = String::from_utf8_lossy(&value);
        match self.in_array {
            true => self.source.put(draft, &format!("[{}]", json::string(&value)), true),
            false => self.source.put(draft, &value, matches!(&*value, "true" | "false")),
        }
    }
}
