//! Reads members of a JSON body as the text that was sent.

use std::borrow::Cow;
use std::fmt;

use serde::de::{Deserializer as _, Error as _, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Deserializer;
use serde_json::value::RawValue;

use super::limits::{JSON_DEPTH, PARAMETERS};
use crate::text::quoted;
use crate::{Reason, Refusal};

/// Member names and array indexes, written with dots between them.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Path(Vec<String>);

impl Path {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let steps: Vec<String> = text.split('.').map(str::to_owned).collect();
        if steps.iter().any(|step| step.is_empty() || step.contains(['[', '$']))
            || steps.len() > JSON_DEPTH
        {
            return Err(format!("{} is not a JSON path like `data.items.0.id`", quoted(text)));
        }
        Ok(Self(steps))
    }

    /// The member's name, if this is a member of the object at `parent`, or of the outermost one.
    pub(crate) fn name_within(&self, parent: Option<&Self>) -> Option<&str> {
        let (name, above) = self.0.split_last()?;
        (above == parent.map_or(&[][..], |parent| &parent.0)).then_some(name)
    }

    /// The path of a member of the object at `parent`, or of the outermost one.
    pub(crate) fn member(parent: Option<&Self>, name: &str) -> Self {
        let steps = parent.into_iter().flat_map(|parent| parent.0.iter().cloned());
        Self(steps.chain([name.to_owned()]).collect())
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.join("."))
    }
}

fn malformed(cause: impl fmt::Display) -> Refusal {
    Reason::MalformedRequest.because(format!("The JSON cannot be read: {cause}."))
}

#[derive(serde::Deserialize)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

/// The members of an object, or the elements of an array with empty names.
type Children<'a> = Vec<(Cow<'a, str>, &'a str)>;

/// Keeps at most this many of an array's elements.
struct Collect(usize);

impl<'a> Visitor<'a> for Collect {
    type Value = Children<'a>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object or an array")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut members = Vec::new();
        while let Some((Name(name), value)) = map.next_entry::<Name<'a>, &RawValue>()? {
            if members.len() == PARAMETERS {
                return Err(A::Error::custom(format!("an object has over {PARAMETERS} members")));
            }
            members.push((name, value.get()));
        }
        // A repeated name is refused. Parsers disagree on which copy counts, so the handler might
        // read the one that was not signed.
        let mut names: Vec<&str> = members.iter().map(|(name, _)| &**name).collect();
        names.sort_unstable();
        match names.windows(2).find(|pair| pair[0] == pair[1]) {
            Some(pair) => {
                Err(A::Error::custom(format!("the member {} is repeated", quoted(pair[0]))))
            }
            None => Ok(members),
        }
    }

    fn visit_seq<A: SeqAccess<'a>>(self, mut seq: A) -> Result<Self::Value, A::Error> {
        let mut elements = Vec::new();
        while let Some(value) = seq.next_element::<&RawValue>()? {
            if elements.len() < self.0 {
                elements.push((Cow::Borrowed(""), value.get()));
            }
        }
        Ok(elements)
    }
}

/// The members or elements of `json`, or `None` if it does not open with `bracket`.
fn children(json: &[u8], bracket: u8, max: usize) -> Result<Option<Children<'_>>, Refusal> {
    if json.trim_ascii_start().first() != Some(&bracket) {
        return Ok(None);
    }
    let mut parser = Deserializer::from_slice(json);
    let children = parser.deserialize_any(Collect(max)).map_err(malformed)?;
    parser.end().map_err(malformed)?;
    Ok(Some(children))
}

/// An object's members in the order sent. A repeated name is refused.
pub(crate) fn members(json: &[u8]) -> Result<Children<'_>, Refusal> {
    children(json, b'{', 0)?.ok_or_else(|| malformed("an object is expected"))
}

/// The first `max` elements of an array.
pub(crate) fn elements(json: &[u8], max: usize) -> Result<Option<Vec<&str>>, Refusal> {
    Ok(children(json, b'[', max)?.map(|all| all.into_iter().map(|(_, value)| value).collect()))
}

fn child<'a>(json: &'a [u8], step: &str) -> Result<Option<&'a str>, Refusal> {
    if let Some(members) = children(json, b'{', 0)? {
        return Ok(members.into_iter().find(|(name, _)| name == step).map(|(_, value)| value));
    }
    let Ok(index) = step.parse::<usize>() else { return Ok(None) };
    Ok(elements(json, index.saturating_add(1))?.and_then(|all| all.get(index).copied()))
}

/// The raw text at `path`.
pub(crate) fn get<'a>(mut json: &'a [u8], path: &Path) -> Result<Option<&'a str>, Refusal> {
    let mut found = None;
    for step in &path.0 {
        found = child(json, step)?;
        json = found.unwrap_or_default().as_bytes();
    }
    Ok(found)
}

/// A string without its quotes and escapes, any other value as written, and nothing for `null`.
pub(crate) fn text(raw: &str) -> Result<Option<Cow<'_, str>>, Refusal> {
    match raw.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        Some(plain) if !plain.contains('\\') => Ok(Some(plain.into())),
        Some(_) => {
            serde_json::from_str::<String>(raw).map(|text| Some(text.into())).map_err(malformed)
        }
        None => Ok((raw != "null").then_some(raw.into())),
    }
}

/// Stops at the first member of this name.
struct Seek<'s, 'a>(&'s str, &'s mut Option<&'a str>);

impl<'a> Visitor<'a> for Seek<'_, 'a> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<(), A::Error> {
        while let Some(Name(name)) = map.next_key()? {
            if name == self.0 {
                *self.1 = Some(map.next_value::<&RawValue>()?.get());
                break;
            }
            map.next_value::<IgnoredAny>()?;
        }
        Ok(())
    }
}

fn seek<'a>(json: &'a [u8], step: &str) -> Option<&'a str> {
    if !json.trim_ascii_start().starts_with(b"{") {
        return child(json, step).ok().flatten();
    }
    // If the name cannot be in a large body, a search shows that far sooner than parsing would.
    let quoted = || format!("\"{step}\"");
    if json.len() > 2048
        && memchr::memmem::find(json, quoted().as_bytes()).is_none()
        && memchr::memchr(b'\\', json).is_none()
    {
        return None;
    }
    let mut value = None;
    // The parser reports an error when the visitor stops early, which is what we want it to do.
    let _ = Deserializer::from_slice(json).deserialize_map(Seek(step, &mut value));
    value
}

/// Calls `found` with each raw value at `path`, where `*` is every element of an array, and says
/// whether all were there. It stops at the first member of a name and does not notice a repeated
/// one, so it is for verified bodies only.
pub(crate) fn visit<'a>(
    json: &'a [u8],
    path: &Path,
    found: &mut dyn FnMut(&'a str) -> bool,
) -> bool {
    fn walk<'a>(json: &'a [u8], steps: &[String], found: &mut dyn FnMut(&'a str) -> bool) -> bool {
        let Some((step, rest)) = steps.split_first() else { return false };
        let mut next = |raw: &'a str| match rest {
            [] => found(raw),
            _ => walk(raw.as_bytes(), rest, found),
        };
        if step == "*" {
            let all = elements(json, usize::MAX).ok().flatten().unwrap_or_default();
            return !all.is_empty() && all.into_iter().all(next);
        }
        seek(json, step).is_some_and(&mut next)
    }
    walk(json, &path.0, found)
}

/// Compact JSON with the members of every object sorted. Values keep their spelling.
pub(crate) fn sorted(json: &[u8]) -> Result<Vec<u8>, Refusal> {
    fn write(json: &[u8], depth: usize, out: &mut Vec<u8>) -> Result<(), Refusal> {
        let (open, close) = match json.first() {
            Some(b'{') => (b'{', b'}'),
            Some(b'[') => (b'[', b']'),
            _ if depth == 0 => return Err(malformed("an object or an array is expected")),
            _ => {
                out.extend(json);
                return Ok(());
            }
        };
        if depth == JSON_DEPTH {
            return Err(malformed(format!("it is nested over {JSON_DEPTH} deep")));
        }
        let mut all = children(json, open, usize::MAX)?.unwrap_or_default();
        all.sort_by(|a, b| a.0.cmp(&b.0));
        out.push(open);
        for (index, (name, value)) in all.into_iter().enumerate() {
            out.extend((index > 0).then_some(b','));
            if open == b'{' {
                out.extend(string(&name).bytes().chain([b':']));
            }
            write(value.as_bytes(), depth + 1, out)?;
        }
        out.push(close);
        Ok(())
    }
    let mut out = Vec::with_capacity(json.len());
    write(json.trim_ascii(), 0, &mut out).map(|()| out)
}

/// `text` as a JSON string.
pub(crate) fn string(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// Where `part`, which must be a slice of `whole`, begins.
pub(crate) fn offset(whole: &[u8], part: &[u8]) -> usize {
    part.as_ptr().addr() - whole.as_ptr().addr()
}

/// Sets the value at `path`, adding members as needed, and leaves every other byte as it is.
pub(crate) fn set(json: &[u8], path: &Path, raw: &str) -> Result<Vec<u8>, Refusal> {
    fn walk(json: &[u8], steps: &[String], raw: &str) -> Result<Vec<u8>, Refusal> {
        let Some((step, rest)) = steps.split_first() else { return Ok(raw.into()) };
        let json = if json.is_empty() { b"{}" } else { json };
        if let Some(old) = child(json, step)? {
            let at = offset(json, old.as_bytes());
            return Ok(
                [&json[..at], &walk(old.as_bytes(), rest, raw)?, &json[at + old.len()..]].concat()
            );
        }
        let comma = if members(json)?.is_empty() { "" } else { "," };
        let (open, close) = json.split_at(json.trim_ascii_end().len() - 1);
        let name = format!("{comma}{}:", string(step));
        Ok([open, name.as_bytes(), &walk(b"", rest, raw)?, close].concat())
    }
    walk(json, &path.0, raw)
}
