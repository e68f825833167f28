//! Compiles the `[[handshake]]` tables.

use super::analysis::values;
use super::fields::{SOURCE, conditions, source, success_status};
use super::reader::{Item, Result, Table, header_name};
use super::templates::Templates;
use crate::scheme::plan::{Atom, Filter, Handshake};

pub(super) fn compile<'a>(item: &Item<'a>, templates: &Templates<'a>) -> Result<Handshake> {
    let table =
        item.table(&[&["when", "signed", "token", "status", "reply", "json", "headers"]])?;
    let signed = table.optional("signed", Item::flag)?.unwrap_or(true);
    let status = success_status(&table)?;
    let reply = table.optional("reply", |reply| templates.compile(reply))?.unwrap_or_default();
    let mut headers = Vec::new();
    for header in table.optional("headers", Item::any_table)?.iter().flat_map(Table::items) {
        let name = header_name(header.name).map_err(|message| header.error(message))?;
        if name.as_str().contains("content-") {
            return Err(
                header.error("a handshake's reply is plain text, or JSON with `json = true`")
            );
        }
        headers.push((name, templates.compile(&header)?));
    }
    let token = table.optional("token", |token| source(&token.table(&[SOURCE])?))?;
    let mut uses_key = token.is_some();
    for value in
        values(&reply).into_iter().chain(headers.iter().flat_map(|(_, cases)| values(cases)))
    {
        if matches!(value.atom, Atom::Secret | Atom::Passphrase) {
            return Err(
                table.error("a handshake's reply must not hold the secret or the passphrase")
            );
        }
        for filter in &value.filters {
            if matches!(filter, Filter::Hmac(_, None)) && !signed {
                return Err(
                    table.error("`hmac` in an unsigned handshake would sign any text for anyone")
                );
            }
            uses_key |= matches!(filter, Filter::Hmac(..));
        }
    }
    Ok(Handshake {
        when: conditions(&table.required("when")?)?,
        signed,
        token,
        uses_key,
        status,
        is_json: table.flag("json")?,
        reply,
        headers,
    })
}
