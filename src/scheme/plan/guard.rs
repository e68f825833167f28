//! Guards, which refuse a request if a different request could have the same signed bytes.

use super::template::{Atom, Guard, Node, Pairs, Sort, Value};
use crate::request::{RequestView, urlencoded};
use crate::text::{has_byte, quoted};
use crate::{Reason, Refusal};

pub(super) fn ambiguous(detail: impl std::fmt::Display) -> Refusal {
    Reason::AmbiguousRequest
        .because(format!("{detail}, so a different request would have the same signature."))
}

/// Where `separator` first occurs. `memmem` takes longer to set up than most fields take to search.
fn find(bytes: &[u8], separator: &str) -> Option<usize> {
    let Some(&first) = separator.as_bytes().first() else { return Some(0) };
    if !has_byte(bytes, first) {
        return None;
    }
    memchr::memchr_iter(first, bytes).find(|&at| bytes[at..].starts_with(separator.as_bytes()))
}

fn contains(bytes: &[u8], separator: &str) -> bool {
    find(bytes, separator).is_some()
}

/// Whether the separator next to `bytes` could be read as beginning earlier or later. With the
/// separator `::`, that is so for the value `a:`.
fn overlaps(bytes: &[u8], separator: &str) -> bool {
    let separator = separator.as_bytes();
    (1..separator.len()).any(|shift| {
        let kept = separator.len() - shift;
        separator[shift..] == separator[..kept]
            && (bytes.ends_with(&separator[..shift]) || bytes.starts_with(&separator[kept..]))
    })
}

fn opens_json(bytes: &[u8]) -> bool {
    matches!(bytes.trim_ascii_start().first(), Some(b'{' | b'['))
}

/// Whether `body` could be some signed form of `value`, then `separator`, then a shorter body.
fn could_begin_with(body: &[u8], value: &Value, separator: &str) -> bool {
    let Some(end) = find(body, separator) else { return false };
    // Unless the value cannot hold the separator, any later one could be its end.
    if !value.guards.contains(&Guard::Excludes(separator.to_owned())) {
        return true;
    }
    let start = &body[..end];
    match &value.atom {
        _ if start.is_empty() => false,
        _ if !value.filters.is_empty() => true,
        Atom::Query => start.iter().all(|byte| *byte > b' ' && !matches!(byte, b'#' | 0x7f)),
        Atom::Pairs(pairs) => could_be_pairs(start, pairs),
        _ => true,
    }
}

/// Whether some parameters are written as `text`. The answer is `true` when that cannot be ruled out.
fn could_be_pairs(text: &[u8], pairs: &Pairs) -> bool {
    let (Some(assign), [Node::Value(name), ..]) = (&pairs.guarded_assign, &pairs.each[..]) else {
        return true;
    };
    let is_plain = matches!(name.atom, Atom::Name) && name.filters.is_empty();
    let Some(text) = str::from_utf8(text).ok().filter(|_| is_plain && pairs.add.is_empty()) else {
        return true;
    };
    // By `check_pair`, a piece that has `assign` begins a pair, and any other continues a value.
    let mut pieces = text.split(&pairs.join).peekable();
    let begins_with_pair = pieces.peek().is_some_and(|piece| piece.contains(assign));
    let names = pieces.filter_map(|piece| Some(piece.split_once(assign)?.0));
    begins_with_pair
        && (!matches!(pairs.sort, Sort::Name | Sort::NameThenValue) || names.is_sorted())
}

impl Guard {
    /// `sent` is the value before its filters, and `signed` after them.
    pub(super) fn check(
        &self,
        value: &Value,
        sent: &[u8],
        signed: &[u8],
        view: &RequestView<'_>,
    ) -> Result<(), Refusal> {
        let label = &value.label;
        // None of these is a prefix of another.
        const METHODS: [&str; 7] = ["GET", "POST", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS"];
        let fault = match self {
            Self::Excludes(separator)
                if contains(signed, separator) || overlaps(signed, separator) =>
            {
                format!(
                    "There is a {separator:?} in the {label}, and that separates the signed fields"
                )
            }
            Self::PlainMethod(true)
                if view.method.bytes().all(|byte| byte.is_ascii_uppercase()) =>
            {
                return Ok(());
            }
            Self::PlainMethod(_) if !METHODS.contains(&view.method) => {
                format!("The method {} is unusual and nothing marks its ends", quoted(view.method))
            }
            Self::NoBodyOnRead if view.is_read() && !view.body.is_empty() => {
                format!("This {} has a body, which could be the end of its URL", view.method)
            }
            Self::NotAHeaderLine(start)
                if signed
                    .get(..start.len())
                    .is_some_and(|sent| sent.eq_ignore_ascii_case(start.as_bytes())) =>
            {
                format!("The body begins with {start:?}, like a signed header")
            }
            Self::OptionalBeforeBody(_) if opens_json(signed) => {
                format!("The {label} begins like a JSON body")
            }
            Self::OptionalBeforeBody(separator)
                if signed.is_empty()
                    && !opens_json(view.body)
                    && could_begin_with(view.body, value, separator) =>
            {
                return Err(Reason::AmbiguousRequest.because(format!(
                    "The body up to its first {separator:?} could be read as a query, so a \
                     different request would have the same signature. Add any parameter to the \
                     query, or send the body as JSON."
                )));
            }
            Self::DecodedQuery => {
                let query =
                    sent.splitn(2, |byte| *byte == b'?').last().filter(|_| sent.starts_with(b"/"));
                return urlencoded::pairs(query.unwrap_or(sent))?.try_for_each(|(name, value)| {
                    check_pair(&urlencoded::decode(name), &urlencoded::decode(value), "=", "&")
                });
            }
            _ => return Ok(()),
        };
        Err(ambiguous(fault))
    }
}

/// Refuses a decoded pair that could be read as two. In the signed bytes, `assign` stands between
/// a name and its value, and `join` stands between pairs.
pub(super) fn check_pair(
    name: &[u8],
    value: &[u8],
    assign: &str,
    join: &str,
) -> Result<(), Refusal> {
    let shown = || quoted(&String::from_utf8_lossy(name));
    if contains(name, assign) || contains(name, join) {
        return Err(ambiguous(format!(
            "The parameter name {} contains {assign:?} or {join:?}",
            shown()
        )));
    }
    match find(value, join) {
        Some(at) if contains(&value[at..], assign) => {
            Err(ambiguous(format!("The value of {} has {assign:?} after {join:?}", shown())))
        }
        _ => Ok(()),
    }
}
