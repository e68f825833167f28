//! Reads `[params]`: the values that differ between receivers, and that a user sets.

use super::document::{Item, Result, Table};
use crate::request::limits::FIELD_BYTES;
use crate::scheme::definition::{Need, UnsetParam};
use crate::{ConfigError, text};

/// The parameters that every file with an algorithm takes.
pub(super) const KEY_PARAMS: &[&str] = &["alg", "secret_encoding"];

pub(super) fn invalid_param(message: String) -> ConfigError {
    ConfigError::invalid("param", message)
}

pub(super) struct Param<'a> {
    pub(super) name: &'a str,
    /// There are none if it is not set, and several only if it is a list.
    pub(super) values: Vec<String>,
    pub(super) is_list: bool,
    pub(super) need: Need,
    /// It keeps the spaces at its ends, and may be empty.
    is_exact: bool,
    about: String,
    choices: Vec<&'a str>,
    prefix: String,
}

pub(super) struct Params<'a>(Vec<Param<'a>>);

impl<'a> Params<'a> {
    /// `given` override the file's defaults, and a later one overrides an earlier one.
    pub(super) fn read(root: &Table<'a>, given: &[(String, String)]) -> Result<Self> {
        let table = root.optional("params", Item::any_table)?;
        let mut all =
            table.iter().flat_map(Table::items).map(declare).collect::<Result<Vec<_>>>()?;
        for (name, value) in given.iter().filter(|(name, _)| !KEY_PARAMS.contains(&&**name)) {
            let Some(param) = all.iter_mut().find(|param| param.name == name) else {
                let known = all.iter().map(|param| param.name).chain(KEY_PARAMS.iter().copied());
                return Err(invalid_param(text::unknown("parameter", name, known)));
            };
            param.set(value).map_err(invalid_param)?;
        }
        Ok(Self(all))
    }

    pub(super) fn get(&self, name: &str) -> std::result::Result<&Param<'a>, String> {
        let unknown = || text::unknown("parameter", name, self.0.iter().map(|param| param.name));
        self.0.iter().find(|param| param.name == name).ok_or_else(unknown)
    }

    pub(super) fn all(&self) -> &[Param<'a>] {
        &self.0
    }

    pub(super) fn unset(&self) -> Vec<UnsetParam> {
        let unset = self.0.iter().filter(|param| param.values.is_empty());
        let describe = |it: &Param<'_>| UnsetParam {
            name: it.name.to_owned(),
            about: it.about.clone(),
            need: it.need,
        };
        unset.map(describe).collect()
    }
}

/// Text is short for a table with that `default`.
fn declare(item: Item<'_>) -> Result<Param<'_>> {
    const NEEDS: &[(&str, Need)] = &[
        ("required", Need::Required),
        ("receiver", Need::Receiver),
        // The earlier name of `receiver`.
        ("advised", Need::Receiver),
        ("optional", Need::Optional),
    ];
    if KEY_PARAMS.contains(&item.name) {
        return Err(
            item.error(format!("`{}` is built in: give the parameter another name", item.name))
        );
    }
    let (values, is_list, is_exact, about, choices, prefix) = Default::default();
    let mut param = Param {
        name: item.name,
        values,
        is_list,
        need: Need::Required,
        is_exact,
        about,
        choices,
        prefix,
    };
    let mut default = Some(item);
    if !item.is_text() {
        let table =
            item.table(&[&["about", "default", "need", "list", "choices", "prefix", "exact"]])?;
        (param.about, param.is_list) = (table.text_or("about", "")?, table.flag("list")?);
        param.need = table.optional("need", |it| it.choice(NEEDS))?.unwrap_or(Need::Required);
        param.is_exact = table.flag("exact")?;
        param.choices = table.all("choices", Item::text)?;
        param.prefix = table.text_or("prefix", "")?;
        default = table.get("default");
    }
    default.iter().try_for_each(|default| default.parse(|value| param.set(value)))?;
    Ok(param)
}

impl Param<'_> {
    fn set(&mut self, text: &str) -> std::result::Result<(), String> {
        let choose =
            |value: &str| match self.choices.iter().find(|it| it.eq_ignore_ascii_case(value)) {
                None if !self.choices.is_empty() => {
                    Err(text::unknown(self.name, value, self.choices.clone()))
                }
                _ if !value.starts_with(&self.prefix) => {
                    Err(format!("the parameter `{}` must begin with `{}`", self.name, self.prefix))
                }
                chosen => Ok(chosen.copied().unwrap_or(value).to_owned()),
            };
        let is_exact = self.is_exact && text.len() <= FIELD_BYTES;
        let values =
            if is_exact { vec![text] } else { text::param_values(self.name, text, self.is_list)? };
        self.values = values.into_iter().map(choose).collect::<std::result::Result<_, _>>()?;
        Ok(())
    }
}
