//! Balances, and the deposits that made them.

use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rusqlite::{Connection, OptionalExtension, Result};

const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS deposits (
        id TEXT PRIMARY KEY, account TEXT NOT NULL, ticker TEXT NOT NULL, units INTEGER NOT NULL
    ) STRICT;
    CREATE TABLE IF NOT EXISTS balances (
        account TEXT, ticker TEXT, units INTEGER NOT NULL, PRIMARY KEY (account, ticker)
    ) STRICT;
";

pub struct Deposit {
    pub id: String,
    pub account: String,
    pub ticker: String,
    pub units: i64,
}

#[derive(Clone)]
pub struct Ledger(Arc<Mutex<Connection>>);

impl Ledger {
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let connection = Connection::open(path)?;
        connection.execute_batch(SCHEMA)?;
        Ok(Self(Arc::new(Mutex::new(connection))))
    }

    fn connection(&self) -> MutexGuard<'_, Connection> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The deposit's id and the new balance are stored together or not at all. That, and not
    /// the layer's memory, is what keeps a retry after a restart from being credited again.
    pub fn credit(&self, Deposit { id, account, ticker, units }: &Deposit) -> Result<()> {
        let mut connection = self.connection();
        let transaction = connection.transaction()?;
        let record = "INSERT INTO deposits VALUES (?, ?, ?, ?) ON CONFLICT (id) DO NOTHING";
        if transaction.execute(record, (id, account, ticker, units))? == 1 {
            let add = "INSERT INTO balances VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET units = units + excluded.units";
            transaction.execute(add, (account, ticker, units))?;
        }
        transaction.commit()
    }

    pub fn balance(&self, account: &str, ticker: &str) -> Result<i64> {
        let query = "SELECT units FROM balances WHERE account = ? AND ticker = ?";
        Ok(self
            .connection()
            .query_row(query, (account, ticker), |row| row.get(0))
            .optional()?
            .unwrap_or(0))
    }
}
