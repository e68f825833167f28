//! The Redis store, which replicas share.
//!
//! A call to `store` becomes a job in `queue`, which batches the jobs of each partition. `script`
//! encodes a batch for the Lua script, and `manager` sends it over a connection to `server`.

mod builder;
mod manager;
mod queue;
mod reply;
mod script;
mod server;
mod store;
#[cfg(test)]
mod tests;
mod trouble;
mod witness;

pub use self::builder::RedisStoreBuilder;
pub use self::store::RedisStore;
