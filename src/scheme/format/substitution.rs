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
        DeValue::String(text) => {
            for param in params.all() {
                *text = text
                    .replace(&format!("{{param:{}}}", param.name), &param.values.join(","))
                    .into();
            }
        }
        DeValue::Table(table) => {
            table.iter_mut().for_each(|(_, inner)| fill(inner.get_mut(), params))
        }
        _ => {}
    }
}
