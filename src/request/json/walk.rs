//! Looks values up in a verified body, and reads no more of it than it must.
//!
//! The first member of a name counts, and a repeated one is not noticed. So this must not be used
//! for anything that a signature's check rests on.

use std::borrow::Cow;

use serde_json::value::RawValue;
use smallvec::SmallVec;

use super::{Path, Reader, scan};

/// A walk remembers this many members. After more, the next lookup starts again.
const REMEMBERED: usize = 64;

type Member<'a> = (Cow<'a, [u8]>, &'a [u8]);

/// One pass over an object's members, which several lookups share.
pub(crate) struct Walk<'a> {
    json: &'a [u8],
    passed: SmallVec<[Member<'a>; 6]>,
    /// Where the `{` or the comma before the next member is. It is `None` once there is none.
    at: Option<usize>,
}

impl<'a> Walk<'a> {
    pub(crate) fn new(json: &'a [u8]) -> Self {
        let at = Some(skip_space(json, 0)).filter(|at| json.get(*at) == Some(&b'{'));
        Self { json, passed: SmallVec::new(), at }
    }

    /// The next member's name, and where its value begins.
    fn peek(&self) -> Option<(Cow<'a, [u8]>, usize)> {
        let start = skip_space(self.json, self.at? + 1);
        self.json.get(start).filter(|byte| **byte == b'"')?;
        let (name, end) = scan::name(self.json, start).ok()?;
        let colon = skip_space(self.json, end);
        (self.json.get(colon) == Some(&b':')).then(|| (name, skip_space(self.json, colon + 1)))
    }

    /// `may_pass` is asked, with its name, before an object or an array is skipped.
    fn member(
        &mut self,
        wanted: &str,
        mut may_pass: impl FnMut(&[u8]) -> bool,
    ) -> Option<&'a [u8]> {
        if let Some((_, value)) = self.passed.iter().find(|(name, _)| **name == *wanted.as_bytes())
        {
            return Some(value);
        }
        if self.passed.len() == REMEMBERED {
            *self = Self::new(self.json);
        }
        loop {
            let (name, start) = self.peek()?;
            let is_wanted = *name == *wanted.as_bytes();
            if !is_wanted && matches!(self.json.get(start), Some(b'{' | b'[')) && !may_pass(&name) {
                return None;
            }
            let end = scan::end_of_value(self.json, start);
            self.at =
                Some(skip_space(self.json, end)).filter(|at| self.json.get(*at) == Some(&b','));
            if self.passed.len() < REMEMBERED {
                self.passed.push((name, &self.json[start..end]));
            }
            if is_wanted {
                return Some(&self.json[start..end]);
            }
        }
    }

    /// Whether the walk has come past the first step of `path`.
    pub(crate) fn has_passed(&self, path: &Path) -> bool {
        self.passed
            .iter()
            .any(|(name, _)| path.0.first().is_some_and(|it| it.as_bytes() == &**name))
    }

    /// As [`visit`]. It gives up at an object or an array on its way whose name `may_pass` refuses.
    pub(crate) fn visit(
        &mut self,
        path: &Path,
        may_pass: impl FnMut(&[u8]) -> bool,
        found: &mut dyn FnMut(&'a str) -> bool,
    ) -> bool {
        self.follow(&path.0, may_pass, found)
    }

    fn follow(
        &mut self,
        steps: &[String],
        may_pass: impl FnMut(&[u8]) -> bool,
        found: &mut dyn FnMut(&'a str) -> bool,
    ) -> bool {
        let Some((step, rest)) = steps.split_first() else { return false };
        let mut next = |raw: &'a [u8]| match rest {
            [] => checked(raw).is_some_and(&mut *found),
            _ => Self::new(raw).follow(rest, pass_all, found),
        };
        if step == "*" {
            let all: Vec<&RawValue> = serde_json::from_slice(self.json).unwrap_or_default();
            return !all.is_empty() && all.into_iter().all(|raw| next(raw.get().as_bytes()));
        }
        if self.json.get(skip_space(self.json, 0)) == Some(&b'[') {
            return Reader::default()
                .child(self.json, step, false)
                .ok()
                .flatten()
                .is_some_and(next);
        }
        self.member(step, may_pass).is_some_and(next)
    }
}

fn pass_all(_: &[u8]) -> bool {
    true
}

fn skip_space(json: &[u8], at: usize) -> usize {
    let rest = json.get(at..).unwrap_or_default();
    at + rest.iter().take_while(|byte| scan::is_space(byte)).count()
}

/// The value, if it is JSON. Bodies that are broken in the same way must not share an id.
fn checked(raw: &[u8]) -> Option<&str> {
    let is_plain =
        |text: &[u8]| text.iter().fold(true, |all, it| all & (*it >= b' ') & (*it != b'\\'));
    let is_valid =
        matches!(raw, [b'"', text @ .., b'"'] if is_plain(text)) || scan::validate(raw).is_ok();
    str::from_utf8(raw).ok().filter(|_| is_valid)
}

/// Calls `found` with each raw value at `path`, where `*` is every element of an array, and says
/// whether all were there.
#[cfg(any(test, feature = "postgres", feature = "sqlite"))]
pub(crate) fn visit<'a>(
    json: &'a [u8],
    path: &Path,
    found: &mut dyn FnMut(&'a str) -> bool,
) -> bool {
    Walk::new(json).visit(path, pass_all, found)
}
