//! Looks values up in JSON, and remembers what it has parsed of a request's body.

use std::ops::Range;
use std::sync::{Arc, Mutex, OnceLock};

use super::scan::{self, Child};
use super::{Path, compact, malformed, sorted};
use crate::Refusal;
use crate::request::limits::PARAMETERS;
use crate::sync::lock;

type Children = Result<Arc<Vec<Child>>, Refusal>;

/// Longer JSON in a request's body is checked only once its signature has passed. Shorter JSON is
/// checked at once, so that a mistake in it is named.
const CHECKED_AT_ONCE: usize = 16 << 10;

/// What has been parsed of one body.
///
/// A scheme may look a dozen values up in a body before it can check the signature.
#[derive(Default)]
pub(crate) struct ParsedBody {
    /// The body's addresses.
    body: OnceLock<Range<usize>>,
    /// It is boxed, because most requests are never parsed.
    found: OnceLock<Box<Found>>,
}

/// All ranges but `value` are addresses.
#[derive(Default)]
struct Found {
    /// Where in the body its value is.
    value: OnceLock<Range<usize>>,
    parsed: Mutex<Vec<(Range<usize>, Children)>>,
    /// The JSON that has been read, and whether it has been checked yet.
    read: Mutex<Vec<(Range<usize>, bool)>>,
}

fn contains(outer: &Range<usize>, inner: &Range<usize>) -> bool {
    outer.start <= inner.start && inner.end <= outer.end
}

fn addresses(bytes: &[u8]) -> Range<usize> {
    bytes.as_ptr().addr()..bytes.as_ptr().addr() + bytes.len()
}

impl ParsedBody {
    /// Starts to remember what is parsed of `body`. It must stay where it is while this is used.
    pub(crate) fn bind(&self, body: &[u8]) {
        self.body.get_or_init(|| addresses(body));
    }

    fn found(&self) -> &Found {
        self.found.get_or_init(Box::default)
    }

    fn holds(&self, json: &[u8]) -> bool {
        self.body.get().is_some_and(|body| contains(body, &addresses(json)))
    }

    fn children(&self, json: &[u8], parse: impl FnOnce() -> Children) -> Children {
        let (at, mut parsed) = (addresses(json), lock(&self.found().parsed));
        if let Some((_, children)) = parsed.iter().rev().find(|(known, _)| *known == at) {
            return children.clone();
        }
        parsed.push_mut((at, parse())).1.clone()
    }

    /// A value within JSON that was read before needs no check of its own.
    fn check(&self, json: &[u8]) -> Result<(), Refusal> {
        let (at, mut read) = (addresses(json), lock(&self.found().read));
        if !read.iter().any(|(outer, _)| contains(outer, &at)) {
            let is_short = json.len() <= CHECKED_AT_ONCE;
            is_short.then(|| scan::validate(json)).transpose()?;
            read.push((at, is_short));
        }
        Ok(())
    }
}

/// The default reader remembers nothing.
#[derive(Clone, Copy, Default)]
pub(crate) struct Reader<'p>(pub(crate) Option<&'p ParsedBody>);

impl Reader<'_> {
    /// Removes the white space around a value. A stranger can send megabytes of it.
    fn trim(self, json: &[u8]) -> &[u8] {
        let is_whole = |parsed: &&ParsedBody| parsed.body.get() == Some(&addresses(json));
        let value = match self.0.filter(is_whole) {
            Some(parsed) => parsed.found().value.get_or_init(|| scan::trimmed(json)).clone(),
            None => scan::trimmed(json),
        };
        &json[value]
    }

    /// Refuses what is not JSON, or leaves that to `finish_checking`.
    fn check(self, json: &[u8]) -> Result<(), Refusal> {
        match self.0.filter(|parsed| parsed.holds(json)) {
            Some(parsed) => parsed.check(json),
            None => scan::validate(json),
        }
    }

    /// Checks the JSON in `body` that was too long to be checked when it was read. Nothing that was
    /// read from the body may be trusted before this has passed.
    pub(crate) fn finish_checking(self, body: &[u8]) -> Result<(), Refusal> {
        let Some(found) = self.0.and_then(|parsed| parsed.found.get()) else { return Ok(()) };
        let start = addresses(body).start;
        lock(&found.read).iter().filter(|(_, is_checked)| !is_checked).try_for_each(|(at, _)| {
            let json = body.get(at.start.wrapping_sub(start)..at.end.wrapping_sub(start));
            scan::validate(json.unwrap_or_default())
        })
    }

    /// Compact JSON with the members of every object sorted. Values keep their spelling.
    pub(crate) fn sorted(self, json: &[u8]) -> Result<Vec<u8>, Refusal> {
        let json = self.trim(json);
        if !matches!(json.first(), Some(b'{' | b'[')) {
            return Err(malformed("an object or an array is expected"));
        }
        self.check(json)?;
        sorted::write(json)
    }

    /// An object with no white space, no needless escape, and no member named `without`. Numbers
    /// keep their spelling.
    pub(crate) fn compact(self, json: &[u8], without: Option<&str>) -> Result<Vec<u8>, Refusal> {
        let members = self.members(json)?;
        compact::write(members.iter().filter(|(name, _)| Some(&**name) != without), json.len())
    }

    /// An object's members in the order sent. A repeated name is refused.
    pub(crate) fn members(self, json: &[u8]) -> Result<Vec<(String, &[u8])>, Refusal> {
        let json = Some(self.trim(json)).filter(|json| json.starts_with(b"{"));
        let json = json.ok_or_else(|| malformed("an object is expected"))?;
        let member = |it: &Child| {
            Some((String::from_utf8_lossy(&it.name).into_owned(), json.get(it.value.clone())?))
        };
        Ok(self.children(json, 0, false)?.iter().filter_map(member).collect())
    }

    /// The members of an object, or at least `max` elements of an array if it has that many.
    pub(super) fn children(self, json: &[u8], max: usize, is_checked: bool) -> Children {
        let parse = || {
            if !is_checked {
                self.check(json)?;
            }
            match json.first() {
                Some(b'{') => scan::members(json).map(Arc::new),
                _ => Ok(Arc::new(scan::elements(json, max.max(PARAMETERS)))),
            }
        };
        match self.0.filter(|parsed| max <= PARAMETERS && parsed.holds(json)) {
            Some(parsed) => parsed.children(json, parse),
            None => parse(),
        }
    }

    pub(super) fn child<'a>(
        self,
        json: &'a [u8],
        step: &str,
        is_checked: bool,
    ) -> Result<Option<&'a [u8]>, Refusal> {
        let json = self.trim(json);
        let value = match (json.first(), step.parse::<usize>()) {
            (Some(b'{'), _) => {
                let members = self.children(json, 0, is_checked)?;
                members.iter().find(|it| *it.name == *step.as_bytes()).map(|it| it.value.clone())
            }
            (Some(b'['), Ok(index)) => {
                let elements = self.children(json, index.saturating_add(1), is_checked)?;
                elements.get(index).map(|element| element.value.clone())
            }
            _ => None,
        };
        Ok(value.and_then(|value| json.get(value)))
    }

    /// The raw text at `path`.
    pub(crate) fn get<'a>(self, json: &'a [u8], path: &Path) -> Result<Option<&'a [u8]>, Refusal> {
        let mut found = Some(json);
        for (level, step) in path.0.iter().enumerate() {
            found = self.child(found.unwrap_or_default(), step, level > 0)?;
        }
        Ok(found)
    }

    /// Whether `json` is an object whose members all have one of these names.
    pub(crate) fn has_only(self, json: &[u8], names: &[String]) -> Result<bool, Refusal> {
        let json = self.trim(json);
        let is_named = |member: &Child| names.iter().any(|name| name.as_bytes() == &*member.name);
        Ok(json.first() == Some(&b'{') && self.children(json, 0, false)?.iter().all(is_named))
    }

    /// The first `max` elements, if `json` is an array.
    pub(crate) fn elements(self, json: &[u8], max: usize) -> Result<Option<Vec<&[u8]>>, Refusal> {
        let json = self.trim(json);
        if json.first() != Some(&b'[') {
            return Ok(None);
        }
        let elements = self.children(json, max, false)?;
        Ok(Some(elements.iter().take(max).filter_map(|it| json.get(it.value.clone())).collect()))
    }
}
