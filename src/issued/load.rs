//! Reads keys from the database and decrypts their secrets.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use bytes::Bytes;

use super::grant::Grant;
use super::last_use::LastUse;
use super::master::{MasterKeys, StoredSecret};
use crate::crypto::Id;
use crate::store::sql::{Database, Job, Lane, Result, Statement, Transaction, row, system_time};
use crate::{Key, Secret};

/// Keys that are needed at the same time, as after a start, are read by one statement.
pub(super) struct LoadKey {
    pub(super) id: String,
    pub(super) masters: Arc<MasterKeys>,
    pub(super) last_use: Arc<LastUse>,
}

row! {
    struct LiveSecret {
        id: String,
        tier: Option<String>,
        scopes: String,
        allow_from: String,
 ends_at: Option<i64>,
        number: i64,
        master_key: Option<Id>,
        sealed: Option<Bytes>,
        expires_at: Option<i64>,
    }
}

impl Job for LoadKey {
    /// One key that cannot be decrypted must not fail the others.
    type Output = Result<Option<Key>>;

    const LANE: Lane = Lane::Reader;

    async fn run(wanted: &[Self], tx: &mut Transaction<'_>) -> Result<Vec<Self::Output>> {
        let select = Statement::new(
            "SELECT id, tier, scopes, allow_from, k.expires_at AS ends_at, number, master_key, sealed, s.expires_at \
             FROM (SELECT DISTINCT wanted FROM input) i CROSS JOIN {p}keys k CROSS JOIN {p}secrets s \
             WHERE id = wanted AND key_id = id AND revoked_at IS NULL",
        );
        let ids = wanted.iter().map(|it| [(&*it.id).into()]);
        let mut rows: Vec<LiveSecret> = tx.fetch(select.input(&["wanted"], ids)).await?;
        rows.sort_by_key(|row| -row.number);
        let mut by_id = HashMap::<_, Vec<_>>::new();
        rows.iter().for_each(|row| by_id.entry(&row.id).or_default().push(row));
        Ok(wanted
            .iter()
            .map(|it| by_id.get(&it.id).map(|rows| it.build(rows)).transpose())
            .collect())
    }
}

impl LoadKey {
    /// There is a row for each secret, newest first.
    fn build(&self, rows: &[&LiveSecret]) -> Result<Key> {
        let secrets = rows.iter().map(|row| {
            let bytes =
                self.masters.open((&self.id, row.number), row.master_key, row.sealed.as_ref())?;
            let secret = Secret::from_bytes(&*bytes)?.with_id(row.number.to_string());
            let end = row.expires_at.into_iter().chain(row.ends_at).min();
            Ok(end.map(system_time).into_iter().fold(secret, Secret::with_expiry))
        });
        let key = Key::with_secrets(self.id.clone(), secrets.collect::<Result<_>>()?);
        let numbers = rows.iter().map(|row| row.number).collect();
        let grant = Grant::read(&rows[0].tier, &rows[0].scopes, &rows[0].allow_from, None);
        Ok(grant.apply_to(key.on_use(self.last_use.watch(&self.id, numbers)))?)
    }
}

/// Decrypts every secret, a page at a time so that no request's key waits for it.
#[cfg_attr(not(feature = "console"), allow(dead_code))]
pub(super) async fn secrets_among(
    database: &Database,
    masters: &MasterKeys,
    texts: &[String],
) -> Result<Vec<String>> {
    let texts: HashSet<_> = texts.iter().map(String::as_bytes).collect();
    let (mut found, mut after) = (Vec::new(), (String::new(), 0));
    loop {
        let select = Statement::new(
            "SELECT key_id, number, master_key, sealed FROM {p}secrets \
             WHERE (key_id, number) > (?, ?) AND sealed IS NOT NULL ORDER BY key_id, number LIMIT 2000",
        );
        let rows: Vec<StoredSecret> =
            database.select(Lane::Reader, select.bind(&*after.0).bind(after.1)).await?;
        if rows.is_empty() {
            return Ok(found);
        }
        for row in &rows {
            after = (row.key_id.clone(), row.number);
            let secret = row.open(masters)?;
            found.extend(
                texts.get(&secret[..]).map(|text| String::from_utf8_lossy(text).into_owned()),
            );
        }
    }
}
