//! Loads the gateway file.
//!
//! Loading has two steps. In `read`, serde fills the structs in `format`, which checks each value
//! on its own. `load` then checks the values against each other, reads the secrets, and builds the
//! store, the upstreams and the routes.

mod cache;
mod console;
mod cors;
mod database;
mod database_url;
mod deserializer;
mod document;
mod environment;
mod error;
mod format;
mod globals;
mod inbox;
mod issued;
mod key_entries;
mod keys;
mod layer;
mod load;
mod origin;
mod paths;
mod process;
mod published;
mod read;
mod route;
mod secret_files;
mod serde_error;
mod steering;
mod store;
mod store_access;
mod tls;
mod upstream;
mod values;
mod variables;
mod warnings;

pub use self::cache::{Fingerprint, Inputs};
pub use self::console::CONSOLE;
pub use self::database::Database;
pub use self::issued::KeyAccess;
pub use self::load::Config;
pub use self::origin::Address;
pub use self::process::ProcessSettings;
pub use self::secret_files::Stamp;
pub use self::store::Store;
pub use self::store_access::{StoreAccess, database};
pub use self::values::parse_duration;
