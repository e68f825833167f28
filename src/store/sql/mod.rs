//! The store in PostgreSQL or SQLite, and the access to the database that the inbox shares.
//!
//! The store's writers take one lock, so a transaction can read rows, decide in Rust and write the
//! result. What makes that fast is the `batch`: calls that wait together share one transaction.

#[cfg(feature = "sqlite")]
mod backup;
mod batch;
mod builder;
mod database;
mod disk;
mod driver;
mod files;
mod losses;
mod migrations;
#[cfg(feature = "postgres")]
mod postgres;
mod record_rows;
mod records;
mod row;
#[cfg(feature = "sqlite")]
mod sqlite;
mod statement;
mod store;
mod sweeper;

pub(crate) use self::batch::{Batcher, Job, Raced};
pub use self::builder::SqlStoreBuilder;
pub(crate) use self::database::{Database, Lane, Transaction, after, between, system_time};
pub use self::driver::SqlConnection;
pub(crate) use self::driver::{Result, Session, has_code, sqlx_error};
pub(crate) use self::losses::COMPLETE_SINCE;
pub(crate) use self::record_rows::binding;
pub(crate) use self::records::{Records, Wanted};
pub(crate) use self::row::{Column, FromRow, Name, Number, row};
pub(crate) use self::statement::{Statement, Value};
pub use self::store::SqlStore;
pub(crate) use self::sweeper::{SWEEP_ROWS, Sweep, Sweeper, Swept};
