//! Tests on a request that choose a message or a handshake.

use super::Source;
use crate::Refusal;
use crate::request::RequestView;

#[derive(Clone, PartialEq)]
pub(crate) enum Condition {
    Method(Vec<String>),
    /// The path is one of these, in which a segment `*` stands for any one that is not empty.
    Path(Vec<String>),
    MediaType(String),
    HasBody(bool),
    Present(Source, bool),
    Equals(Source, String),
}

impl Condition {
    pub(crate) fn all_hold(conditions: &[Self], view: &RequestView<'_>) -> Result<bool, Refusal> {
        for condition in conditions {
            if !condition.holds(view)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub(super) fn holds(&self, view: &RequestView<'_>) -> Result<bool, Refusal> {
        Ok(match self {
            Self::Method(methods) => methods.iter().any(|method| method == view.method),
            Self::Path(patterns) => patterns.iter().any(|pattern| fits(view.path, pattern)),
            Self::MediaType(wanted) => view.media_type()?.eq_ignore_ascii_case(wanted),
            Self::HasBody(wanted) => view.body.is_empty() != *wanted,
            Self::Present(source, wanted) => source.one(view)?.is_some() == *wanted,
            Self::Equals(source, wanted) => {
                source.one(view)?.is_some_and(|(sent, _)| sent == *wanted)
            }
        })
    }

    pub(crate) fn source(&self) -> Option<&Source> {
        match self {
            Self::Present(source, _) | Self::Equals(source, _) => Some(source),
            _ => None,
        }
    }

    pub(crate) fn reads_body(&self) -> bool {
        matches!(self, Self::HasBody(_)) || self.source().is_some_and(Source::is_in_body)
    }
}

fn fits(path: &str, pattern: &str) -> bool {
    let mut segments = path.split('/');
    let is_next =
        |wanted| segments.next().is_some_and(|it| it == wanted || wanted == "*" && !it.is_empty());
    pattern.split('/').all(is_next) && segments.next().is_none()
}
