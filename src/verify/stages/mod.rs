//! The stages that need no store, and the checks that they are made of.

pub(super) mod authenticate;
pub(super) mod authorize;
pub(super) mod cost;
pub(super) mod credentials;
pub(super) mod find_key;
pub(super) mod handshake;
pub(super) mod inspect;
mod public_key;
pub(super) mod signature;
mod signed_url;
pub(super) mod window;
