//! Hands the parsed TOML to serde.
//!
//! The `toml` crate's own deserializer quotes the offending value, which may be a misplaced secret,
//! and stops at the first error. It also refuses what released files may have: a lone value for a
//! list, `"true"` in quotes, and a name in another case.

use std::vec;

use serde::de::value::{BorrowedStrDeserializer, MapAccessDeserializer};
use serde::de::{DeserializeSeed, Deserializer, IntoDeserializer, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, forward_to_deserialize_any};
use serde_spanned::de::{SpannedDeserializer, is_spanned};
use toml::Spanned;
use toml::de::DeValue;

use super::document::Node;
use super::error::{self, Errors};
use super::serde_error::{SerdeError, Surroundings};

type Result<T> = std::result::Result<T, SerdeError>;

/// Deserializes the root table. Errors inside a [`Part`] go to `errors`, and others are returned.
pub fn deserialize<'a, T: Deserialize<'a>>(root: Node<'a>, errors: &'a Errors) -> error::Result<T> {
    let surroundings = Surroundings::default();
    T::deserialize(NodeDeserializer { node: root, surroundings, errors, is_shorthand: false })
        .map_err(|error| error.at(root, surroundings))
}

/// A part of the file in which an error does not stop the other parts from being read.
#[derive(Default)]
pub enum Part<T> {
    #[default]
    Absent,
    /// The part has an error, which has been recorded.
    Invalid,
    Valid(Spanned<T>),
}

impl<T> Part<T> {
    pub fn is_absent(&self) -> bool {
        matches!(self, Self::Absent)
    }

    pub fn spanned(&self) -> Option<&Spanned<T>> {
        match self {
            Self::Valid(value) => Some(value),
            Self::Absent | Self::Invalid => None,
        }
    }

    pub fn get(&self) -> Option<&T> {
        self.spanned().map(Spanned::get_ref)
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Part<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(rename = "RecordErrors")]
        struct RecordErrors<T>(Spanned<T>);

        Ok(RecordErrors::deserialize(deserializer).map_or(Self::Invalid, |it| Self::Valid(it.0)))
    }
}

/// A table that may also be written as just the value of its first field: `upstream = "URL"` is
/// short for `upstream = { url = "URL" }`.
#[derive(Clone, Copy, Deserialize, PartialEq)]
#[serde(rename = "Shorthand")]
pub struct Shorthand<T>(pub T);

/// A string, or the text of a boolean, integer or date.
#[derive(Clone, Deserialize, PartialEq)]
#[serde(rename = "Scalar")]
pub struct Scalar(pub String);

#[derive(Clone, Copy)]
struct NodeDeserializer<'a> {
    node: Node<'a>,
    surroundings: Surroundings<'a>,
    errors: &'a Errors,
    /// Whether the node may stand for a table's first field. See [`Shorthand`].
    is_shorthand: bool,
}

impl<'a> NodeDeserializer<'a> {
    fn locate(self, error: SerdeError) -> SerdeError {
        SerdeError::Located(error.at(self.node, self.surroundings))
    }

    fn text(self) -> Result<&'a str> {
        self.node.value.get_ref().as_str().ok_or_else(|| expected("text in quotes"))
    }

    fn scalar(self) -> Result<String> {
        match self.node.value.get_ref() {
            DeValue::Boolean(flag) => Ok(flag.to_string()),
            DeValue::Integer(it) if let Ok(it) = u64::from_str_radix(it.as_str(), it.radix()) => {
                Ok(it.to_string())
            }
            DeValue::Integer(number) => Ok(number.to_string()),
            DeValue::Datetime(time) => Ok(time.to_string()),
            _ => self.text().map(str::to_owned),
        }
    }

    fn fields(self) -> Children<'a> {
        let surroundings = Surroundings { table: self.node.name, ..self.surroundings };
        let child = |node: Node<'a>| (node.name, Self { node, surroundings, ..self.in_full() });
        Children::new(self.node.fields().into_iter().map(child))
    }

    fn in_full(self) -> Self {
        Self { is_shorthand: false, ..self }
    }
}

fn expected(what: &str) -> SerdeError {
    SerdeError::Expected(what.to_owned())
}

impl<'a> Deserializer<'a> for NodeDeserializer<'a> {
    type Error = SerdeError;

    fn deserialize_any<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        match self.node.value.get_ref() {
            DeValue::String(text) => visitor.visit_borrowed_str(text),
            DeValue::Boolean(flag) => visitor.visit_bool(*flag),
            DeValue::Integer(it) if let Ok(it) = u64::from_str_radix(it.as_str(), it.radix()) => {
                visitor.visit_u64(it)
            }
            DeValue::Array(_) => self.deserialize_seq(visitor),
            DeValue::Table(_) => self.deserialize_map(visitor),
            // No field takes a negative number or a float, and dates are read as a `Scalar`.
            _ => Err(serde::de::Error::invalid_type(serde::de::Unexpected::Unit, &visitor)),
        }
    }

    fn deserialize_bool<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        let flag = self.scalar().ok().and_then(|it| it.trim().to_ascii_lowercase().parse().ok());
        visitor.visit_bool(flag.ok_or_else(|| expected("true or false"))?)
    }

    fn deserialize_str<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_borrowed_str(self.text()?)
    }

    fn deserialize_string<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        self.deserialize_str(visitor)
    }

    fn deserialize_enum<V: Visitor<'a>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        // This one is a word or a list. Any other text counts as the list, so that it is not quoted.
        if let ("WordOrList", [words @ .., list]) = (name, variants)
            && !self
                .text()
                .is_ok_and(|text| words.iter().any(|it| it.eq_ignore_ascii_case(text.trim())))
        {
            if self.node.elements().iter().any(|it| it.value.get_ref().is_str()) {
                let words: Vec<_> =
                    words.iter().map(|it| format!("{:?}", it.to_lowercase())).collect();
                return Err(expected(&format!(
                    "a table, a list of tables, or by itself {}",
                    words.join(" or ")
                )));
            }
            return visitor.visit_enum(MapAccessDeserializer::new(Children::new([(*list, self)])));
        }
        let text = self.text()?;
        let variant = variants.iter().find(|it| it.eq_ignore_ascii_case(text.trim()));
        visitor.visit_enum(variant.unwrap_or(&text).into_deserializer())
    }

    fn deserialize_option<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_some(self)
    }

    fn deserialize_seq<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        // A shorthand is always one value, even if the field that it stands for is a list.
        let nodes = if self.is_shorthand { vec![self.node] } else { self.node.elements() };
        let child = |node: Node<'a>| (node.name, Self { node, ..self.in_full() });
        visitor.visit_seq(Children::new(nodes.into_iter().map(child)))
    }

    fn deserialize_map<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        match self.node.value.get_ref().is_table() {
            true => visitor.visit_map(self.fields()),
            false => Err(expected("a table")),
        }
    }

    fn deserialize_struct<V: Visitor<'a>>(
        mut self,
        name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        if is_spanned(name) {
            return visitor.visit_map(SpannedDeserializer::new(self, self.node.value.span()));
        }
        // The first struct to be read is the root.
        if self.surroundings.top_level.is_empty() {
            self.surroundings.top_level = fields;
        }
        match fields.first() {
            Some(first) if self.is_shorthand && !self.node.value.get_ref().is_table() => {
                visitor.visit_map(Children::new([(*first, self)]))
            }
            _ => self.deserialize_map(visitor),
        }
    }

    /// serde tells a deserializer only the name of a type, so this file's wrappers go by name.
    /// Each fixes its name with `rename`, so that renaming the type cannot drop its errors.
    fn deserialize_newtype_struct<V: Visitor<'a>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value> {
        match name {
            "RecordErrors" => visitor.visit_newtype_struct(self).map_err(|error| {
                let error = error.at(self.node, self.surroundings);
                self.errors.push(error.clone());
                SerdeError::Located(error)
            }),
            "Shorthand" => visitor.visit_newtype_struct(Self { is_shorthand: true, ..self }),
            "Scalar" => visitor.visit_newtype_struct(self.scalar()?.into_deserializer()),
            _ => visitor.visit_newtype_struct(self),
        }
    }

    fn deserialize_ignored_any<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_unit()
    }

    forward_to_deserialize_any! {
        <W: Visitor<'a>>
        i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char bytes byte_buf
        unit unit_struct tuple tuple_struct identifier
    }
}

impl<'a> IntoDeserializer<'a, SerdeError> for NodeDeserializer<'a> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

/// The fields of a table or the elements of an array, each with its name. An error gets the
/// position of the child in which it occurs.
struct Children<'a>(vec::IntoIter<(&'a str, NodeDeserializer<'a>)>);

impl<'a> Children<'a> {
    fn new(children: impl IntoIterator<Item = (&'a str, NodeDeserializer<'a>)>) -> Self {
        Self(Vec::from_iter(children).into_iter())
    }
}

impl<'a> SeqAccess<'a> for Children<'a> {
    type Error = SerdeError;

    fn next_element_seed<S: DeserializeSeed<'a>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        let Some((_, child)) = self.0.next() else { return Ok(None) };
        seed.deserialize(child).map(Some).map_err(|error| child.locate(error))
    }
}

impl<'a> MapAccess<'a> for Children<'a> {
    type Error = SerdeError;

    fn next_key_seed<S: DeserializeSeed<'a>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        let Some((name, child)) = self.0.as_slice().first() else { return Ok(None) };
        let key = seed.deserialize(BorrowedStrDeserializer::new(name));
        key.map(Some).map_err(|error| child.locate(error))
    }

    fn next_value_seed<S: DeserializeSeed<'a>>(&mut self, seed: S) -> Result<S::Value> {
        self.next_element_seed(seed)?.ok_or_else(|| expected("a table"))
    }
}
