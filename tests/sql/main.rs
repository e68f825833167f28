//! The SQL store and the inbox. Most tests run on SQLite, and again on a real PostgreSQL.
#![cfg(unix)]

#[path = "../support/mod.rs"]
mod support;

/// Makes a test for each database from each of these functions.
macro_rules! on_both {
    ($($test:ident,)*) => {
        mod sqlite {
            $(#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            async fn $test() {
                super::$test(crate::database::Db::sqlite()).await;
            })*
        }

        mod postgres {
            $(#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            #[ignore = "needs PostgreSQL"]
            async fn $test() {
                super::$test(crate::database::Db::postgres()).await;
            })*
        }
    };
}

mod crashes;
mod database;
mod events;
mod failovers;
mod files;
mod filters;
mod handling;
mod hook;
mod issued;
mod losses;
mod neighbours;
mod operating;
mod ordering;
mod own_transactions;
mod privacy;
mod processes;
mod receiving;
mod restores;
mod setup;
mod size;
mod store;
mod switch;
mod tenants;
#[cfg(feature = "testing")]
mod test_inbox;
#[cfg(feature = "opentelemetry")]
mod traces;
mod wrong_secrets;
