//! A JSON object whose values are kept as text, because serde's own buffering would turn numbers
//! into `f64`.

use std::collections::BTreeMap;

use serde::de::{Deserialize, DeserializeOwned, Deserializer, Error};
use serde_json::value::RawValue;

use super::Amount;
use crate::request::json;

pub(super) struct Members(BTreeMap<String, String>);

impl Members {
    /// Returns `None` if the member is absent, null or of another type.
    pub(super) fn get<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        serde_json::from_str(self.0.get(name)?).ok()
    }

    pub(super) fn required<E: Error>(&self, name: &str) -> Result<String, E> {
        let text = self.get(name).filter(|text: &String| !text.is_empty());
        text.ok_or_else(|| E::custom(format_args!("`{name}` must be a string that is not empty")))
    }

    pub(super) fn integer(&self, name: &str) -> Option<u64> {
        self.get(name).or_else(|| self.get::<String>(name)?.parse().ok())
    }

    pub(super) fn list(&self, name: &str) -> Vec<String> {
        self.get(name).or_else(|| Some(vec![self.get(name)?])).unwrap_or_default()
    }

    /// Unlike the other getters, this fails for an unreadable value. Otherwise an unreadable fee
    /// would look like no fee.
    pub(super) fn amount<E: Error>(&self, name: &str) -> Result<Option<Amount>, E> {
        let Some(raw) = self.0.get(name).filter(|raw| *raw != "null") else {
            return Ok(None);
        };
        match Amount::parse(self.get::<String>(name).as_deref().unwrap_or(raw)) {
            None => Err(E::custom(format_args!("`{name}` is not a decimal number"))),
            amount => Ok(amount),
        }
    }
}

impl<'de> Deserialize<'de> for Members {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let object = Box::<RawValue>::deserialize(deserializer)?;
        let members = json::members(object.get().as_bytes());
        let members = members.map_err(|refusal| D::Error::custom(refusal.detail()))?.into_iter();
        Ok(Self(members.map(|(name, raw)| (name, String::from_utf8_lossy(raw).into())).collect()))
    }
}
