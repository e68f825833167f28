//! What an operator is told about issued keys.

use std::time::SystemTime;

use zeroize::Zeroizing;

use super::grant::Grant;
use crate::store::sql::{Result, Statement, Transaction, row, system_time};

/// A secret that was just made. Give it to the key's holder now, since nothing shows it again.
pub struct NewSecret {
    pub(super) id: String,
    pub(super) text: Zeroizing<String>,
}

impl NewSecret {
    /// What every new secret begins with, so that a secret scanner can find it.
    pub const PREFIX: &str = crate::text::ISSUED_SECRET_PREFIX;

    /// Its number within its key, as [`Verified::secret_id`](crate::Verified::secret_id) gives it.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The secret: [the prefix](Self::PREFIX) and 64 hex digits. A scheme can read all of it as text
    /// or as base64, or the digits as hex.
    pub fn expose(&self) -> &str {
        &self.text
    }
}

crate::text::debug_only!(NewSecret, |it| id: it.id);

/// An issued key, without its secrets' values.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct KeyInfo {
    /// The id that its requests name.
    pub id: String,
    /// What it may do.
    pub grant: Grant,
    /// When it was created.
    pub created_at: SystemTime,
    /// When it was revoked, if it was.
    pub revoked_at: Option<SystemTime>,
    /// Its secrets, oldest first.
    pub secrets: Vec<SecretInfo>,
}

/// One secret of an issued key.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct SecretInfo {
    /// As [`NewSecret::id`].
    pub id: String,
    /// When it was made.
    pub created_at: SystemTime,
    /// When its overlap with a newer one ends.
    pub expires_at: Option<SystemTime>,
    /// When it last signed a request that the key was allowed to make, to within a minute.
    pub last_used_at: Option<SystemTime>,
}

row! {
    struct KeyAndSecret {
        id: String,
        tier: Option<String>,
        scopes: String,
        allow_from: String,
 ends_at: Option<i64>,
        created_at: i64,
        revoked_at: Option<i64>,
        number: i64,
        secret_created_at: i64,
        expires_at: Option<i64>,
        last_used_at: Option<i64>,
    }
}

impl KeyInfo {
    /// When any of its secrets was last used.
    pub fn last_used_at(&self) -> Option<SystemTime> {
        self.secrets.iter().filter_map(|secret| secret.last_used_at).max()
    }

    /// Up to `limit` keys in the order of their ids, of which each is `comparison` to `id`.
    pub(super) async fn select(
        tx: &mut Transaction<'_>,
        comparison: &str,
        id: &str,
        limit: u32,
    ) -> Result<Vec<Self>> {
        let select = Statement::new(format!(
            "SELECT id, tier, scopes, allow_from, k.expires_at AS ends_at, k.created_at, revoked_at, \
             number, s.created_at AS secret_created_at, s.expires_at, last_used_at \
             FROM (SELECT * FROM {{p}}keys WHERE id {comparison} ? ORDER BY id LIMIT {limit}) k \
             CROSS JOIN {{p}}secrets s WHERE key_id = id ORDER BY id, number"
        ));
        let rows: Vec<KeyAndSecret> = tx.fetch(select.bind(id)).await?;
        Ok(rows.chunk_by(|a, b| a.id == b.id).map(Self::read).collect())
    }

    /// There is a row for each secret.
    fn read(rows: &[KeyAndSecret]) -> Self {
        let secret = |row: &KeyAndSecret| SecretInfo {
            id: row.number.to_string(),
            created_at: system_time(row.secret_created_at),
            expires_at: row.expires_at.map(system_time),
            last_used_at: row.last_used_at.map(system_time),
        };
        let key = &rows[0];
        Self {
            id: key.id.clone(),
            grant: Grant::read(&key.tier, &key.scopes, &key.allow_from, key.ends_at),
            created_at: system_time(key.created_at),
            revoked_at: key.revoked_at.map(system_time),
            secrets: rows.iter().map(secret).collect(),
        }
    }
}
