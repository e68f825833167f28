//! What a signature covers, and the opt-ins for what it does not.

use std::fmt;
use std::ops::{BitAnd, BitOr, BitOrAssign};
use std::str::FromStr;

use crate::{ConfigError, text};

/// A set of the parts of a request.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Components(u16);

impl Components {
    pub(crate) const NONE: Self = Self(0);
    pub(crate) const METHOD: Self = Self(1);
    pub(crate) const HOST: Self = Self(1 << 1);
    pub(crate) const PATH: Self = Self(1 << 2);
    pub(crate) const QUERY: Self = Self(1 << 3);
    pub(crate) const BODY: Self = Self(1 << 4);
    pub(crate) const KEY_ID: Self = Self(1 << 5);
    pub(crate) const TIMESTAMP: Self = Self(1 << 6);
    pub(crate) const NONCE: Self = Self(1 << 7);
    pub(crate) const WINDOW: Self = Self(1 << 8);
    pub(crate) const DIGEST: Self = Self(1 << 9);
    pub(crate) const PROTOCOL: Self = Self(1 << 10);
    pub(crate) const SECRET: Self = Self(1 << 11);
    pub(crate) const PASSPHRASE: Self = Self(1 << 12);
    pub(crate) const ALL: Self = Self(u16::MAX);

    pub(crate) const NAMES: &[(&str, Self)] = &[
        ("method", Self::METHOD),
        ("host", Self::HOST),
        ("path", Self::PATH),
        ("query", Self::QUERY),
        ("body", Self::BODY),
        ("key_id", Self::KEY_ID),
        ("timestamp", Self::TIMESTAMP),
        ("nonce", Self::NONCE),
        ("client_window", Self::WINDOW),
    ];

    pub(crate) fn has(self, all: Self) -> bool {
        self.0 & all.0 == all.0
    }

    pub(crate) fn has_any(self, any: Self) -> bool {
        self.0 & any.0 != 0
    }

    pub(crate) fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub(crate) fn when(self, condition: bool) -> Self {
        if condition { self } else { Self::NONE }
    }

    pub(crate) fn names(self) -> Vec<&'static str> {
        Self::NAMES.iter().filter(|(_, part)| self.has(*part)).map(|(name, _)| *name).collect()
    }
}

impl BitOr for Components {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for Components {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl BitAnd for Components {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

/// An opt-in that accepts something that is refused by default. It parses from its name.
///
/// ```
/// use waxseal::{Allow, Secret, VerifyLayer, schemes};
///
/// // Aevo does not sign the query, so by default a request that has one is refused.
/// let layer = VerifyLayer::builder(schemes::aevo())
///     .keys(Secret::new("an-example-secret")?)
///     .allow(Allow::UnsignedQuery)
///     .build()?;
/// # Ok::<(), waxseal::ConfigError>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Allow {
    /// `unsigned-query`: a query that the signature does not cover. Anyone can change it.
    UnsignedQuery,
    /// `unsigned-body`: a body that the signature does not cover. Anyone can change it.
    UnsignedBody,
    /// `unsigned-target`: a signature whose sender chose not to cover the method and path.
    UnsignedTarget,
    /// `repeated-reads`: the same signed `GET` or `HEAD` more than once, if it has no nonce.
    RepeatedReads,
    /// `any-receiver`: a delivery that may be meant for another of the sender's customers, where
    /// one key signs for them all. The handler must check that the event is its own.
    AnyReceiver,
}

impl Allow {
    pub(crate) const NAMES: &[(&str, Self)] = &[
        ("unsigned-query", Self::UnsignedQuery),
        ("unsigned-body", Self::UnsignedBody),
        ("unsigned-target", Self::UnsignedTarget),
        ("repeated-reads", Self::RepeatedReads),
        ("any-receiver", Self::AnyReceiver),
    ];

    /// The parts that need no signature under this opt-in.
    pub(crate) fn excuses(self) -> Components {
        match self {
            Self::UnsignedQuery => Components::QUERY,
            Self::UnsignedBody => Components::BODY,
            Self::UnsignedTarget => Components::METHOD | Components::PATH,
            Self::RepeatedReads | Self::AnyReceiver => Components::NONE,
        }
    }
}

impl FromStr for Allow {
    type Err = ConfigError;

    fn from_str(name: &str) -> Result<Self, ConfigError> {
        text::choose("opt-in", name, Self::NAMES)
            .map_err(|message| ConfigError::invalid("allow", message))
    }
}

impl fmt::Display for Allow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(text::name_of(self, Self::NAMES))
    }
}
