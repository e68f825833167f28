//! Moves the secrets from older master keys to the current one.

use super::master::{MasterKeys, StoredSecret};
use crate::store::sql::{Database, Result, SWEEP_ROWS, Statement};

/// It works in small transactions, and may be stopped and run again. It counts the secrets moved.
pub(super) async fn reencrypt(database: &Database, masters: &MasterKeys) -> Result<u64> {
    let mut count = 0;
    loop {
        let mut tx = database.write().await?;
        // A lost master key stops counting once all of its keys are revoked.
        tx.run(Statement::new(
            "DELETE FROM {p}master_keys WHERE NOT EXISTS \
             (SELECT 1 FROM {p}secrets WHERE master_key = fingerprint)",
        ))
        .await?;
        masters.check(&mut tx, true).await?;
        let select = Statement::new(
            "SELECT key_id, number, master_key, sealed FROM {p}master_keys CROSS JOIN {p}secrets \
             WHERE fingerprint <> ? AND master_key = fingerprint LIMIT ?",
        );
        let old: Vec<StoredSecret> =
            tx.fetch(select.bind(masters.current()).bind(SWEEP_ROWS)).await?;
        if old.is_empty() {
            let delete = Statement::new("DELETE FROM {p}master_keys WHERE fingerprint <> ?");
            tx.run(delete.bind(masters.current())).await?;
            return tx.commit().await.map(|()| count);
        }
        let rows = old.iter().map(|row| {
            let (id, number, secret) = (&*row.key_id, row.number, row.open(masters)?);
            Ok([id.into(), number.into(), masters.seal(id, number, &secret)?.into()])
        });
        let update = Statement::new(
            "UPDATE {p}secrets SET master_key = ?, sealed = resealed FROM input \
             WHERE key_id = of_key AND number = of_number",
        );
        let rows = rows.collect::<Result<Vec<_>>>()?;
        tx.run(update.bind(masters.current()).input(&["of_key", "of_number", "resealed"], rows))
            .await?;
        tx.commit().await?;
        count += old.len() as u64;
    }
}
