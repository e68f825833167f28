//! Reads `[published_keys]`.

use super::analysis::values;
use super::document::{Item, Result, Table, header_name};
use super::templates::Templates;
use crate::request::json::Path;
use crate::scheme::plan::{Answer, Atom, Case, Node, Publication, Sealed, SignWith};

const REQUEST: &[&str] = &["url", "headers", "body", "sign_with"];
const ANSWER: &[&str] = &["entries", "key", "id", "aes_gcm"];

/// With a `[key_url]`, the table may be left out.
pub(super) fn read<'a>(root: &Table<'a>, templates: &Templates<'a>) -> Result<Option<Publication>> {
    let has_key_url = root.get("key_url").is_some();
    let Some(table) = root.optional("published_keys", |item| item.table(&[REQUEST, ANSWER]))?
    else {
        return Ok(has_key_url.then(Publication::default));
    };
    match REQUEST.iter().find_map(|name| table.get(name)) {
        Some(item) if has_key_url => Err(item.error(format!(
            "`{}` cannot go with [key_url], which a stranger may choose",
            item.name
        ))),
        _ if has_key_url => {
            Ok(Some(Publication { answer: answer(&table)?, ..Publication::default() }))
        }
        _ => {
            let (publication, unset_param) = templates.noting_unset(|| request(&table, templates));
            let publication = Publication { answer: answer(&table)?, unset_param, ..publication? };
            check_url(&publication, &table.required("url")?).map(|()| Some(publication))
        }
    }
}

fn request<'a>(table: &Table<'a>, templates: &Templates<'a>) -> Result<Publication> {
    let (mut uses_key_id, mut uses_secret) = (false, false);
    let mut compile = |item: &Item<'a>| {
        let cases = templates.compile_text(item.text()?, item)?;
        for value in values(&cases) {
            match value.atom {
                Atom::KeyId => uses_key_id = true,
                Atom::Secret if item.name != "url" => uses_secret = true,
                Atom::Group(_) => {}
                _ => {
                    return Err(item
                        .error(format!("{{{}}} cannot be used in `{}`", value.label, item.name)));
                }
            }
        }
        Ok(cases)
    };
    let url = Some(compile(&table.required("url")?)?);
    let body = table.optional("body", &mut compile)?;
    let mut headers = Vec::new();
    for item in table.optional("headers", Item::any_table)?.iter().flat_map(Table::items) {
        headers.push((header_name(item.name).map_err(|it| item.error(it))?, compile(&item)?));
    }
    let sign_with = table.optional("sign_with", |item| sign_with(item, templates))?;
    let uses_secret = uses_secret || sign_with.is_some();
    Ok(Publication {
        url,
        headers,
        body,
        sign_with,
        uses_key_id,
        uses_secret,
        ..Publication::default()
    })
}

/// The URL must be HTTPS, except on this machine, and a key's id must come after its host.
fn check_url(publication: &Publication, at: &Item<'_>) -> Result<()> {
    let nodes = publication.url.iter().flatten().flat_map(|Case { nodes, .. }| nodes);
    let start = match &nodes.collect::<Vec<_>>()[..] {
        [Node::Text(whole)] => whole.parse::<http::Uri>().ok(),
        [Node::Text(start), ..] if start.matches('/').count() > 2 => start.parse().ok(),
        _ => None,
    };
    let is_safe = |url: http::Uri| match url.scheme_str() {
        Some("http") => matches!(url.host(), Some("127.0.0.1" | "[::1]" | "localhost")),
        scheme => scheme == Some("https"),
    };
    match start.is_some_and(is_safe) || publication.unset_param.is_some() {
        true => Ok(()),
        false => Err(at.error("the URL of the keys must begin with `https://` and a fixed host")),
    }
}

fn sign_with<'a>(item: &Item<'a>, templates: &Templates<'a>) -> Result<SignWith> {
    let table = item.table(&[&["scheme", "key_id", "params"]])?;
    let params = table.optional("params", Item::any_table)?;
    let param = |item: Item<'a>| Ok((item.name.to_owned(), templates.fixed_text(&item)?));
    Ok(SignWith {
        scheme: table.required("scheme")?.text()?.to_owned(),
        key_id: templates.fixed_text(&table.required("key_id")?)?,
        params: params.iter().flat_map(Table::items).map(param).collect::<Result<_>>()?,
    })
}

fn answer(table: &Table<'_>) -> Result<Answer> {
    let path = |item: &Item<'_>| item.parse(Path::parse);
    let sealed = |item: &Item<'_>| {
        let table = item.table(&[&["nonce", "associated_data"]])?;
        let (nonce, data) = (table.required("nonce")?, table.required("associated_data")?);
        Ok(Sealed { nonce: path(&nonce)?, associated_data: path(&data)? })
    };
    Ok(Answer {
        entries: table.optional("entries", path)?,
        key: table.optional("key", path)?,
        id: table.optional("id", path)?,
        sealed: table.optional("aes_gcm", sealed)?,
    })
}
