//! Whether a delivery that came now would be kept.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::capacity::DISK_FULL;
use super::handle::Inbox;
use super::sizes;
use crate::store::StoreError;
use crate::store::sql::{Lane, Result, Statement};
use crate::sync::lock;
use crate::text::quoted;

/// A delivery that could not be written speaks against the inbox for this long, unless one is stored.
const FAILURE_COUNTS_FOR: Duration = Duration::from_secs(2);

impl Inbox {
    /// Checks that a delivery would be kept now, as a readiness probe should. It commits a write. The
    /// first call also reads an SQLite file of up to 128 MiB through.
    ///
    /// # Errors
    /// If the database cannot be written to or is damaged, if its disk is nearly full, or if an
    /// endpoint that has a receiver here is at its `max_size`.
    pub async fn check(&self) -> std::result::Result<(), StoreError> {
        self.try_to_keep().await.map_err(StoreError::new)
    }

    pub(crate) async fn check_file(&self) -> Result<()> {
        self.0.file_is_checked.get_or_try_init(|| self.0.store.database.check_file()).await.copied()
    }

    async fn try_to_keep(&self) -> Result<()> {
        let database = &self.0.store.database;
        self.check_file().await?;
        if let Some((at, cause)) = &*lock(&self.0.last_failure)
            && database.elapsed() < *at + FAILURE_COUNTS_FOR
        {
            return Err(cause.as_str().into());
        }
        let mut tx = database.begin(Lane::Arrivals).await?;
        if database.disk().is_some_and(|disk| disk.room() == 0) {
            return Err(DISK_FULL.into());
        }
        let (sizes, mut full) = (sizes::load(&mut tx).await?, None);
        for (name, local) in self.0.locals.all() {
            let (Some(max_size), Some(held)) = (local.max_size(), sizes.get(&name)) else {
                continue;
            };
            let most =
                i64::try_from(max_size).unwrap_or(i64::MAX) - local.turned_away.load(SeqCst).max(1);
            if held.pending() > most {
                full = Some(format!("the endpoint {} has reached its `max_size`", quoted(&name)));
            }
        }
        // Each table must take a write, and one real row makes the commit wait for a standby.
        let untouched = ["receipts", "deliveries", "queue"]
            .map(|table| Statement::new(format!("UPDATE {{p}}{table} SET seq = seq WHERE 1 = 0")));
        tx.change(untouched).await?;
        tx.run(Statement::new("INSERT INTO {p}size_changes VALUES ('', 0, 0, 0, 0, '{}')")).await?;
        tx.run(Statement::new("DELETE FROM {p}size_changes WHERE endpoint = ''")).await?;
        tx.commit().await?;
        full.map_or(Ok(()), |cause| Err(cause.into()))
    }
}
