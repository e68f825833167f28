//! Issues API keys, and keeps them in PostgreSQL or SQLite with their secrets encrypted.
//!
//! [`IssuedKeys`] creates, rotates, revokes and lists them, and is a layer's
//! [`keys`](crate::VerifyLayerBuilder::keys). The manual says
//! [how they reach each replica](crate::manual::keys#issued-keys).

mod changes;
mod directory;
mod error;
mod grant;
mod handle;
mod info;
mod last_use;
mod load;
mod master;
mod reencrypt;
mod revision;

pub use self::error::{KeyError, KeyErrorKind};
pub use self::grant::Grant;
pub use self::handle::IssuedKeys;
pub use self::info::{KeyInfo, NewSecret, SecretInfo};
