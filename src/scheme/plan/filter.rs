//! What a template can do to a value before it is signed.

use std::borrow::Cow;

use crate::Refusal;
use crate::crypto::{Encoding, Hash};
use crate::request::{json, urlencoded};
use crate::scheme::MessageInput;
use crate::text::replace;

#[derive(Clone, PartialEq)]
pub(crate) enum Filter {
    Lower,
    Upper,
    /// Undoes every `%XX`, or only the escapes of the characters listed.
    Decode(Option<String>),
    FormDecode,
    /// Escapes all but letters, digits and the characters listed.
    Encode(String),
    Text(Encoding),
    Hash(Hash),
    /// An HMAC whose key is the secret. With a label, the key is the label's HMAC under the secret.
    Hmac(Hash, Option<String>),
    Strip(String),
    Default(String),
    Replace(String, String),
    /// One of the fields between these separators, counted from zero.
    Field(String, usize),
    /// In decimal. Anyone can make other bytes with the same checksum, so it covers nothing.
    Crc32,
    /// The timestamp in UTC, in this `strftime` format.
    Date(String),
    SortedJson,
    /// It leaves out the member with this name.
    CompactJson(Option<String>),
    JsonString,
}

impl Filter {
    pub(crate) fn apply<'a>(
        &self,
        value: &'a [u8],
        input: &MessageInput<'_>,
    ) -> Result<Cow<'a, [u8]>, Refusal> {
        let secret = input.secret;
        Ok(match self {
            Self::Lower => value.to_ascii_lowercase().into(),
            Self::Upper => value.to_ascii_uppercase().into(),
            Self::Decode(None) => urlencoded::decode(value),
            Self::Decode(Some(only)) => {
                let mut is_listed = [false; 256];
                only.bytes().for_each(|byte| is_listed[usize::from(byte)] = true);
                urlencoded::decode_if(value, |byte| is_listed[usize::from(byte)])
            }
            Self::FormDecode => urlencoded::form_decode(value),
            Self::Encode(keep) => urlencoded::encode(value, keep).into_bytes().into(),
            Self::Text(encoding) => encoding.encode(value).into_bytes().into(),
            Self::Hash(hash) => hash.of(value).bytes().to_vec().into(),
            Self::Hmac(hash, None) => hash.keyed(secret).over(value).bytes().to_vec().into(),
            Self::Hmac(hash, Some(label)) => {
                let key = hash.keyed(secret).over(label.as_bytes());
                hash.keyed(key.bytes()).over(value).bytes().to_vec().into()
            }
            Self::Strip(start) => value.strip_prefix(start.as_bytes()).unwrap_or(value).into(),
            Self::Default(text) if value.is_empty() => text.as_bytes().to_vec().into(),
            Self::Default(_) => value.into(),
            Self::Replace(old, new) => replace(value, old.as_bytes(), new.as_bytes()),
            Self::Field(separator, index) => {
                let field =
                    str::from_utf8(value).unwrap_or_default().split(&**separator).nth(*index);
                field.unwrap_or_default().as_bytes().into()
            }
            Self::Crc32 => {
                let mut checksum = flate2::Crc::new();
                checksum.update(value);
                checksum.sum().to_string().into_bytes().into()
            }
            Self::CompactJson(without) => {
                input.view.json.compact(value, without.as_deref())?.into()
            }
            Self::Date(format) => {
                let millis = input.credentials.timestamp.as_ref().map(|sent| sent.millis);
                millis.and_then(|it| date(it, format)).unwrap_or_default().into_bytes().into()
            }
            Self::SortedJson => input.view.json.sorted(value)?.into(),
            Self::JsonString => {
                // Replacing bytes that are not text would make them all sign alike.
                json::string(str::from_utf8(value).map_err(json::malformed)?).into_bytes().into()
            }
        })
    }

    /// Whether the result has a fixed alphabet or length, so that a sender cannot put a separator in it.
    pub(crate) fn rules_out_separators(&self) -> bool {
        matches!(
            self,
            Self::Encode(_) | Self::Text(_) | Self::Hash(_) | Self::Hmac(..) | Self::Crc32
        )
    }
}

/// It is `None` if the format is not valid, or the time is past the year 9999.
pub(crate) fn date(millis: i64, format: &str) -> Option<String> {
    jiff::fmt::strtime::format(format, jiff::Timestamp::from_millisecond(millis).ok()?).ok()
}
