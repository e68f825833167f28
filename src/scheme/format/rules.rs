//! Reads the checks on what a request says: `[[rule]]`, `[key_url]` and `closed_body`.

use super::analysis::{self, values};
use super::document::{Item, Result, Table};
use super::fields::{self, SOURCE};
use super::guards;
use super::templates::Templates;
use crate::scheme::Components;
use crate::scheme::plan::{
    Atom, Case, ClosedBody, Fields, KeyUrlField, Origin, Place, Rule, RuleKind,
};

/// It gives `None` for a rule whose parameter is optional, and is not set.
pub(super) fn rule<'a>(
    item: &Item<'a>,
    templates: &Templates<'a>,
    (message, fields): (&[Case], &Fields),
) -> Result<Option<Rule>> {
    let table = item.table(&[SOURCE, &["equals", "optional", "array", "separate"]])?;
    let (source, equals) = (fields::source(&table)?, table.required("equals")?);
    let (allowed, unset) = templates.noting_unset(|| {
        equals.list().iter().map(|item| templates.alternatives(item)).collect::<Result<Vec<_>>>()
    });
    let mut allowed = allowed?.concat();
    if allowed.is_empty() {
        return Err(equals.error("`equals` is empty, so no request could pass"));
    }
    allowed.iter().try_for_each(|cases| refuse(cases, is_secret, &equals))?;
    if !message.iter().all(|case| analysis::signs(&case.nodes, fields, &source)) {
        return Err(table.error(format!("{source} is not signed, so a rule on it proves nothing")));
    }
    let (is_optional, in_array) = (table.flag("optional")?, table.flag("array")?);
    let mut kind = RuleKind::Scope;
    if allowed.iter().flat_map(|cases| values(cases)).any(|value| is_content(&value.atom)) {
        let covers = |case: &mut Case| {
            guards::derive(&mut case.nodes, &mut Vec::new());
            analysis::covers(&case.nodes, fields)
                & (Components::QUERY
                    | Components::BODY
                    | Components::METHOD
                    | Components::HOST
                    | Components::PATH)
        };
        kind = RuleKind::Content(
            allowed.iter_mut().map(|cases| cases.iter_mut().map(covers).collect()).collect(),
        );
    }
    Ok(unset.is_none().then_some(Rule { source, allowed, is_optional, in_array, kind }))
}

/// A `[[constant]]` whose value is a template. It gives `None` for any other.
pub(super) fn constant<'a>(item: &Item<'a>, templates: &Templates<'a>) -> Result<Option<Rule>> {
    let table = item.any_table()?;
    let Some(text) = table.get("text") else { return Ok(None) };
    let cases = templates.compile(&text)?;
    check_is_public(&cases, &text)?;
    let (source, is_optional) = (fields::source(&table)?, table.flag("optional")?);
    Ok(Some(Rule {
        source,
        allowed: vec![cases],
        is_optional,
        in_array: false,
        kind: RuleKind::Constant,
    }))
}

fn is_secret(atom: &Atom) -> bool {
    matches!(atom, Atom::Secret | Atom::Passphrase)
}

fn is_content(atom: &Atom) -> bool {
    matches!(atom, Atom::Body | Atom::Pairs(_))
}

/// These templates are written before there is a key, and before the body has been read.
fn check_is_public(cases: &[Case], at: &Item<'_>) -> Result<()> {
    refuse(cases, |atom| is_secret(atom) || is_content(atom), at)
}

fn refuse(cases: &[Case], is_unusable: fn(&Atom) -> bool, at: &Item<'_>) -> Result<()> {
    match values(cases).into_iter().find(|value| is_unusable(&value.atom)) {
        Some(value) => {
            Err(at.error(format!("{{{}}} cannot be used in `{}`", value.label, at.name)))
        }
        None => Ok(()),
    }
}

/// The parts of a request that must equal a signed value, and so count as signed.
pub(super) fn covered_by(rules: &[Rule], fields: &Fields) -> Components {
    let of_rule = |rule: &Rule| {
        let cases = rule.allowed.iter().flatten();
        cases.fold(Components::ALL, |all, case| all & analysis::covers(&case.nodes, fields))
    };
    let required =
        rules.iter().filter(|rule| !rule.is_optional && matches!(rule.kind, RuleKind::Scope));
    required.map(of_rule).fold(Components::NONE, |all, more| all | more)
}

/// What the rules on a request's content cover always, and at least sometimes. Each request's own
/// coverage is found when it is read, so one that lacks an optional value has an unsigned body.
pub(super) fn content_covered_by(rules: &[Rule]) -> (Components, Components) {
    let (mut always, mut sometimes) = (Components::NONE, Components::NONE);
    for rule in rules {
        let RuleKind::Content(covers) = &rule.kind else { continue };
        let mut in_all = Components::ALL;
        for (cases, covers) in rule.allowed.iter().zip(covers) {
            for (index, (case, covers)) in cases.iter().zip(covers).enumerate() {
                let no_body = Components::BODY.when(analysis::has_no_body(case, &cases[..index]));
                (in_all, sometimes) = (in_all & (*covers | no_body), sometimes | *covers);
            }
        }
        always |= if rule.is_optional { in_all & Components::BODY } else { in_all };
    }
    (always, sometimes | always)
}

pub(super) fn key_url<'a>(item: &Item<'a>, templates: &Templates<'a>) -> Result<KeyUrlField> {
    let table = item.table(&[SOURCE, &["allowed", "only_when_fetched"]])?;
    let pattern = |item: &Item<'a>| {
        let text = item.text()?;
        let host = text.strip_prefix("https://").and_then(|rest| rest.split_once('/'));
        if host.is_none_or(|(host, _)| host.contains('*')) {
            return Err(
                item.error("an allowed URL begins with `https://`, a host with no `*`, and `/`")
            );
        }
        let piece = |piece| {
            let cases = templates.compile_text(piece, item)?;
            check_is_public(&cases, item).map(|()| cases)
        };
        text.split('*').map(piece).collect::<Result<Vec<_>>>()
    };
    let allowed = table.all("allowed", pattern)?;
    if allowed.is_empty() {
        return Err(table.error("[key_url] needs `allowed`, or any server could supply the key"));
    }
    let only_when_fetched = table.flag("only_when_fetched")?;
    Ok(KeyUrlField { source: fields::source(&table)?, allowed, only_when_fetched })
}

/// Whether a body counts as signed because each of its fields is, and which fields it may then have.
/// That needs no check if the message has all fields but the constants.
pub(super) fn closed_body(
    root: &Table<'_>,
    message: &[Case],
    fields: &Fields,
) -> Result<(bool, Option<ClosedBody>)> {
    if !root.flag("closed_body")? {
        return Ok((false, None));
    }
    let (at, mut values) = (root.required("closed_body")?, Vec::new());
    for case in message {
        analysis::walk_intact(&case.nodes, fields, &mut |value| values.push(value));
    }
    let looked_up = values.iter().filter_map(|value| match &value.atom {
        Atom::Lookup(place) => Some(place),
        _ => None,
    });
    let constants = fields.constants.iter().flat_map(|constant| &constant.source.places);
    let (mut form, mut json) = (Vec::new(), Vec::new());
    for place in looked_up.chain(constants).chain(&fields.signature.places) {
        match place {
            Place::Form(name) => form.push(name.clone()),
            Place::Json(path) => json.extend(path.name_within(None).map(str::to_owned)),
            _ => {}
        }
    }
    let (origin, names, close): (_, _, fn(_) -> _) = match (form.is_empty(), json.is_empty()) {
        _ if message.len() > 1 => {
            return Err(at.error("`closed_body` needs a message with one case"));
        }
        (false, true) => (Origin::Form, form, ClosedBody::Form),
        (true, false) => (Origin::Json(None), json, ClosedBody::Json),
        _ => {
            return Err(
                at.error("`closed_body` needs fields of a form or members of JSON, and not both")
            );
        }
    };
    let has_all = values.iter().any(|value| {
        matches!(&value.atom, Atom::Pairs(pairs) if pairs.from.contains(&origin)
            && analysis::signs_pairs(pairs, fields)
            && pairs.except.iter().all(|name| names.contains(name)))
    });
    Ok((true, (!has_all).then(|| close(names))))
}
