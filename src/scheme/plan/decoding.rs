//! What is undone before a value is read from its place, and done again when a signer puts it there.

use crate::crypto::Encoding;
use crate::request::urlencoded;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Codec {
    Percent,
    Text(Encoding),
}

impl Codec {
    pub(crate) const NAMES: &[(&str, Self)] = &[
        ("percent", Self::Percent),
        ("base64", Self::Text(Encoding::Base64)),
        ("base64url", Self::Text(Encoding::Base64Url)),
    ];

    /// The error completes a sentence about the text.
    fn decode(self, text: &str) -> Result<String, String> {
        let bytes = match self {
            Self::Percent => Some(urlencoded::decode(text.as_bytes()).into_owned()),
            Self::Text(encoding) => encoding.decode(text.as_bytes()).map(|it| it.into_vec()),
        };
        let name = crate::text::name_of(&self, Self::NAMES);
        let text = bytes.and_then(|bytes| String::from_utf8(bytes).ok());
        text.ok_or_else(|| format!("is not UTF-8 text in the encoding {name}"))
    }

    fn encode(self, text: &str) -> String {
        match self {
            Self::Percent => urlencoded::encode(text.as_bytes(), urlencoded::UNRESERVED),
            Self::Text(encoding) => encoding.encode(text.as_bytes()),
        }
    }
}

/// The steps are taken in the order of the fields. The entry or position is picked after the first.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Decoding {
    pub(crate) whole: Option<Codec>,
    /// One of the pieces of an entry's value: their separator, and its index.
    pub(crate) piece: Option<(String, usize)>,
    pub(crate) value: Option<Codec>,
}

impl Decoding {
    pub(super) fn open(&self, text: &str) -> Result<String, String> {
        self.whole.map_or_else(|| Ok(text.to_owned()), |codec| codec.decode(text))
    }

    pub(super) fn close(&self, text: String) -> String {
        self.whole.map_or(text.clone(), |codec| codec.encode(&text))
    }

    /// The value in what was picked. There is none if it has too few pieces.
    pub(super) fn value_in(&self, picked: &str) -> Result<Option<String>, String> {
        let piece = match &self.piece {
            Some((separator, index)) => picked.split(separator.as_str()).nth(*index),
            None => Some(picked),
        };
        piece
            .map(|it| self.value.map_or_else(|| Ok(it.to_owned()), |codec| codec.decode(it)))
            .transpose()
    }

    /// What to put in the place of `picked`, so that it holds `value`.
    pub(super) fn with_value(&self, picked: &str, value: &str) -> String {
        let value = self.value.map_or_else(|| value.to_owned(), |codec| codec.encode(value));
        let Some((separator, index)) = &self.piece else { return value };
        let mut pieces: Vec<&str> = picked.split(separator.as_str()).collect();
        pieces.resize(pieces.len().max(index + 1), "");
        pieces[*index] = &value;
        pieces.join(separator)
    }
}
