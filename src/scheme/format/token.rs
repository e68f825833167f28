//! Reads `[token]` and `[sent_algorithm]`.

use super::document::{Item, Result, Table};
use super::fields::{self, SOURCE, positive_duration};
use crate::crypto::{KeySpec, Method};
use crate::request::json::Path;
use crate::scheme::plan::{Pick, Segment, SentAlgorithm, Source, TokenField};

pub(super) fn read(item: &Item<'_>) -> Result<TokenField> {
    let table =
        item.table(&[fields::TOKEN_PLACE, &["detached", "payload", "lifetime", "leeway"]])?;
    let root = table.top_level();
    if let Some(stray) = ["signature", "message", "other_message", "each", "sent_algorithm"]
        .iter()
        .find_map(|it| root.get(it))
    {
        return Err(stray.error(format!("a [token] leaves no room for `{}`", stray.name)));
    }
    // Without one, a token's record could end before the token does.
    if let Some(lifetime) = table.get("lifetime").filter(|_| root.get("timestamp").is_none()) {
        return Err(lifetime.error(
            "`lifetime` needs a [timestamp], such as `{ claim = \"exp\", unit = \"s\", deadline = true }`",
        ));
    }
    let is_detached = table.flag("detached")?;
    if let Some(payload) = table.get("payload").filter(|_| !is_detached) {
        return Err(payload.error("`payload` needs `detached = true`"));
    }
    let source = fields::source(&table)?;
    if table.flag("body")? && (is_detached || source.places.len() > 1) {
        return Err(
            table.error("a token that is the `body` has no other place, and is not detached")
        );
    }
    Ok(TokenField {
        source,
        is_detached,
        lifetime: table.optional("lifetime", positive_duration)?,
        leeway: table.optional("leeway", Item::duration)?.unwrap_or(0),
        paths: ["crit", "exp", "nbf"].map(|name| Path::member(None, name)),
    })
}

pub(super) fn signature(token: &TokenField) -> Source {
    Source { pick: Pick::Position { index: 2, separator: ".".into() }, ..token.source.clone() }
}

/// Where requests name their algorithm, if they do. A token always does.
pub(super) fn algorithm(
    root: &Table<'_>,
    token: Option<&TokenField>,
    key_spec: &KeySpec,
) -> Result<Option<SentAlgorithm>> {
    let (source, names): (_, Vec<_>) = match (token, root.get("sent_algorithm")) {
        (Some(token), _) => {
            let named = |method: Method| method.jose_names().map(move |name| (name.into(), method));
            let source = token.source.in_token(Segment::Header, Path::member(None, "alg"));
            (source, key_spec.methods().flat_map(named).collect())
        }
        (None, Some(item)) => {
            let table = item.table(&[SOURCE, &["names"]])?;
            let named = |it: Item<'_>| Ok((it.name.to_owned(), it.parse(Method::from_name)?));
            let names = table.required("names")?.any_table()?.items().map(named);
            let mut names = names.collect::<Result<Vec<_>>>()?;
            names.retain(|(_, method)| key_spec.methods().any(|ours| ours == *method));
            (fields::source(&table)?, names)
        }
        (None, None) => return Ok(None),
    };
    match key_spec.methods().find(|method| names.iter().all(|(_, named)| named != method)) {
        Some(method) => Err(root
            .required("algorithm")?
            .error(format!("requests have no name for {}", method.name()))),
        None => Ok(Some(SentAlgorithm { source, names })),
    }
}
