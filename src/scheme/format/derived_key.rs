//! Reads `key` and `steps` in `[secret]`.

use super::analysis::{self, values};
use super::document::{Item, Result, Table};
use super::guards;
use super::templates::Templates;
use crate::crypto::{Encoding, Method};
use crate::scheme::Components;
use crate::scheme::plan::{Case, DerivedKey, Fields, Filter, Step, case_reads_body};

const MAX_STEPS: usize = 8;

pub(super) fn read<'a>(
    root: &Table<'a>,
    method: Method,
    templates: &Templates<'a>,
    fields: &Fields,
) -> Result<Option<DerivedKey>> {
    let Some(table) = root.optional("secret", Item::any_table)? else { return Ok(None) };
    let Some(at) = table.get("key").or(table.get("steps")) else { return Ok(None) };
    if !matches!(method, Method::Hmac(_)) {
        return Err(at.error("`key` and `steps` make the key of an HMAC"));
    }
    let guarded = |mut cases: Vec<Case>| {
        cases.iter_mut().for_each(|case| guards::derive(&mut case.nodes, &mut Vec::new()));
        cases
    };
    let start = table.optional("key", |key| templates.compile(key))?;
    let start = guarded(start.map_or_else(|| templates.compile_text("{secret}", &at), Ok)?);
    let steps = table.all("steps", |item| {
        let table = (!item.is_text()).then(|| item.table(&[&["text", "encoding"]])).transpose()?;
        let text = table.map_or(Ok(*item), |table| table.required("text"))?;
        let encoding = table.and_then(|table| table.get("encoding"));
        let encoding = encoding.map(|it| it.supported(&Encoding::NAMES[..4])).transpose()?;
        Ok(Step { text: guarded(templates.compile(&text)?), encoding })
    })?;
    let key = DerivedKey { start, steps };
    let is_keyed = |filter: &Filter| matches!(filter, Filter::Hmac(..));
    let fault = if key.steps.len() > MAX_STEPS {
        format!("there are over {MAX_STEPS} `steps`")
    } else if !covers(&key, fields).has(Components::SECRET) {
        "a key that is not always made from the whole {secret} can be made by anyone".into()
    } else if key.cases().any(case_reads_body) {
        crate::text::beyond_the_format("a key cannot be made from the body")
    } else if key.templates().flat_map(|it| values(it)).any(|it| it.filters.iter().any(is_keyed)) {
        "write each HMAC of a key as one of its `steps`, and not with the `hmac` filter".into()
    } else {
        return Ok(Some(key));
    };
    Err(at.error(fault))
}

/// The credentials that the key always depends on, and that are therefore signed.
pub(super) fn covers(key: &DerivedKey, fields: &Fields) -> Components {
    let always = |cases: &Vec<Case>| {
        cases.iter().fold(Components::ALL, |all, case| all & analysis::covers(&case.nodes, fields))
    };
    let credentials =
        Components::KEY_ID | Components::TIMESTAMP | Components::NONCE | Components::WINDOW;
    let all = key.templates().fold(Components::NONE, |all, cases| all | always(cases));
    all & (credentials | Components::SECRET | Components::PASSPHRASE)
}
