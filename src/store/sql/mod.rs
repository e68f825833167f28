//! The store in PostgreSQL or SQLite, and the access to the database that the inbox shares.
//!
//! All writers take one lock, so a transaction can read rows, decide in Rust and write the result.
//! What makes that fast is the `batch`: calls that wait together share one transaction.

mod batch;
mod builder;
mod database;
mod driver;
mod files;
mod losses;
mod migrations;
#[cfg(feature = "postgres")]
mod postgres;
mod record_rows;
mod records;
#[cfg(feature = "sqlite")]
mod sqlite;
mod statement;
mod store;
mod sweeper;

pub(crate) use self::batch::{Batcher, Job};
pub use self::builder::SqlStoreBuilder;
pub(crate) use self::database::{Database, Transaction, after, system_time};
pub use self::driver::SqlConnection;
pub(crate) use self::driver::{Dialect, Result};
pub(crate) use self::records::{Records, Wanted};
pub(crate) use self::statement::{Row, Statement, Value};
pub use self::store::SqlStore;
pub(crate) use self::sweeper::{SWEEP_ROWS, Sweeper};
