//! The TOML format of a scheme, version 1.

mod analysis;
mod declared;
mod fields;
mod guards;
mod handshakes;
mod reader;
mod safety;
mod syntax;
mod templates;

use std::io::Read;
use std::path::Path;

use toml::de::DeTable;

use self::reader::{Item, Result, Table, error_at};
use super::Definition;
use super::standards::{self, Standard};
use crate::crypto::{Hash, KeySpec, Method, SecretEncoding};
use crate::{ConfigError, text};

/// The limit on the size of a scheme file.
const FILE_BYTES: usize = 64 * 1024;
const COMMON: &[&str] =
    &["version", "name", "kind", "description", "checked", "notes", "retention"];
const STANDARD: &[&str] = &["standard", "params"];

fn is_top_level(name: &str) -> bool {
    [COMMON, STANDARD, declared::FIELDS].iter().any(|fields| fields.contains(&name))
}

pub(super) fn read_file(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|cause| ConfigError::io("scheme", cause))?;
    check_size(bytes.len())?;
    if bytes.starts_with(&[0xff, 0xfe]) || bytes.starts_with(&[0xfe, 0xff]) {
        return Err(ConfigError::invalid("scheme", "the file is UTF-16: save it as UTF-8"));
    }
    String::from_utf8(bytes).map_err(|error| {
        let file = String::from_utf8_lossy(error.as_bytes());
        error_at(
            &file,
            error.utf8_error().valid_up_to(),
            "this is not UTF-8: save the file as UTF-8",
        )
    })
}

fn check_size(len: usize) -> Result<()> {
    match len > FILE_BYTES {
        true => Err(ConfigError::invalid(
            "scheme",
            format!("the definition is over {} KiB", FILE_BYTES / 1024),
        )),
        false => Ok(()),
    }
}

/// `params` override the definition's own, the later ones winning.
pub(super) fn compile(saved: &str, params: Vec<(String, String)>) -> Result<Definition> {
    check_size(saved.len())?;
    // A line break within a template must sign the same however the file was saved.
    let file = saved.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    let document = DeTable::parse(&file).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let line =
            file.split('\n').nth(file.bytes().take(offset).filter(|byte| *byte == b'\n').count());
        let hint = match line.unwrap_or_default() {
            line if line.contains(['“', '”', '‘', '’']) => "; use straight quotes",
            line if line.contains('\u{a0}') => "; the line has a non-breaking space",
            _ => "",
        };
        error_at(&file, offset, format_args!("{}{hint}", error.message()))
    })?;
    let root = Table::root(&file, document.get_ref());
    // A later version's fields would all be unknown, which is not the news.
    if let Some(version) = root.get("version").filter(|version| version.number(1..=1).is_err()) {
        return Err(version.error("this release reads `version = 1` only"));
    }
    let is_standard = root.get("standard").is_some();
    let root = root.only(&[COMMON, if is_standard { STANDARD } else { declared::FIELDS }])?;
    root.need("version")?;
    let name = root.need("name")?;
    let is_webhook = root.need("kind")?.choice(&[("api", false), ("webhook", true)])?;
    let mut definition = match is_standard {
        true => standard(&root, &name, is_webhook, &params)?,
        false => declared::compile(&root, &name, is_webhook, key_spec(&root, &params)?)?,
    };
    definition.retention =
        root.maybe("retention", fields::positive)?.unwrap_or(definition.retention);
    definition.about.description = root.text_or("description", "")?;
    definition.about.checked = root.text_or("checked", "")?;
    definition.about.notes.extend(root.all("notes", |note| Ok(note.text()?.to_owned()))?);
    Ok(Definition { toml: Some(saved.to_owned()), params, ..definition })
}

const KEY_PARAMS: &[&str] = &["alg", "secret_encoding"];

fn invalid_param(message: String) -> ConfigError {
    ConfigError::invalid("param", message)
}

/// Sets a parameter that every scheme has, and says whether this was one.
fn set_key_param(
    key_spec: &mut KeySpec,
    name: &str,
    value: &str,
) -> std::result::Result<bool, String> {
    match name {
        "alg" => key_spec.method = Method::from_name(value)?,
        "secret_encoding" => {
            key_spec.encoding = Some(text::choose(name, value, SecretEncoding::NAMES)?)
        }
        _ => return Ok(false),
    }
    Ok(true)
}

fn key_spec(root: &Table<'_>, params: &[(String, String)]) -> Result<KeySpec> {
    let mut key_spec = KeySpec::new(root.need("algorithm")?.parse(Method::from_name)?);
    if let Some(secret) = root.maybe("secret", |item| item.table(&[&["encoding", "prefix"]]))? {
        key_spec.encoding = secret.maybe("encoding", |item| item.choice(SecretEncoding::NAMES))?;
        key_spec.prefix = secret.maybe("prefix", Item::text)?.map(Into::into);
    }
    for (name, value) in params {
        if !set_key_param(&mut key_spec, name, value).map_err(invalid_param)? {
            return Err(invalid_param(text::unknown(
                "parameter",
                name,
                KEY_PARAMS.iter().copied(),
            )));
        }
    }
    Ok(key_spec)
}

fn standard(
    root: &Table<'_>,
    name: &Item<'_>,
    is_webhook: bool,
    params: &[(String, String)],
) -> Result<Definition> {
    let mut standard: Box<dyn Standard> = root.need("standard")?.choice(standards::NAMES)?();
    let mut key_spec = KeySpec::new(Method::Hmac(Hash::Sha256));
    let mut set = |name: &str, value: &str| {
        if standard.keys_choose_algorithm() && set_key_param(&mut key_spec, name, value)? {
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
    for item in root.maybe("params", Item::open_table)?.iter().flat_map(Table::items) {
        item.parse(|value| set(item.name, value))?;
    }
    params.iter().try_for_each(|(name, value)| set(name, value)).map_err(invalid_param)?;
    name.parse(|name| standards::define(name, is_webhook, standard, key_spec))
}
