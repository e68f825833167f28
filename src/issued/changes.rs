//! The transactions that create, rotate, change and revoke a key.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use zeroize::Zeroizing;

use super::error::{KeyError, KeyErrorKind};
use super::grant::{Grant, check_name};
use super::info::NewSecret;
use super::master::MasterKeys;
use crate::store::sql::{Job, Name, Number, Result, Statement, Transaction, Value, after, row};
use crate::text::quoted;
use crate::{Secret, crypto};

/// A request is checked against each of a key's live secrets, so they must be few.
const MAX_LIVE_SECRETS: i64 = 8;
const SECRET_COLUMNS: &[&str; 5] = &["key_id", "number", "master_key", "sealed", "created_at"];

/// A database that has gone back in time must not give a revision a second time, or a replica could
/// take another change for the one that it has seen. So revisions rise by a random step.
fn revision_step() -> Result<i64> {
    let [a, b, c] = crypto::random::<3>()?;
    Ok(1 + i64::from(u32::from_le_bytes([a, b, c, 0])))
}

pub(super) fn generate() -> Result<Zeroizing<String>> {
    let digits = Zeroizing::new(const_hex::encode(&Zeroizing::new(crypto::random::<32>()?)[..]));
    Ok(Zeroizing::new([NewSecret::PREFIX, &digits].concat()))
}

fn secret_row(
    masters: &MasterKeys,
    id: &str,
    number: i64,
    secret: &Secret,
    now: i64,
) -> Result<[Value; 5]> {
    let sealed = masters.seal(id, number, secret.bytes())?;
    Ok([id.into(), number.into(), masters.current().into(), sealed.into(), now.into()])
}

/// Keys are created in batches, so that many can be imported quickly.
pub(super) struct NewKey {
    masters: Arc<MasterKeys>,
    id: String,
    secret: Secret,
    columns: (Option<String>, [String; 2]),
    expires_at: Option<i64>,
}

impl NewKey {
    pub(super) fn new(
        masters: Arc<MasterKeys>,
        id: &str,
        secret: Secret,
        grant: &Grant,
    ) -> std::result::Result<Self, KeyError> {
        check_name("key id", id, "")?;
        Ok(Self {
            masters,
            id: id.to_owned(),
            secret,
            columns: grant.to_columns()?,
            expires_at: grant.expiry_column(),
        })
    }
}

impl Job for NewKey {
    type Output = std::result::Result<(), KeyError>;

    async fn run(keys: &[Self], tx: &mut Transaction<'_>) -> Result<Vec<Self::Output>> {
        let Some(Self { masters, .. }) = keys.first() else { return Ok(Vec::new()) };
        if let Err(error) = masters.check(tx, true).await {
            let wrong: Box<KeyError> = error.downcast()?;
            return Ok(keys.iter().map(|_| Err((*wrong).clone())).collect());
        }
        row! { struct Taken { id: Option<String>, revision: Option<i64> } }
        let select = Statement::new(
            "SELECT id, revision FROM input CROSS JOIN {p}keys WHERE id = wanted \
             UNION ALL SELECT NULL, max(revision) FROM {p}keys",
        );
        let rows: Vec<Taken> =
            tx.fetch(select.input(&["wanted"], keys.iter().map(|it| [(&*it.id).into()]))).await?;
        let mut taken: HashSet<_> = rows.iter().filter_map(|row| row.id.as_deref()).collect();
        let mut revision = rows.iter().filter_map(|row| row.revision).max().unwrap_or(0);

        let (mut answers, mut key_rows, mut secret_rows) = (Vec::new(), Vec::new(), Vec::new());
        for Self { id, secret, expires_at, columns: (tier, [scopes, ranges]), .. } in keys {
            if !taken.insert(id) {
                let message = format!("the key id {} is taken, or was revoked", quoted(id));
                answers.push(Err(KeyError::new(KeyErrorKind::Exists, message)));
                continue;
            }
            let row = secret_row(masters, id, 1, secret, tx.now)?;
            revision += revision_step()?;
            let [id, scopes, ranges] = [id, scopes, ranges].map(|text| text.as_str().into());
            key_rows.push([
                id,
                revision.into(),
                tier.as_deref().into(),
                scopes,
                ranges,
                tx.now.into(),
                (*expires_at).into(),
            ]);
            secret_rows.push(row);
            answers.push(Ok(()));
        }
        let columns =
            &["id", "revision", "tier", "scopes", "allow_from", "created_at", "expires_at"];
        let keys = Statement::insert("keys", columns, key_rows);
        tx.change([keys, Statement::insert("secrets", SECRET_COLUMNS, secret_rows)])
            .await
            .map(|()| answers)
    }
}

/// Gives a key that is not revoked a new revision, so that every replica reads it again. `changes`
/// are further assignments, each after a comma, and `values` are their parameters.
async fn revise(
    tx: &mut Transaction<'_>,
    id: &str,
    changes: &str,
    values: Vec<Value>,
) -> Result<()> {
    let update = Statement::new(format!(
        "UPDATE {{p}}keys SET revision = (SELECT max(revision) FROM {{p}}keys) + ?{changes} \
         WHERE id = ? AND revoked_at IS NULL RETURNING id AS name"
    ));
    let update = update.bind(revision_step()?);
    if tx.fetch::<Name>(values.into_iter().fold(update, Statement::bind).bind(id)).await?.is_empty()
    {
        let message = format!("no key has the id {}, or it was revoked", quoted(id));
        return Err(KeyError::new(KeyErrorKind::NotFound, message).into());
    }
    Ok(())
}

pub(super) async fn update(tx: &mut Transaction<'_>, id: &str, grant: &Grant) -> Result<()> {
    let (tier, [scopes, ranges]) = grant.to_columns()?;
    let values = vec![
        tier.as_deref().into(),
        (&*scopes).into(),
        (&*ranges).into(),
        grant.expiry_column().into(),
    ];
    revise(tx, id, ", tier = ?, scopes = ?, allow_from = ?, expires_at = ?", values).await
}

/// The secrets' rows stay, to show when each was last used.
pub(super) async fn revoke(tx: &mut Transaction<'_>, id: &str) -> Result<()> {
    revise(tx, id, ", revoked_at = ?", vec![tx.now.into()]).await?;
    let erase = "UPDATE {p}secrets SET sealed = NULL, master_key = NULL WHERE key_id = ?";
    tx.run(Statement::new(erase).bind(id)).await.map(drop)
}

/// Ends the secrets that a rotation at `rotated_at` had replaced, by the time that it gave them.
pub(super) async fn end_replaced_secrets(
    tx: &mut Transaction<'_>,
    id: &str,
    (rotated_at, end): (i64, i64),
) -> Result<()> {
    revise(tx, id, "", Vec::new()).await?;
    let expire = Statement::new(
        "UPDATE {p}secrets SET expires_at = ? \
         WHERE key_id = ? AND created_at < ? AND (expires_at IS NULL OR expires_at > ?)",
    );
    tx.run(expire.bind(end).bind(id).bind(rotated_at).bind(end)).await.map(drop)
}

/// Gives the new secret's number.
pub(super) async fn rotate(
    tx: &mut Transaction<'_>,
    masters: &MasterKeys,
    id: &str,
    secret: &Secret,
    overlap: Duration,
) -> Result<i64> {
    masters.check(tx, true).await?;
    revise(tx, id, "", Vec::new()).await?;
    let (now, end) = (tx.now, after(tx.now, overlap));
    // A secret that has just expired is kept until the next rotation, so that its holder is told so.
    let delete = Statement::new("DELETE FROM {p}secrets WHERE key_id = ? AND expires_at <= ?");
    tx.run(delete.bind(id).bind(now)).await?;
    let expire = Statement::new(
        "UPDATE {p}secrets SET expires_at = CASE WHEN expires_at < ? THEN expires_at ELSE ? END \
         WHERE key_id = ? RETURNING number",
    );
    let older: Vec<Number> = tx.fetch(expire.bind(end).bind(end).bind(id)).await?;
    if older.len() as i64 >= MAX_LIVE_SECRETS && !overlap.is_zero() {
        let message = format!(
            "a key may have {MAX_LIVE_SECRETS} live secrets: wait, or rotate with no overlap"
        );
        return Err(KeyError::invalid(message).into());
    }
    let number = older.iter().map(|row| row.number).max().unwrap_or(0) + 1;
    let row = secret_row(masters, id, number, secret, now)?;
    tx.run(Statement::insert("secrets", SECRET_COLUMNS, [row])).await.map(|()| number)
}
