//! A compiled template: the description of a message's bytes.

use http::HeaderName;

use super::condition::Condition;
use super::filter::Filter;
use super::place::Place;
use super::source::Source;
use crate::Refusal;
use crate::request::{RequestView, json};

#[derive(Clone)]
pub(crate) enum Node {
    Text(String),
    Value(Box<Value>),
}

#[derive(Clone)]
pub(crate) struct Value {
    pub(crate) label: String,
    pub(crate) atom: Atom,
    pub(crate) filters: Vec<Filter>,
    /// These two are written around the value, unless it is empty.
    pub(crate) prefix: String,
    pub(crate) suffix: String,
    pub(crate) guards: Vec<Guard>,
}

/// What a placeholder stands for, before its filters.
#[derive(Clone)]
pub(crate) enum Atom {
    Method,
    Protocol,
    Host,
    Hostname,
    Origin,
    Url,
    Path,
    Query,
    Target,
    Body,
    KeyId,
    Timestamp,
    Nonce,
    Window,
    Secret,
    Passphrase,
    /// What a JWS signs of itself: its header, a dot, and its claims.
    Token,
    /// A pair's name and its value, in the template of one pair.
    Name,
    PairValue,
    Lookup(Place),
    /// A value that is read as a credential is.
    Source(Box<Source>),
    Group(Vec<Node>),
    Pairs(Box<Pairs>),
}

/// One form of a template, and when it applies.
#[derive(Clone, Default)]
pub(crate) struct Case {
    pub(crate) when: Vec<Condition>,
    pub(crate) nodes: Vec<Node>,
}

impl Case {
    /// The first case that applies. The last has no conditions.
    pub(crate) fn choose(cases: &[Self], view: &RequestView<'_>) -> Result<usize, Refusal> {
        if cases.len() < 2 {
            return Ok(0);
        }
        for (index, case) in cases.iter().enumerate() {
            if Condition::all_hold(&case.when, view)? {
                return Ok(index);
            }
        }
        Ok(0)
    }
}

/// Where a list of pairs takes them from.
#[derive(Clone, PartialEq)]
pub(crate) enum Origin {
    Query,
    Form,
    /// The members of the body, or of the object at this path.
    Json(Option<json::Path>),
    /// The headers whose names begin with this lower-case text.
    Headers(String),
    /// The headers that this header lists.
    Listed(HeaderName),
    /// The headers that this value lists, named as it spells them. None of them counts as signed.
    ListedIn(Box<Source>),
    /// The entries beside the signature whose names begin with this text.
    Entries(String),
}

impl Origin {
    pub(crate) fn is_headers(&self) -> bool {
        matches!(self, Self::Headers(_) | Self::Listed(_) | Self::ListedIn(_))
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Decode {
    Form,
    Percent,
    None,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Sort {
    Name,
    NameThenValue,
    /// By name and then by value, each after its filters.
    Encoded,
    /// By each pair's finished text.
    Text,
    None,
}

/// Parameters or headers that are sorted and joined. The fields are those of the file format.
#[derive(Clone)]
pub(crate) struct Pairs {
    pub(crate) from: Vec<Origin>,
    /// What a signer lists for `Origin::ListedIn`, unless its caller has.
    pub(crate) usual_list: Option<String>,
    pub(crate) add: Vec<(String, Vec<Node>)>,
    pub(crate) except: Vec<String>,
    pub(crate) decode: Decode,
    pub(crate) sort: Sort,
    pub(crate) unique: bool,
    pub(crate) skip_empty: bool,
    pub(crate) merge: Option<String>,
    pub(crate) nested: bool,
    pub(crate) each: Vec<Node>,
    pub(crate) join: String,
    /// The text between a name and its value. It is set if one pair could be read as two.
    pub(crate) guarded_assign: Option<String>,
}

/// A check on one value of a message.
#[derive(Clone, PartialEq)]
pub(crate) enum Guard {
    /// This separator ends the value, so the value must not contain it.
    Excludes(String),
    /// Nothing separates the method from the field next to it, so it must be a usual method. If the
    /// flag is set, a `/` follows it, and any method in capital letters will do.
    PlainMethod(bool),
    /// Nothing separates the body from the target before it, so a `GET` or `HEAD` must have none.
    NoBodyOnRead,
    /// The body follows signed header lines that begin with this text, so it must not.
    NotAHeaderLine(String),
    /// The value stands before the body. When it is empty, this separator is left out too.
    OptionalBeforeBody(String),
    /// The query is decoded whole, so an escaped `&` or `=` signs like a real one.
    DecodedQuery,
}
