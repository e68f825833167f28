//! Refusals of requests whose signed bytes a different request could have.

use memchr::memmem;

use crate::request::{RequestView, urlencoded};
use crate::text::quoted;
use crate::{Reason, Refusal};

/// A check on one value of a message.
#[derive(Clone, PartialEq)]
pub(crate) enum Guard {
    /// The value is ended by this separator, so it must not hold it.
    Excludes(String),
    /// Nothing separates the method from its neighbour. `true`: that neighbour begins with `/`.
    PlainMethod(bool),
    /// Nothing separates this body from the target before it.
    NoBodyOnRead,
    /// This body follows header lines that begin so.
    NotAHeaderLine(String),
    /// The value stands before the body, and when empty is dropped along with this separator.
    OptionalBeforeBody(String),
    /// The query is decoded whole, so an escaped `&` or `=` signs like a real one.
    DecodedQuery,
}

pub(super) fn ambiguous(detail: impl std::fmt::Display) -> Refusal {
    Reason::AmbiguousRequest
        .because(format!("{detail}, so a different request would have the same signature."))
}

fn contains(bytes: &[u8], text: &str) -> bool {
    memmem::find(bytes, text.as_bytes()).is_some()
}

/// Whether an end of `bytes` makes the separator beside it begin early or late, as `a:` does `::`.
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

impl Guard {
    /// `sent` is the value before its filters, and `signed` after them.
    pub(super) fn check(
        &self,
        label: &str,
        sent: &[u8],
        signed: &[u8],
        view: &RequestView<'_>,
    ) -> Result<(), Refusal> {
        // None of these is the start of another.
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
                    && contains(view.body, separator) =>
            {
                format!(
                    "The body contains {separator:?}, is not JSON, and follows an empty {label}"
                )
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

/// Refuses a decoded pair that signs like two, where pairs are written `name` `assign` `value`
/// with `join` between them.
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
    match memmem::find(value, join.as_bytes()) {
        Some(at) if contains(&value[at..], assign) => {
            Err(ambiguous(format!("The value of {} has {assign:?} after {join:?}", shown())))
        }
        _ => Ok(()),
    }
}
