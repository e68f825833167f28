//! The request as a scheme sees it: its target, host, client address, query, form and JSON.

mod client;
mod connection;
mod draft;
mod forwarded;
#[cfg(any(feature = "console", feature = "postgres", feature = "sqlite"))]
pub(crate) mod head;
pub(crate) mod json;
pub(crate) mod limits;
mod multipart;
mod target;
pub(crate) mod urlencoded;
mod view;

pub(crate) use self::client::ClientResolver;
pub use self::client::parse_range;
pub(crate) use self::connection::original_uri;
#[cfg(any(feature = "console", feature = "postgres", feature = "sqlite"))]
pub(crate) use self::connection::peer;
pub(crate) use self::draft::DraftRequest;
pub use self::forwarded::forwarded_chain;
pub(crate) use self::multipart::Multipart;
pub(crate) use self::target::{PublicUrl, RequestTarget, signed_host};
pub(crate) use self::view::RequestView;
