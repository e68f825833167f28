//! Fills parameters into the fields that are no templates, such as a header's name.

use toml::de::{DeTable, DeValue};

use super::params::Params;

const FIELDS: [&str; 6] = ["algorithm", "event", "signature", "key_id", "timestamp", "nonce"];

/// A parameter that is not set is empty.
pub(super) fn with_params<'a>(document: &DeTable<'a>, params: &Params<'_>) -> DeTable<'a> {
    let mut filled = document.clone();
    for (name, value) in filled.iter_mut() {
        if FIELDS.contains(&&**name.get_ref()) {
            fill(value.get_mut(), params);
        }
    }
    filled
}

fn fill(value: &mut DeValue<'_>, params: &Params<'_>) {
    match value {
        DeValue::String(text) => *text = filled(text, params).into(),
        DeValue::Table(table) => {
            table.iter_mut().for_each(|(_, inner)| fill(inner.get_mut(), params))
        }
        _ => {}
    }
}

/// A parameter's value is never searched, since values that name each other would multiply.
fn filled(text: &str, params: &Params<'_>) -> String {
    const START: &str = "{param:";
    let mut pieces = text.split(START);
    let mut filled = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let known = piece.split_once('}').and_then(|(name, rest)| {
            Some((params.all().iter().find(|param| param.name == name)?, rest))
        });
        match known {
            Some((param, rest)) => filled.extend([&*param.values.join(","), rest]),
            None => filled.extend([START, piece]),
        }
    }
    filled
}
