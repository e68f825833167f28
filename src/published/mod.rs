//! Public keys that their sender publishes: fetching them, and keeping them.

mod address;
mod answer;
mod cache;
mod client;
mod handle;
mod request;

#[cfg(feature = "cli")]
pub use self::client::exchange;
pub use self::handle::PublishedKeys;
