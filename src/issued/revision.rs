//! A key's last change, and the changes that a database loses when it goes back in time.

use super::changes;
use super::error::{KeyError, KeyErrorKind};
use crate::store::sql::{Database, Lane, Result, Statement, row};

/// What a process remembers of each key, whether or not it has loaded it.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Revision {
    pub(super) number: i64,
    created_at: i64,
    is_revoked: bool,
    /// When its newest secret was made. It is `None` while a restore has not reached the secrets.
    newest_secret: Option<i64>,
    /// When the last of its older secrets ends.
    overlap_ends: Option<i64>,
}

/// A change that kept someone out, and that the database no longer has.
pub(super) enum Lost {
    Revocation,
    Rotation { at: i64, overlap_ends: i64 },
}

row! {
    struct Changed {
        id: String,
        revision: i64,
        created_at: i64,
        revoked_at: Option<i64>,
        newest_secret: Option<i64>,
        overlap_ends: Option<i64>,
    }
}

impl Revision {
    /// Up to `limit` keys' ids and revisions, from this number on.
    pub(super) async fn since(
        database: &Database,
        number: i64,
        limit: usize,
    ) -> Result<Vec<(Box<str>, Self)>> {
        let select = Statement::new(format!(
            "SELECT id, revision, created_at, revoked_at, \
             (SELECT max(s.created_at) FROM {{p}}secrets s WHERE key_id = id) AS newest_secret, \
             (SELECT max(expires_at) FROM {{p}}secrets WHERE key_id = id) AS overlap_ends \
             FROM {{p}}keys WHERE revision >= ? ORDER BY revision LIMIT {limit}"
        ));
        let read = |row: Changed| {
            let Changed { revision: number, created_at, newest_secret, overlap_ends, .. } = row;
            let is_revoked = row.revoked_at.is_some();
            (row.id.into(), Self { number, created_at, is_revoked, newest_secret, overlap_ends })
        };
        Ok(database
            .select(Lane::Reader, select.bind(number))
            .await?
            .into_iter()
            .map(read)
            .collect())
    }

    pub(super) fn is_live(&self) -> bool {
        !self.is_revoked
    }

    pub(super) fn has_secrets(&self) -> bool {
        self.newest_secret.is_some()
    }

    /// What this revision had, and the one that the database has now lacks.
    pub(super) fn lost_in(&self, now: &Self) -> Option<Lost> {
        // An id is issued anew if the database went back to before it was first issued.
        if now.is_revoked || !now.has_secrets() || now.created_at != self.created_at {
            None
        } else if self.is_revoked {
            Some(Lost::Revocation)
        } else {
            let (at, overlap_ends) = self.newest_secret.zip(self.overlap_ends)?;
            (now.newest_secret < Some(at)).then_some(Lost::Rotation { at, overlap_ends })
        }
    }
}

impl Lost {
    /// Writes the change again, so that it holds on every replica and after a restart.
    pub(super) async fn redo(&self, database: &Database, key_id: &str) -> Result<()> {
        let mut tx = database.write().await?;
        let (redone, what) = match *self {
            Self::Revocation => (changes::revoke(&mut tx, key_id).await, "it is revoked again"),
            Self::Rotation { at, overlap_ends } => (
                changes::end_replaced_secrets(&mut tx, key_id, (at, overlap_ends)).await,
                "its replaced secrets end as they did, and its newest is gone: rotate it again",
            ),
        };
        match redone {
            // Another replica has revoked it meanwhile.
            Err(error)
                if error.downcast_ref().map(KeyError::kind) == Some(KeyErrorKind::NotFound) => {}
            redone => redone?,
        }
        tracing::warn!(key_id, "the database has lost a change to a key, so {what}");
        tx.commit().await
    }
}
