//! Reads `[event]`.

use super::document::{Item, Result, Table};
use super::{analysis, fields};
use crate::request::json::Path;
use crate::scheme::event::{EventType, Form};
use crate::scheme::plan::{Atom, Origin, Place, Plan, Segment, Source};
use crate::scheme::{Components, Definition};
use crate::text;

/// In the order in which their values are joined.
const PLACES: &[&str] = &["header", "query", "form", "json"];

/// `plan` is that of a definition whose message is a template.
pub(super) fn read(
    root: &Table<'_>,
    definition: &Definition,
    plan: Option<&Plan>,
) -> Result<EventType> {
    if let Some(item) = root.get("event").filter(|_| !definition.is_webhook) {
        return Err(item.error("[event] needs `kind = \"webhook\"`"));
    }
    let forms = match root.get("event") {
        Some(item) if item.is_text() && item.text()?.is_empty() => Vec::new(),
        Some(item) if item.is_text() => item.parse(at_place)?.forms,
        _ => root.all("event", |item| form(item, plan))?,
    };
    let is_signed = |source: &Source| {
        source.places.iter().all(|place| definition.always_signed.has_any(place.part()))
            || plan.is_some_and(|plan| signs_alone(plan, source))
    };
    let is_signed = !forms.is_empty() && forms.iter().flat_map(|form| &form.pieces).all(is_signed);
    Ok(EventType { forms, is_signed })
}

fn form(item: &Item<'_>, plan: Option<&Plan>) -> Result<Form> {
    let (table, mut pieces) = (item.table(&[PLACES, &["claim", "inner_json"]])?, Vec::new());
    for kind in PLACES {
        let places =
            table.all(kind, |it| it.parse(|name| fields::place(kind, name).transpose()))?;
        pieces.extend(places.into_iter().flatten().map(Source::whole));
    }
    pieces.extend(table.all("claim", |item| {
        let token = plan.and_then(|plan| plan.fields.token.as_ref()).filter(|it| !it.is_detached);
        let token =
            token.ok_or_else(|| item.error("`claim` needs a [token] that is not detached"))?;
        Ok(token.source.in_token(Segment::Claims, item.parse(Path::parse)?))
    })?);
    if pieces.is_empty() {
        return Err(
            table.error("say where the type is, with `json`, `header`, `form`, `query` or `claim`")
        );
    }
    Ok(Form { pieces, inner: table.optional("inner_json", |it| it.parse(Path::parse))? })
}

/// Whether every case of the message signs this value, though not all of the body or query around it.
fn signs_alone(plan: &Plan, source: &Source) -> bool {
    let source = match (&plan.each, &source.places[..]) {
        (Some(each), [Place::Json(path)]) => {
            let inner = path.to_string();
            match inner.strip_prefix(&format!("{each}.*.")).map(Path::parse) {
                Some(Ok(inner)) => &Source::whole(Place::Json(inner)),
                _ => return false,
            }
        }
        (Some(_), _) => return false,
        (None, _) => source,
    };
    // A sender that lists its signed headers need not list this one.
    let is_chosen = |atom: &Atom| matches!(atom, Atom::Pairs(pairs) if pairs.from.iter().any(|it| matches!(it, Origin::Listed(_))));
    let may_be_left_out = source.places.iter().any(|place| place.part() == Components::NONE)
        && analysis::values(&plan.message).iter().any(|value| is_chosen(&value.atom));
    !may_be_left_out
        && plan.message.iter().all(|case| analysis::signs(&case.nodes, &plan.fields, source))
}

/// Reads a place that is written as in a template, such as `json:data.type`. It counts as unsigned.
pub(crate) fn at_place(written: &str) -> std::result::Result<EventType, String> {
    let (kind, name) = written.split_once(':').unwrap_or((written, ""));
    let unknown = || Err(text::unknown("place of an event's type", kind, PLACES.iter().copied()));
    let place = fields::place(kind, name).unwrap_or_else(unknown)?;
    Ok(EventType {
        forms: vec![Form { pieces: vec![Source::whole(place)], inner: None }],
        is_signed: false,
    })
}
