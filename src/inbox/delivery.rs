//! What a handler is given.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use http::Request;
use serde::Deserialize;

use super::commit::Committer;
use super::handler_error::HandlerError;
use super::step::Lease;
use crate::request::head;
use crate::store::SqlConnection;
use crate::store::sql::{self, Database, Row, Statement};
use crate::{Key, Verified};

/// One attempt at a delivery from the inbox.
pub struct Delivery {
    id: String,
    verified: Verified,
    request: Request<Bytes>,
    lease: Lease,
    committer: Arc<Committer>,
    pub(super) has_committed: Arc<OnceLock<()>>,
}

impl Delivery {
    /// Reads the rows of these deliveries, by their `seq`. It takes no lock, because a process that
    /// froze halfway through a large body would hold that against all other replicas.
    pub(super) async fn load(
        database: &Database,
        leases: &[Lease],
    ) -> sql::Result<HashMap<i64, Row>> {
        let select = Statement::new(
            "SELECT seq, id, copy_of, scheme, key_id, tier, peer, signed_at, head, body, claims \
             FROM input CROSS JOIN {p}deliveries WHERE seq = taken",
        );
        let select = select.input(&["taken"], leases.iter().map(|lease| [lease.seq.into()]));
        Ok(database.select(select).await?.into_iter().map(|row| (row.int(0), row)).collect())
    }

    /// The row is from [`load`](Self::load).
    pub(super) fn restore(row: &Row, lease: Lease, committer: Arc<Committer>) -> Option<Self> {
        let key = Key::with_secrets(row.text(4)?.to_owned(), Vec::new());
        let key = row.text(5).into_iter().fold(key, Key::with_tier);
        let (id, millis) = (row.id(1)?, row.optional_int(7).map(|nanos| nanos / 1_000_000));
        let verified = Verified::restore(key, row.text(3)?, millis, row.id(2), id);
        let verified = verified.with_claims(row.text(10).map(Arc::from));
        let mut request = head::read(row.bytes(8)?, row.bytes(9)?.clone())?;
        request.extensions_mut().insert(verified.clone());
        if let Some(peer) = row.text(6).and_then(|peer| peer.parse().ok()) {
            request.extensions_mut().insert(SocketAddr::new(peer, 0));
        }
        let has_committed = Arc::default();
        Some(Self { id: id.to_string(), verified, request, lease, committer, has_committed })
    }

    /// The 32 hex digits that name this delivery, on every attempt and in [`Inbox::show`](super::Inbox::show).
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Which attempt this is, from 1.
    pub fn attempt(&self) -> u64 {
        self.lease.attempt.unsigned_abs()
    }

    /// The key id, the scheme and the rest that was verified. The key's data and scopes, its secret's id,
    /// its usage and the client's address are not kept.
    pub fn verified(&self) -> &Verified {
        &self.verified
    }

    /// The request as it arrived, without its secrets. Its extensions have the [`Verified`], and if
    /// the peer was known, its address as a `SocketAddr` with port 0.
    pub fn request(&self) -> &Request<Bytes> {
        &self.request
    }

    /// The body, byte for byte.
    pub fn body(&self) -> &Bytes {
        self.request.body()
    }

    /// Reads the body as JSON.
    ///
    /// # Errors
    /// If it is not a `T`. Another attempt would fail alike, so this is an error that is never retried.
    pub fn json<'a, T: Deserialize<'a>>(&'a self) -> Result<T, HandlerError> {
        serde_json::from_slice(self.body())
            .map_err(|error| HandlerError::never_retry(format!("the body cannot be read: {error}")))
    }

    /// Runs `write` in a transaction on the inbox's pool, and marks the delivery done in that same
    /// transaction. So what it writes is committed exactly once, whatever crashes.
    ///
    /// Make all writes in one call, and do slow work before it: on SQLite nothing else can write
    /// meanwhile. After it has succeeded, the delivery is done even if the handler then fails.
    ///
    /// `write` is an `async` closure that names its connection's type. It must use that connection
    /// and not the pool, and must not end the transaction. If it ends with a call that gives another
    /// error type, write `Ok(call(tx).await?)`.
    ///
    /// ```no_run
    /// use waxseal::inbox::{Delivery, HandlerError};
    ///
    /// # #[cfg(feature = "postgres")]
    /// async fn count(delivery: Delivery) -> Result<(), HandlerError> {
    ///     delivery.commit(async |tx: &mut sqlx::PgConnection| {
    ///         sqlx::query("UPDATE totals SET events = events + 1").execute(tx).await?;
    ///         Ok(())
    ///     }).await
    /// }
    /// ```
    ///
    /// # Errors
    /// The error of `write` or of the database, or that `write` took longer than the
    /// [`commit_timeout`](super::Endpoint::commit_timeout). It also fails if the delivery is done
    /// or is no longer this attempt's, or if `C` is for another database than the inbox is on.
    pub async fn commit<C: SqlConnection, T>(
        &self,
        write: impl AsyncFnOnce(&mut C) -> Result<T, HandlerError>,
    ) -> Result<T, HandlerError> {
        if self.has_committed.get().is_some() {
            return Err("`commit` was called a second time, and those writes were not made: \
                        make all of a delivery's writes in one call"
                .into());
        }
        let value = self.committer.commit(self.lease, write).await?;
        self.has_committed.get_or_init(|| ());
        Ok(value)
    }
}

crate::text::debug_only!(Delivery, |it| verified: it.verified, attempt: it.attempt());
