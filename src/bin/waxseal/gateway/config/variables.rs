//! Replaces the variables in the file's strings, before its fields are read.

use toml::Spanned;
use toml::de::DeValue;

use super::environment::{expand_all, expand_braces};
use super::error::{FileError, Located};
use crate::load;

/// Replaces them in the value of the field `name` of the table `table`, and in all below it. A string
/// with a variable that is not set stays as it is, and its error goes to `unset`.
pub fn replace(
    table: &str,
    name: &str,
    value: &mut Spanned<DeValue<'_>>,
    unset: &mut Vec<FileError>,
) {
    let offset = value.offset();
    match value.get_mut() {
        DeValue::Table(fields) => {
            fields
                .iter_mut()
                .for_each(|(field, value)| replace(name, field.get_ref(), value, unset));
        }
        DeValue::Array(all) => all.iter_mut().for_each(|value| replace(table, name, value, unset)),
        DeValue::String(text) if text.contains('$') && !has_own_rules(table, name) => {
            let is_one_variable = text.strip_prefix('$').is_some_and(load::is_variable_name);
            let expanded = if is_one_variable {
                expand_all(text).map(String::from)
            } else {
                expand_braces(text, |_| true).map(|it| it.as_str().into())
            };
            match expanded {
                Ok(expanded) => *text = expanded.into(),
                Err(error) => unset.push(FileError::new(offset, error)),
            }
        }
        _ => {}
    }
}

/// Addresses, files' paths and URLs with passwords have theirs replaced when they are used. An `_env`
/// field is a variable's name already.
fn has_own_rules(table: &str, name: &str) -> bool {
    let is_named_by_user = ["params", "tiers", "headers"].contains(&table);
    !is_named_by_user
        && (["listen", "admin_listen", "upstream", "redis", "database", "notify", "url"]
            .contains(&name)
            || name.ends_with("_file")
            || name.ends_with("_env"))
}
