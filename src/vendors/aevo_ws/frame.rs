//! Parses one frame. It uses nothing else of this crate, so that a fuzz target can compile it alone.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::de::{Deserialize, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;
use zeroize::Zeroizing;

pub(crate) const AUTH: &str = "auth";
const OP_BYTES: usize = 256;

/// It may hold a secret, so it has no `Debug`.
pub(crate) struct Frame<'a> {
    pub(crate) id: Option<i64>,
    pub(crate) op: String,
    /// The signed text, as sent. Credentials in the `data` of `auth` are not part of it.
    pub(crate) data: &'a str,
    pub(crate) proof: Option<Proof>,
}

pub(crate) enum Proof {
    Signature { key: String, timestamp: String, signature: String },
    Secret { key: String, secret: Zeroizing<String> },
}

/// A frame that is refused, with as much of it as could be read.
#[derive(Debug)]
pub(crate) struct Unreadable {
    pub(crate) id: Option<i64>,
    pub(crate) is_auth: bool,
    pub(crate) fault: Fault,
}

/// What is wrong with a frame. Each has a sentence for the client, which quotes no value.
#[derive(Debug)]
pub(crate) enum Fault {
    Frame(String),
    Credentials(String),
    MissingCredential(String),
}

struct Object<'a>(BTreeMap<String, &'a RawValue>);

impl<'a> Object<'a> {
    fn parse(text: &'a str) -> Result<Self, String> {
        // serde's own message would quote whatever stands in the object's place.
        match text.trim_ascii_start().starts_with('{') {
            true => serde_json::from_str(text).map(Self).map_err(|cause| cause.to_string()),
            false => Err("it is not a JSON object".into()),
        }
    }

    fn raw(&self, name: &str) -> Option<&'a str> {
        self.0.get(name).map(|value| value.get())
    }

    fn non_null(&self, name: &str) -> Option<&'a str> {
        self.raw(name).filter(|raw| *raw != "null")
    }

    fn credential(&self, name: &str) -> Result<String, Fault> {
        let text = match self.non_null(name) {
            None => String::new(),
            // Its digits are kept as they are: nanoseconds do not survive a float.
            Some(raw) if name == "timestamp" && !raw.starts_with('"') => raw.to_owned(),
            Some(raw) => serde_json::from_str(raw)
                .map_err(|_| Fault::Credentials(format!("The `{name}` must be a string.")))?,
        };
        match text.is_empty() {
            true => Err(Fault::MissingCredential(format!("The credentials lack `{name}`."))),
            false => Ok(text),
        }
    }
}

pub(crate) fn parse(text: &str) -> Result<Frame<'_>, Unreadable> {
    let malformed = |cause: String| Fault::Frame(format!("The frame cannot be read: {cause}."));
    let object = Object::parse(text).map_err(|cause| Unreadable {
        id: None,
        // It may have been meant as an `auth`.
        is_auth: true,
        fault: malformed(cause),
    })?;
    let id = object.non_null("id").map(str::parse).transpose();
    let op: String =
        object.raw("op").and_then(|raw| serde_json::from_str(raw).ok()).unwrap_or_default();
    let is_auth = op == AUTH;
    let refuse = |fault| Unreadable { id: id.clone().unwrap_or_default(), is_auth, fault };

    serde_json::from_str::<NoRepeats>(text)
        .map_err(|cause| refuse(malformed(cause.to_string())))?;
    let Ok(id) = id.clone() else {
        return Err(refuse(Fault::Frame("The `id` must be a signed 64-bit integer.".into())));
    };
    // A comma would let text move between `op` and `data` under one signature.
    if !(1..=OP_BYTES).contains(&op.len()) || op.contains(',') {
        let rule = format!("The `op` must be a string of 1 to {OP_BYTES} bytes, with no comma.");
        return Err(refuse(Fault::Frame(rule)));
    }
    let (credentials, data) = match (object.non_null(AUTH), object.raw("data")) {
        (None, data) if is_auth => (Some(data.unwrap_or("{}")), None),
        separate => separate,
    };
    let proof = credentials.map(|raw| proof(raw, is_auth)).transpose().map_err(refuse)?;
    Ok(Frame { id, op, data: data.unwrap_or_default(), proof })
}

fn proof(raw: &str, takes_secret: bool) -> Result<Proof, Fault> {
    let malformed = |detail: &str| Fault::Credentials(detail.into());
    let object = Object::parse(raw).map_err(|_| malformed("The credentials must be an object."))?;
    let key = object.credential("key")?;
    // A frame with both is checked by its signature, and never falls back to the secret.
    if object.non_null("signature").is_none() && object.non_null("secret").is_some() {
        return match takes_secret {
            true => Ok(Proof::Secret { key, secret: object.credential("secret")?.into() }),
            false => Err(malformed("Only the op `auth` takes a secret. Sign the message.")),
        };
    }
    let (signature, timestamp) = (object.credential("signature")?, object.credential("timestamp")?);
    if signature.len() != 64 || !signature.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Err(malformed("The `signature` must be 64 hex digits."));
    }
    Ok(Proof::Signature { key, timestamp, signature })
}

/// Any JSON in which no object repeats a name. Parsers disagree on which copy counts, so the
/// application might read the other one. serde_json limits the depth.
struct NoRepeats;

impl<'de> Deserialize<'de> for NoRepeats {
    fn deserialize<D: Deserializer<'de>>(json: D) -> Result<Self, D::Error> {
        json.deserialize_any(Self)
    }
}

macro_rules! pass_scalars {
    ($($visit:ident($($kind:ty)?)),*) => {
        $(fn $visit<E>(self $(, _: $kind)?) -> Result<Self, E> {
            Ok(self)
        })*
    };
}

impl<'de> Visitor<'de> for NoRepeats {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    pass_scalars! {
        visit_unit(), visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_f64(f64), visit_str(&str)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut elements: A) -> Result<Self, A::Error> {
        while elements.next_element::<Self>()?.is_some() {}
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Self, A::Error> {
        let mut names = BTreeSet::new();
        while let Some((name, Self)) = members.next_entry::<String, Self>()? {
            if let Some(name) = names.replace(name) {
                let start: String = name.chars().take(60).collect();
                return Err(A::Error::custom(format_args!("the member {start:?} is repeated")));
            }
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_mangled_frame_is_refused_or_gives_data_from_its_own_text() {
        let auth = format!(r#"{{"key":"k","timestamp":"17","signature":"{}"}}"#, "ab".repeat(32));
        let whole = format!(r#"{{"op":"order","data":{{"a":[1,"\u00e9",null]}},"auth":{auth}}}"#);
        let (mut random, mut passed) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..20_000 {
            let mut bytes = whole.clone().into_bytes();
            bytes[random.usize(..whole.len())] = *random.choice(br#"{}[]",:\ 0e"#).unwrap();
            let text = String::from_utf8(bytes).unwrap();
            if let Ok(frame) = super::parse(&text) {
                let value: serde_json::Value = serde_json::from_str(&text).unwrap();
                assert!(text.contains(frame.data) && value["op"] == frame.op, "{text}");
                let data = serde_json::from_str(frame.data).ok();
                assert_eq!(data.as_ref(), value.get("data"), "{text}");
                passed += 1;
            }
        }
        assert!(passed > 100);
    }
}
