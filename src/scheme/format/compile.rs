//! Compiles the text of a scheme file, with its parameters, into a `Definition`.

use super::document::{Item, Result, Table, error_at};
use super::file::check_size;
use super::keys::set_key_param;
use super::params::{KEY_PARAMS, Params, invalid_param};
use super::top_level::{COMMON, DELIVERY_ID, STANDARD, TEMPLATED, WEBHOOK};
use super::{event, fields, sender, substitution, templated};
use crate::scheme::Definition;
use crate::scheme::standards::{self, Standard};
use crate::{parse, text};

/// Compiles a scheme file. `params` override the file's own parameters, and a later one overrides
/// an earlier one.
pub(crate) fn compile(saved: &str, params: Vec<(String, String)>) -> Result<Definition> {
    check_size(saved.len())?;
    let saved = parse::fenced(saved)
        .map_or_else(|| saved.into(), |(before, inside)| [before, inside].concat());
    // Line endings are normalized, so that a line break in a template signs the same on any system.
    let file = saved.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    let document = parse::toml(&file).map_err(|(offset, why)| error_at(&file, offset, why))?;
    let root = Table::root(&file, &document);
    // The version is checked first. A later version's fields would be reported as unknown, which
    // would hide the real problem.
    if let Some(version) = root.get("version").filter(|version| version.number(1..=1).is_err()) {
        return Err(version.error("this release reads `version = 1` only"));
    }
    let is_standard = root.get("standard").is_some();
    let known: &[_] =
        if is_standard { &[COMMON, STANDARD] } else { &[COMMON, TEMPLATED, DELIVERY_ID, WEBHOOK] };
    let root = root.deny_unknown_fields(known)?;
    root.required("version")?;
    let name = root.required("name")?;
    let is_webhook = root.required("kind")?.choice(&[("api", false), ("webhook", true)])?;
    let mut definition = match is_standard {
        true => standard(&root, &name, is_webhook, &params)?,
        false => {
            let declared = Params::read(&root, &params)?;
            let filled = substitution::with_params(&document, &declared);
            templated::compile(&Table::root(&file, &filled), &name, is_webhook, &params)?
        }
    };
    if let Some(sender) = root.optional("sender", |item| sender::read(item, &definition))? {
        definition.retention = definition.retention.max(sender.retention());
        definition.window = sender.window(definition.window);
        definition.sender = sender;
    }
    definition.retention =
        root.optional("retention", fields::positive_duration)?.unwrap_or(definition.retention);
    definition.about.group = root.text_or("group", "")?;
    definition.about.description = root.text_or("description", "")?;
    definition.about.checked = root.text_or("checked", "")?;
    definition.about.notes.extend(root.all("notes", |note| Ok(note.text()?.to_owned()))?);
    Ok(Definition { toml: Some(saved), params, ..definition })
}

fn standard(
    root: &Table<'_>,
    name: &Item<'_>,
    is_webhook: bool,
    params: &[(String, String)],
) -> Result<Definition> {
    let mut standard: Box<dyn Standard> = root.required("standard")?.choice(standards::NAMES)?();
    let mut key_spec = standard.key_spec().map_err(|message| name.error(message))?;
    let needs_public_key = key_spec.method.is_asymmetric();
    let mut set = |name: &str, value: &str| {
        if standard.keys_choose_algorithm() && set_key_param(&mut key_spec, name, value)? {
            if needs_public_key && !key_spec.method.is_asymmetric() {
                return Err(format!("{value} is not an algorithm for public keys"));
            }
            return standards::check_method(key_spec.method);
        }
        let shared = KEY_PARAMS.iter().filter(|_| standard.keys_choose_algorithm());
        match standard.params().contains(&name) {
            true => standard.set(name, value),
            false => Err(text::unknown(
                "parameter",
                name,
                standard.params().iter().chain(shared).copied(),
            )),
        }
    };
    for item in root.optional("params", Item::any_table)?.iter().flat_map(Table::items) {
        item.parse(|value| set(item.name, value))?;
    }
    params.iter().try_for_each(|(name, value)| set(name, value)).map_err(invalid_param)?;
    let definition =
        name.parse(|name| standards::define(name, is_webhook, standard.into(), key_spec))?;
    Ok(Definition { event: event::read(root, &definition, None)?, ..definition })
}
