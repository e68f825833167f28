//! Loads the gateway file.
//!
//! Loading has two steps. serde first reads the file into the structs in `format`, which checks
//! each value on its own. `load` then checks the values against each other, reads the secrets, and
//! builds the store, the upstreams and the routes.

mod cache;
mod deserializer;
mod document;
mod error;
mod format;
mod keys;
mod layer;
mod load;
mod paths;
mod pem_file;
mod process;
mod route;
mod serde_error;
mod shared;
mod store;
mod upstream;
mod values;

pub use self::load::Config;
pub use self::process::ProcessSettings;
