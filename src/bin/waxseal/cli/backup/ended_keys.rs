//! Carries revocations and rotations over a restore, so that no leaked secret comes back to life.
//!
//! A running process does this when it finds that its database has gone back. None runs during
//! `waxseal restore`, so it is done here from the database that is replaced.

use std::collections::BTreeSet;

use sqlx::{AssertSqlSafe, Connection, SqliteConnection};

use crate::failure::Failure;

#[derive(Default)]
pub struct EndedKeys {
    /// Each key's id, and when it was revoked.
    revoked: Vec<(String, i64)>,
    /// Each secret's key, when it was made, and when it ends.
    replaced: Vec<(String, i64, i64)>,
}

/// The first release had no issued keys.
async fn has_keys(connection: &mut SqliteConnection, prefix: &str) -> sqlx::Result<bool> {
    let select = sqlx::query_scalar("SELECT count(*) FROM sqlite_master WHERE name = ? || 'keys'");
    select.bind(prefix).fetch_one(connection).await
}

impl EndedKeys {
    pub async fn read(old: &mut SqliteConnection, prefix: &str) -> Result<Self, Failure> {
        if !has_keys(old, prefix).await? {
            return Ok(Self::default());
        }
        let sql = |text: &str| AssertSqlSafe(text.replace("{p}", prefix));
        let revoked = sql("SELECT id, revoked_at FROM {p}keys WHERE revoked_at IS NOT NULL");
        let replaced = sql(
            "SELECT key_id, created_at, expires_at FROM {p}secrets WHERE expires_at IS NOT NULL",
        );
        let mut replaced: Vec<_> = sqlx::query_as(replaced).fetch_all(&mut *old).await?;
        // Earlier tables have no such column, and so no key that has expired.
        let expired = sql(
            "SELECT id, expires_at, expires_at FROM {p}keys WHERE expires_at / 1000000000 <= unixepoch()",
        );
        replaced.extend(sqlx::query_as(expired).fetch_all(&mut *old).await.unwrap_or_default());
        Ok(Self { revoked: sqlx::query_as(revoked).fetch_all(old).await?, replaced })
    }

    /// Returns the ids of the keys that it has changed.
    pub async fn end_in(
        self,
        new: &mut SqliteConnection,
        prefix: &str,
    ) -> Result<Vec<String>, Failure> {
        if !has_keys(new, prefix).await? {
            return Ok(Vec::new());
        }
        let query = |text: &str| sqlx::query(AssertSqlSafe(text.replace("{p}", prefix)));
        let (mut tx, mut changed) = (new.begin().await?, BTreeSet::new());
        for (id, at) in self.revoked {
            let revoke =
                query("UPDATE {p}keys SET revoked_at = ? WHERE id = ? AND revoked_at IS NULL");
            if revoke.bind(at).bind(&id).execute(&mut *tx).await?.rows_affected() > 0 {
                let erase = query(
                    "UPDATE {p}secrets SET sealed = NULL, master_key = NULL WHERE key_id = ?",
                );
                erase.bind(&id).execute(&mut *tx).await?;
                changed.insert(id);
            }
        }
        for (id, made, end) in self.replaced {
            // A secret that was rotated away may have been deleted since, so all older ones end too.
            let update = query(
                "UPDATE {p}secrets SET expires_at = ?1 WHERE key_id = ?2 AND created_at <= ?3 \
                 AND (expires_at IS NULL OR expires_at > ?1)",
            );
            if update.bind(end).bind(&id).bind(made).execute(&mut *tx).await?.rows_affected() > 0 {
                changed.insert(id);
            }
        }
        tx.commit().await?;
        Ok(changed.into_iter().collect())
    }
}
