//! Reads keys from the database and decrypts their secrets.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::grant::Grant;
use super::last_use::LastUse;
use super::master::MasterKeys;
use crate::store::sql::{Database, Job, Result, Row, Statement, Transaction, system_time};
use crate::{Key, Secret};

/// Keys that are needed at the same time, as after a start, are read by one statement.
pub(super) struct LoadKey {
    pub(super) id: String,
    pub(super) masters: Arc<MasterKeys>,
    pub(super) last_use: Arc<LastUse>,
}

impl Job for LoadKey {
    /// One key that cannot be decrypted must not fail the others.
    type Output = Result<Option<Key>>;

    const WRITES: bool = false;

    async fn run(wanted: &[Self], tx: &mut Transaction<'_>) -> Result<Vec<Self::Output>> {
        let select = Statement::new(
            "SELECT id, tier, scopes, allow_from, number, master_key, sealed, expires_at \
             FROM (SELECT DISTINCT wanted FROM input) i CROSS JOIN {p}keys CROSS JOIN {p}secrets \
             WHERE id = wanted AND key_id = id AND revoked_at IS NULL",
        );
        let ids = wanted.iter().map(|it| [(&*it.id).into()]);
        let mut rows = tx.run(select.input(&["wanted"], ids)).await?;
        rows.sort_by_key(|row| -row.int(4));
        let mut by_id = HashMap::<_, Vec<_>>::new();
        rows.iter().for_each(|row| by_id.entry(row.text(0)).or_default().push(row));
        Ok(wanted
            .iter()
            .map(|it| by_id.get(&Some(&*it.id)).map(|rows| it.build(rows)).transpose())
            .collect())
    }
}

impl LoadKey {
    /// There is a row for each secret, newest first.
    fn build(&self, rows: &[&Row]) -> Result<Key> {
        let secrets = rows.iter().map(|row| {
            let bytes = self.masters.open((&self.id, row.int(4)), row.id(5), row.bytes(6))?;
            let secret = Secret::from_bytes(&*bytes)?.with_id(row.int(4).to_string());
            Ok(row.optional_int(7).map(system_time).into_iter().fold(secret, Secret::with_expiry))
        });
        let key = Key::with_secrets(self.id.clone(), secrets.collect::<Result<_>>()?);
        let numbers = rows.iter().map(|row| row.int(4)).collect();
        Ok(Grant::read(rows[0], 1).apply_to(key.on_use(self.last_use.watch(&self.id, numbers)))?)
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
        let rows = database.select(select.bind(&*after.0).bind(after.1)).await?;
        if rows.is_empty() {
            return Ok(found);
        }
        for row in &rows {
            after = (row.text(0).unwrap_or_default().to_owned(), row.int(1));
            let secret = masters.open((&after.0, after.1), row.id(2), row.bytes(3))?;
            found.extend(
                texts.get(&secret[..]).map(|text| String::from_utf8_lossy(text).into_owned()),
            );
        }
    }
}
