//! The members of a webhook that tell one delivery from another.

use std::borrow::Cow;
use std::fmt;

use memchr::memmem::Finder;
use smallvec::SmallVec;

use crate::crypto::Id;
use crate::request::json::{self, Path, Walk};
use crate::request::{Multipart, RequestView, urlencoded};

#[derive(Default)]
pub(crate) struct DeliveryId {
    /// A delivery that lacks one of these has no id.
    pub(super) required: Vec<Member>,
    /// Members that tell deliveries with one id apart. Each may be absent.
    pub(super) variant: Vec<Variant>,
    /// If one variant comes before the member of this name, all do.
    pub(super) variants_before: Option<String>,
    /// Members that change with each attempt. If there are any, all the rest of the body counts.
    pub(super) attempt: Vec<Member>,
    /// An unsigned member in which one message differs for each subscription that gets it.
    pub(super) subscription: Option<Member>,
}

pub(super) enum Member {
    Json(Path),
    /// A parameter of the query or a form, or a member of the outermost JSON object, for a sender
    /// that may use any of them.
    Parameter(String),
}

pub(super) struct Variant {
    pub(super) member: Member,
    /// Most bodies lack a variant, and a search for its name shows that far sooner than parsing
    /// would. There is none unless the body is signed byte for byte, or a replay could respell it.
    pub(super) finder: Option<Finder<'static>>,
}

type Values<'a> = SmallVec<[Cow<'a, [u8]>; 8]>;

impl DeliveryId {
    pub(super) fn of(required: Vec<Member>) -> Self {
        Self { required, ..Self::default() }
    }

    /// Whether a name from this rests on the sender's id. Otherwise it only says that two bodies
    /// are equal but for their attempts, and `equal_bodies` says what follows from that.
    pub(crate) fn has_id(&self) -> bool {
        !self.required.is_empty()
    }

    pub(crate) fn reads_query(&self) -> bool {
        self.required.iter().any(|member| matches!(member, Member::Parameter(_)))
    }

    /// Where a JSON body has the sender's id.
    #[cfg(any(feature = "postgres", feature = "sqlite", feature = "testing"))]
    pub(crate) fn paths(&self) -> impl Iterator<Item = &Path> {
        self.required.iter().filter_map(|member| match member {
            Member::Json(path) => Some(path),
            Member::Parameter(_) => None,
        })
    }

    /// A digest of the body without its subscription, and one of that, if the scheme has such a member.
    pub(crate) fn split_subscription(&self, view: &RequestView<'_>, owner: Id) -> Option<(Id, Id)> {
        let member = self.subscription.as_ref()?;
        let own = member.find_in(view.body, &mut Walk::new(view.body), None);
        Some((name_without(view, std::slice::from_ref(member), owner), Id::of(&own)))
    }

    /// Names this verified delivery, unless a required member is missing or empty.
    ///
    /// Records outlive a release, so the parts of a name must never change.
    pub(crate) fn name(&self, view: &RequestView<'_>, owner: Id) -> Option<Id> {
        let (mut values, mut walk) = (Values::new(), Walk::new(view.body));
        // No value is empty, so an empty part marks where one member's values begin.
        for member in &self.required {
            values.push(Cow::default());
            if !member.gather(view, &mut walk, |_| true, &mut values) {
                return None;
            }
        }
        if !self.attempt.is_empty() {
            return Some(name_without(view, &self.attempt, owner));
        }
        if !self.has_id() {
            return None;
        }
        let mut last = None;
        for Variant { member, finder } in &self.variant {
            values.push(Cow::default());
            let mut is_in_body = None;
            let search = || finder.as_ref().is_none_or(|finder| finder.find(view.body).is_some());
            let may_pass =
                |name: &[u8]| last != Some(name) && *is_in_body.get_or_insert_with(search);
            member.gather(view, &mut walk, may_pass, &mut values);
            if matches!(member, Member::Json(path) if walk.has_passed(path)) {
                last = self.variants_before.as_ref().map(String::as_bytes);
            }
        }
        let kind = if self.variant.is_empty() { b"d" } else { b"v" };
        let mut parts = SmallVec::<[&[u8]; 10]>::from_slice(&[owner.as_bytes(), kind]);
        parts.extend(values.iter().map(|value| &**value));
        Some(Id::of(&parts))
    }
}

impl Member {
    /// Adds the member's values, and says whether all were there. A scheme may sign what a value
    /// means and not how it is escaped, so the escapes are undone.
    fn gather<'a>(
        &self,
        view: &RequestView<'a>,
        walk: &mut Walk<'a>,
        may_pass: impl FnMut(&[u8]) -> bool,
        values: &mut Values<'a>,
    ) -> bool {
        let name = match self {
            Self::Json(path) => return gather_json(walk, path, may_pass, values),
            Self::Parameter(name) => name,
        };
        let before = values.len();
        let mut sent = parameter(view.query.unwrap_or_default().as_bytes(), name);
        if is_object(view.body) {
            gather_json(walk, &Path::member(None, name), may_pass, values);
        } else {
            sent.extend(parameter(view.body, name));
        }
        values.extend(sent.into_iter().filter(|it| !it.is_empty()).map(urlencoded::form_decode));
        values[before..].sort_unstable();
        values.len() > before
    }

    /// The member's values, as slices of the body.
    fn find_in<'a>(
        &self,
        body: &'a [u8],
        walk: &mut Walk<'a>,
        multipart: Option<&Multipart<'a>>,
    ) -> Vec<&'a [u8]> {
        let mut at_path = |path: &Path| {
            let mut found = Vec::new();
            walk.visit(path, |_| true, &mut |raw| (found.push(raw.as_bytes()), true).1);
            found
        };
        match (self, multipart) {
            (Self::Json(path), _) => at_path(path),
            (Self::Parameter(name), _) if is_object(body) => at_path(&Path::member(None, name)),
            (Self::Parameter(name), Some(form)) => {
                form.find(name).unwrap_or_default().into_iter().flatten().collect()
            }
            (Self::Parameter(name), None) => {
                parameter(body, name).into_iter().filter(|value| !value.is_empty()).collect()
            }
        }
    }
}

impl fmt::Display for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Json(path) => path.fmt(f),
            Self::Parameter(name) => f.write_str(name),
        }
    }
}

fn is_object(body: &[u8]) -> bool {
    body.trim_ascii_start().starts_with(b"{")
}

fn parameter<'a>(text: &'a [u8], name: &str) -> Vec<&'a [u8]> {
    let pairs = urlencoded::pairs(text).into_iter().flatten();
    pairs.filter(|(sent, _)| urlencoded::spells(sent, name)).map(|(_, value)| value).collect()
}

fn gather_json<'a>(
    walk: &mut Walk<'a>,
    path: &Path,
    may_pass: impl FnMut(&[u8]) -> bool,
    values: &mut Values<'a>,
) -> bool {
    walk.visit(path, may_pass, &mut |raw| {
        let has_value = !matches!(raw, "null" | "\"\"" | "[]" | "{}");
        let text = || match json::unquoted(raw).unwrap_or(raw.into()) {
            Cow::Borrowed(text) => Cow::from(text.as_bytes()),
            Cow::Owned(text) => Cow::from(text.into_bytes()),
        };
        values.extend(has_value.then(text));
        has_value
    })
}

/// Names a delivery by the pieces of its body around the values of `members`.
fn name_without(view: &RequestView<'_>, members: &[Member], owner: Id) -> Id {
    let body = view.body;
    // The content type is not signed, so it must not change the name of a JSON body.
    let has_parameter = members.iter().any(|member| matches!(member, Member::Parameter(_)));
    let may_be_form = has_parameter && !is_object(body);
    let multipart = may_be_form.then(|| Multipart::of(view).ok().flatten()).flatten();
    let mut walk = Walk::new(body);
    let values = members.iter().flat_map(|it| it.find_in(body, &mut walk, multipart.as_ref()));
    let mut cuts: Vec<_> = values.map(|value| (json::offset(body, value), value.len())).collect();
    cuts.sort_unstable();
    let mut cuts = cuts.into_iter().peekable();
    // A retry may choose a new boundary.
    let pieces = multipart.as_ref().map_or(vec![body], |form| form.pieces().collect());
    let mut parts = vec![owner.as_bytes().as_slice(), b"b"];
    for piece in pieces {
        if piece.is_empty() {
            parts.push(piece);
            continue;
        }
        let mut done = json::offset(body, piece);
        let end = done + piece.len();
        while let Some((start, length)) = cuts.next_if(|(start, _)| *start <= end) {
            parts.extend(body.get(done..start));
            done = done.max(start + length);
        }
        parts.extend(body.get(done..end));
    }
    Id::of(&parts)
}
