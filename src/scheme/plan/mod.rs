//! The engine that runs a compiled TOML definition.

mod challenge;
mod compiled;
mod condition;
mod cost;
mod decoding;
mod derived_key;
mod engine;
mod filter;
mod guard;
mod handshake;
mod key_url;
mod pairs;
mod place;
mod publication;
mod putting;
mod reading;
mod rule;
mod signing;
mod source;
mod template;
mod token;
mod token_field;
mod writer;

pub(super) use self::challenge::Challenge;
pub(super) use self::compiled::{
    BodyDigest, ClientWindow, ClosedBody, Constant, Fields, Nonce, Plan, SentAlgorithm,
    TimestampField,
};
pub(super) use self::condition::Condition;
pub(super) use self::cost::{case_reads_body, message_parses_body};
pub(super) use self::decoding::{Codec, Decoding};
pub(super) use self::derived_key::{DerivedKey, Step};
pub(super) use self::filter::{Filter, date};
pub(crate) use self::handshake::Handshake;
pub(super) use self::key_url::KeyUrlField;
pub(crate) use self::place::Place;
pub(crate) use self::publication::{Answer, Publication, Sealed, SignWith};
pub(super) use self::rule::{Rule, RuleKind};
pub(super) use self::source::{Pick, Source};
pub(super) use self::template::{Atom, Case, Decode, Guard, Node, Origin, Pairs, Sort, Value};
pub(super) use self::token::Segment;
pub(super) use self::token_field::TokenField;
