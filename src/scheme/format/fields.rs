//! Reads the tables that say where in a request each credential is sent.

use http::StatusCode;

use super::document::{Item, Result, Table, header_name};
use super::params::Params;
use crate::crypto::{Encoding, Hash};
use crate::request::json;
use crate::request::limits::{COMPONENTS, FIELD_BYTES};
use crate::scheme::plan::{
    BodyDigest, ClientWindow, Codec, Condition, Constant, Decoding, Nonce, Pick, Place, Segment,
    Source, TimestampField,
};
use crate::scheme::{Unit, Window};

pub(super) const SOURCE: &[&str] = &[
    "header",
    "query",
    "form",
    "form_data",
    "json",
    "prefix",
    "entry",
    "separator",
    "assign",
    "position",
    "split",
    "decode",
    "decode_value",
    "base64_json",
    "quoted",
    "claim",
    "token_header",
];

/// The fields of those that can say where a token is.
pub(super) const TOKEN_PLACE: &[&str] = &["header", "query", "form", "json", "body", "prefix"];

pub(super) fn place(kind: &str, name: &str) -> Option<std::result::Result<Place, String>> {
    Some(match kind {
        "query" | "form" | "form_data" if name.is_empty() => {
            Err(format!("`{kind}` needs a parameter's name"))
        }
        "header" => header_name(name).map(Place::Header),
        "query" => Ok(Place::Query(name.to_owned())),
        "form" => Ok(Place::Form(name.to_owned())),
        "form_data" => Ok(Place::FormData(name.to_owned())),
        "json" => json::Path::parse(name).map(Place::Json),
        _ => return None,
    })
}

fn optional_source(table: &Table<'_>) -> Result<Option<Source>> {
    if let Some(source) = token_source(table)? {
        return Ok(Some(source));
    }
    let (mut places, separate) = (Vec::new(), table.flag("separate")?);
    for kind in ["header", "query", "form", "form_data", "json"] {
        let found = table.all(kind, |item| item.parse(|name| place(kind, name).transpose()))?;
        if found.len() > 1 && kind != "header" && !separate {
            return Err(table
                .required(kind)?
                .error(format!("`{kind}` takes one name; only `header` takes several")));
        }
        places.extend(found.into_iter().flatten());
    }
    places.extend(table.flag("body")?.then(|| Place::Json(json::Path::whole())));
    if places.is_empty() {
        return Ok(None);
    }
    let (prefix, quoted) = (table.text_or("prefix", "")?, table.flag("quoted")?);
    let (pick, repeated) = (pick(table)?, table.flag("repeated")?);
    if repeated && (pick == Pick::Whole || !prefix.is_empty()) {
        return Err(table.error("`repeated` needs `entry` or `position`, and no `prefix`"));
    }
    let decoding = decoding(table)?;
    Ok(Some(Source { places, numbered: false, separate, repeated, prefix, pick, decoding, quoted }))
}

fn decoding(table: &Table<'_>) -> Result<Option<Box<Decoding>>> {
    let codec = |name| table.optional(name, |item| item.supported(Codec::NAMES));
    let piece = match ["entry", "position", "split"].map(|name| table.get(name)) {
        [Some(_), Some(position), Some(_)] => Some((mark(table, "split", "")?, index(&position)?)),
        [Some(_), Some(position), None] => {
            return Err(position.error("give only one of `entry` and `position`, or add `split` for a position within the entry"));
        }
        [_, _, Some(split)] => return Err(split.error("`split` needs `entry` and `position`")),
        _ => None,
    };
    let decoding = Decoding { whole: codec("decode")?, piece, value: codec("decode_value")? };
    Ok((decoding != Decoding::default()).then(|| decoding.into()))
}

fn mark(table: &Table<'_>, name: &str, default: &str) -> Result<String> {
    match table.text_or(name, default)? {
        mark if mark.is_empty() || !mark.is_ascii() => Err(table
            .required(name)?
            .error(format!("`{name}` must be one or more ASCII characters"))),
        mark => Ok(mark),
    }
}

fn index(position: &Item<'_>) -> Result<usize> {
    Ok(position.number(1..=COMPONENTS as u64)? as usize - 1)
}

/// The source of a `claim` or a `token_header`, if the table has one.
fn token_source(table: &Table<'_>) -> Result<Option<Source>> {
    let segments = [("claim", Segment::Claims), ("token_header", Segment::Header)];
    let Some((item, segment)) =
        segments.into_iter().find_map(|(name, it)| Some((table.get(name)?, it)))
    else {
        return Ok(None);
    };
    if let Some(stray) =
        SOURCE.iter().filter(|name| **name != item.name).find_map(|it| table.get(it))
    {
        return Err(stray.error(format!("`{}` cannot go with `{}`", stray.name, item.name)));
    }
    let token = table.top_level().get("token");
    let token =
        token.ok_or_else(|| item.error(format!("`{}` needs a [token] table", item.name)))?;
    let token = token.any_table()?;
    let paths = table.all(item.name, |path| path.parse(json::Path::parse))?;
    if paths.is_empty() || segment == Segment::Claims && token.flag("detached")? {
        return Err(
            item.error("there is no such claim: give a path, in a token that is not detached")
        );
    }
    Ok(Some(Source { pick: Pick::Token(segment, paths), ..source(&token)? }))
}

pub(super) fn source(table: &Table<'_>) -> Result<Source> {
    let nowhere =
        || table.error("say where the value travels, with `header`, `query`, `form` or `json`");
    optional_source(table)?.ok_or_else(nowhere)
}

fn pick(table: &Table<'_>) -> Result<Pick> {
    let mark = |name, default| mark(table, name, default);
    match ["entry", "position", "base64_json"].map(|name| table.get(name)) {
        [None, None, None] => match table.get("separator").or(table.get("assign")) {
            Some(stray) => {
                Err(stray.error(format!("`{}` needs `entry` or `position`", stray.name)))
            }
            None => Ok(Pick::Whole),
        },
        [Some(entry), _, None] => Ok(Pick::Entry {
            name: Some(entry.text()?.to_owned()).filter(|name| name != "{key_id}"),
            separators: mark("separator", ",")?,
            assign: mark("assign", "=")?,
        }),
        [None, Some(position), None] => {
            Ok(Pick::Position { index: index(&position)?, separator: mark("separator", ",")? })
        }
        [None, None, Some(path)] => path.parse(json::Path::parse).map(Pick::Base64Json),
        _ => Err(table.error("give only one of `entry`, `position` and `base64_json`")),
    }
}

pub(super) fn signature(item: &Item<'_>) -> Result<(Source, Encoding)> {
    let table = item.table(&[SOURCE, &["encoding", "numbered", "separate", "repeated"]])?;
    let mut source = source(&table)?;
    if table.flag("numbered")? {
        let [Place::Header(stem)] = source.places.as_slice() else {
            return Err(table.error("`numbered` needs exactly one `header`"));
        };
        source = Source {
            places: Source::numbered_places(stem),
            numbered: true,
            separate: true,
            ..source
        };
    }
    Ok((source, table.required("encoding")?.supported(Encoding::NAMES)?))
}

pub(super) fn timestamp(item: &Item<'_>) -> Result<(TimestampField, Window)> {
    let table =
        item.table(&[SOURCE, &["unit", "fraction", "window", "future", "deadline", "repeated"]])?;
    let units = table.all("unit", |unit| unit.choice(Unit::NAMES))?;
    if units.is_empty() {
        return Err(table.error("[timestamp] needs `unit`, such as \"s\" or \"ms\""));
    }
    let size = table.optional("window", positive_duration)?.unwrap_or(Window::DEFAULT);
    let future = table.optional("future", Item::duration)?.unwrap_or(size);
    let (window, ahead) = match table.flag("deadline")? {
        true => {
            (Window { past: 0, longest: 0, future, is_deadline: true }, (future / 2).min(30_000))
        }
        false => (Window { future, ..Window::around(size) }, 0),
    };
    Ok((
        TimestampField { source: source(&table)?, units, fraction: table.flag("fraction")?, ahead },
        window,
    ))
}

pub(super) fn positive_duration(item: &Item<'_>) -> Result<i64> {
    match item.duration()? {
        0 => Err(item.error(format!("a `{}` of zero could never work", item.name))),
        millis => Ok(millis),
    }
}

/// Reads the table's `status`, which must be a success. The default is 200.
pub(super) fn success_status(table: &Table<'_>) -> Result<StatusCode> {
    let code = table.optional("status", |status| status.number(200..=299))?;
    Ok(code.and_then(|code| StatusCode::from_u16(code as u16).ok()).unwrap_or(StatusCode::OK))
}

pub(super) fn nonce(item: &Item<'_>) -> Result<Nonce> {
    let table = item
        .table(&[SOURCE, &["optional", "min_length", "max_length", "increasing", "max", "uuid"]])?;
    let length = |name, min_len: usize| {
        table.optional(name, |item| item.number(min_len as u64..=FIELD_BYTES as u64))
    };
    let min_len = length("min_length", 1)?.map_or(1, |min_len| min_len as usize);
    let max_len = length("max_length", min_len)?.map_or(FIELD_BYTES, |max_len| max_len as usize);
    let increases_to = match (table.flag("increasing")?, table.get("max")) {
        (true, Some(max)) => Some(max.number(1..=u64::MAX)?),
        (true, None) => Some(u64::MAX),
        (false, Some(max)) => return Err(max.error("`max` needs `increasing = true`")),
        (false, None) => None,
    };
    let (optional, is_uuid) = (table.flag("optional")?, table.flag("uuid")?);
    Ok(Nonce {
        source: source(&table)?,
        optional,
        lengths: min_len..=max_len,
        increases_to,
        is_uuid,
    })
}

/// Returns the field, and the longest window that a sender may ask for, in milliseconds.
pub(super) fn client_window(item: &Item<'_>) -> Result<(ClientWindow, i64)> {
    let table = item.table(&[SOURCE, &["unit", "max"]])?;
    let unit = table.required("unit")?.choice(&Unit::NAMES[..2])?;
    Ok((
        ClientWindow { source: source(&table)?, unit },
        positive_duration(&table.required("max")?)?,
    ))
}

pub(super) fn body_digest(item: &Item<'_>) -> Result<BodyDigest> {
    let table = item.table(&[SOURCE, &["hash", "encoding", "sorted_json"]])?;
    let hash = table.required("hash")?.supported(Hash::NAMES)?;
    let encoding = table.required("encoding")?.supported(&Encoding::NAMES[..4])?;
    Ok(BodyDigest {
        source: source(&table)?,
        hash,
        encoding,
        is_of_sorted_json: table.flag("sorted_json")?,
    })
}

/// It gives `None` for one whose value is a `text`, which is checked as a rule is.
pub(super) fn constant(item: &Item<'_>, params: &Params<'_>) -> Result<Option<Constant>> {
    let table = item.table(&[SOURCE, &["value", "param", "text", "optional"]])?;
    if let Some(text) = table.get("text") {
        let stray = table.get("value").or(table.get("param"));
        return stray
            .map_or(Ok(None), |_| Err(text.error("give only one of `value`, `param` and `text`")));
    }
    let value = match (table.get("param"), table.get("value")) {
        (Some(name), None) => name.parse(|name| params.get(name))?.values.concat(),
        (Some(name), Some(_)) => return Err(name.error("give only one of `value` and `param`")),
        (None, _) => table.required("value")?.text()?.to_owned(),
    };
    Ok(Some(Constant { source: source(&table)?, value, optional: table.flag("optional")? }))
}

/// Reads a `when`, which is one table or an array of tables. All its conditions must hold.
pub(super) fn conditions(item: &Item<'_>) -> Result<Vec<Condition>> {
    let mut all = Vec::new();
    for item in item.list() {
        let table = item.table(&[
            SOURCE,
            &["method", "path", "content_type", "has_body", "equals", "present"],
        ])?;
        if table.get("method").is_some() {
            all.push(Condition::Method(
                table.all("method", |method| Ok(method.text()?.to_uppercase()))?,
            ));
        }
        if table.get("path").is_some() {
            all.push(Condition::Path(table.all("path", |path| match path.text()? {
                text if text.starts_with('/') => Ok(text.to_owned()),
                _ => Err(path.error("a `path` begins with `/`")),
            })?));
        }
        all.extend(
            table
                .optional("content_type", Item::text)?
                .map(|kind| Condition::MediaType(kind.to_owned())),
        );
        all.extend(table.optional("has_body", Item::flag)?.map(Condition::HasBody));
        match (optional_source(&table)?, table.get("equals"), table.get("present")) {
            (None, None, None) => {}
            (Some(source), Some(value), None) => {
                all.push(Condition::Equals(source, value.text()?.to_owned()))
            }
            (Some(source), None, present) => {
                all.push(Condition::Present(source, present.map_or(Ok(true), |item| item.flag())?));
            }
            _ => return Err(table.error(
                "`equals` or `present`, not both, goes with `header`, `query`, `form` or `json`",
            )),
        }
    }
    if all.is_empty() { Err(item.error("`when` has no condition")) } else { Ok(all) }
}
