//! What a handler is given.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::Request;
use http::request::Parts;
use serde::Deserialize;

use super::commit::Committer;
use super::handler_error::{HandlerError, Kind};
use super::marks;
use super::outcome::Lease;
use super::queue::on_each;
use crate::crypto::Id;
use crate::request::head;
use crate::store::SqlConnection;
use crate::store::sql::{self, Database, Lane, Session, row};
use crate::sync::lock;
use crate::{Key, Verified};

/// One attempt at a delivery from the inbox. Clones are that same attempt.
#[derive(Clone)]
pub struct Delivery {
    event: Option<String>,
    id: String,
    verified: Verified,
    request: Request<Bytes>,
    lease: Lease,
    /// A delivery that a test has made up has none.
    committer: Option<Arc<Committer>>,
    progress: Arc<Progress>,
}

/// What has become of an attempt's commits.
#[derive(Default)]
pub(super) struct Progress {
    has_committed: AtomicBool,
    /// The handler has been given the mark, for a transaction of its own.
    has_mark: AtomicBool,
    is_rerun: AtomicBool,
    failed_commit: Mutex<Option<Kind>>,
}

impl Progress {
    pub(super) fn has_committed(&self) -> bool {
        self.has_committed.load(SeqCst)
    }

    /// Whether only the database knows if the handler has committed.
    pub(super) fn is_in_doubt(&self) -> bool {
        self.has_mark.load(SeqCst) && !self.has_committed()
    }

    pub(super) fn note_commit(&self) {
        self.has_committed.store(true, SeqCst);
    }

    pub(super) fn failed_commit(&self) -> Option<Kind> {
        *lock(&self.failed_commit)
    }

    pub(super) fn begin_rerun(&self) {
        self.is_rerun.store(true, SeqCst);
        self.has_mark.store(false, SeqCst);
        *lock(&self.failed_commit) = None;
    }
}

row! {
    pub(super) struct StoredRequest {
        seq: i64,
        pub(super) id: Id,
        copy_of: Option<Id>,
        pub(super) scheme: String,
        pub(super) key_id: String,
        tier: Option<String>,
        scopes: Option<String>,
        key_lookup: Option<String>,
        peer: Option<String>,
        signed_at: Option<i64>,
        claims: Option<String>,
 pub(super) event: Option<String>,
 pub(super) trace: Option<String>,
        head: Bytes,
        body: Bytes,
    }
}

impl StoredRequest {
    /// Reads the rows of these deliveries, by their `seq`. It takes no lock, because a process that
    /// froze halfway through a large body would hold that against all other replicas.
    pub(super) async fn load(
        database: &Database,
        deliveries: Vec<i64>,
    ) -> sql::Result<HashMap<i64, Self>> {
        let select = "SELECT seq, id, copy_of, scheme, key_id, tier, scopes, key_lookup, peer, \
            signed_at, claims, event, trace, head, body FROM input CROSS JOIN {p}deliveries WHERE seq = chosen";
        let rows: Vec<Self> = database.select(Lane::Reader, on_each(select, deliveries)).await?;
        Ok(rows.into_iter().map(|row| (row.seq, row)).collect())
    }

    /// The key that signed it, with no secrets and no data.
    pub(super) fn key(&self) -> Key {
        let key = Key::with_secrets(self.key_id.clone(), Vec::new());
        let key = self.tier.iter().fold(key, Key::with_tier);
        let scopes =
            self.scopes.as_ref().and_then(|it| serde_json::from_str::<Vec<String>>(it).ok());
        let key = scopes.into_iter().fold(key, Key::with_scopes);
        let lookup_id = |id: &String| Some(id.clone()).filter(|id| !id.is_empty());
        self.key_lookup.iter().map(lookup_id).fold(key, Key::with_lookup_id)
    }

    /// It is `None` unless the key had data, and so must be looked up again.
    pub(super) fn head_for_lookup(&self) -> Option<Parts> {
        self.key_lookup.as_ref().and_then(|_| self.request()).map(|it| it.into_parts().0)
    }

    pub(super) fn request(&self) -> Option<Request<Bytes>> {
        head::read_from(self.peer.as_deref(), &self.head, self.body.clone())
    }

    pub(super) fn restore(
        &self,
        key: Key,
        lease: Lease,
        committer: Arc<Committer>,
        progress: Arc<Progress>,
    ) -> Option<Delivery> {
        let millis = self.signed_at.map(|nanos| nanos / 1_000_000);
        let verified = Verified::restore(key, &self.scheme, millis, self.copy_of, self.id);
        let verified = verified.with_claims(self.claims.as_deref().map(Arc::from));
        let mut request = self.request()?;
        request.extensions_mut().insert(verified.clone());
        let (id, event, committer) = (self.id.to_string(), self.event.clone(), Some(committer));
        Some(Delivery { id, event, verified, request, lease, committer, progress })
    }
}

impl Delivery {
    #[cfg(feature = "testing")]
    pub(crate) fn made_up(
        verified: Verified,
        mut request: Request<Bytes>,
        event: Option<String>,
    ) -> Self {
        request.extensions_mut().insert(verified.clone());
        let (id, progress) = (verified.delivery_id().unwrap_or_default(), Arc::default());
        let lease = Lease { attempts: 1, ..Lease::default() };
        Self { id, event, verified, request, lease, committer: None, progress }
    }

    /// The 32 hex digits that name this delivery, on every attempt and in [`Inbox::show`](super::Inbox::show).
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Which attempt this is, from 1.
    pub fn attempt(&self) -> u64 {
        self.lease.attempts.unsigned_abs()
    }

    /// How often an operator has [replayed](super::Inbox::replay) it after it was finished. If this is
    /// not zero, handle it even if you remember its id.
    pub fn replays(&self) -> u64 {
        self.lease.replays.unsigned_abs()
    }

    /// The type of its event, such as `invoice.paid`, if [its scheme](crate::Scheme::event_type) says
    /// where that is.
    pub fn event_type(&self) -> Option<&str> {
        self.event.as_deref()
    }

    /// The key id, the scheme and the rest that was verified. The key's data is looked up afresh
    /// among the keys of this process's receiver. Its secret's id, its usage and the client's address
    /// are not kept.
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

    /// Runs `write` in a transaction on the inbox's database, and marks the delivery done in that same
    /// transaction. So what it writes is committed exactly once, whatever crashes.
    ///
    /// Make all writes in one call, and do slow work before it: on SQLite nothing else can write
    /// meanwhile. After it has succeeded, the delivery is done even if the handler then fails.
    /// If it meets a deadlock or a serialization failure, return its error: the handler is then run
    /// again at once, and no wait is used up.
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
        if self.progress.has_committed() {
            return Err("`commit` was called a second time, and those writes were not made: \
                        make all of a delivery's writes in one call"
                .into());
        }
        let Progress { has_committed, is_rerun, failed_commit, .. } = &*self.progress;
        let committer = self.committer()?;
        let outcome = committer.commit(self.lease, is_rerun.load(SeqCst), write).await;
        has_committed.fetch_or(outcome.is_ok(), SeqCst);
        *lock(failed_commit) = outcome.as_ref().err().map(|error| committer.kind_of(error));
        outcome
    }

    /// Marks the delivery done in a transaction that you have begun on the inbox's database, at any
    /// isolation and under any role. The writes of that transaction then happen exactly once.
    ///
    /// Commit it before the handler returns. If the handler returns `Ok` without that, it has failed.
    ///
    /// ```no_run
    /// use waxseal::inbox::{Delivery, HandlerError};
    ///
    /// # #[cfg(feature = "postgres")]
    /// async fn count(pool: sqlx::PgPool, delivery: Delivery) -> Result<(), HandlerError> {
    ///     let mut tx = pool.begin_with("BEGIN ISOLATION LEVEL SERIALIZABLE").await?;
    ///     delivery.mark_done(&mut tx).await?;
    ///     sqlx::query("UPDATE totals SET events = events + 1").execute(&mut *tx).await?;
    ///     Ok(tx.commit().await?)
    /// }
    /// ```
    ///
    /// # Errors
    /// If the delivery is done or is no longer this attempt's, or if the database fails. Return the
    /// error, and do not commit.
    pub async fn mark_done<DB>(
        &self,
        tx: &mut sqlx::Transaction<'_, DB>,
    ) -> Result<(), HandlerError>
    where
        DB: sqlx::Database<Connection: SqlConnection>,
    {
        let marked = Session::script(&mut **tx, self.mark_done_sql()?).await;
        let committer = self.committer()?;
        marked.map(drop).map_err(|error| committer.unmarked(error))
    }

    /// The statement that [`mark_done`](Self::mark_done) runs, for diesel, sea-orm, tokio-postgres or
    /// another version of sqlx. It has no parameters. Run it once inside your transaction, and if it
    /// fails, roll back.
    ///
    /// # Errors
    /// Only for a delivery that a test has made up.
    pub fn mark_done_sql(&self) -> Result<String, HandlerError> {
        let sql = marks::insert_under_any_role(&self.committer()?.database, self.lease);
        self.progress.has_mark.store(true, SeqCst);
        Ok(sql)
    }

    fn committer(&self) -> Result<&Committer, HandlerError> {
        Ok(self
            .committer
            .as_deref()
            .ok_or("a made-up delivery has no database: use a `TestInbox`")?)
    }
}

crate::text::debug_only!(Delivery, |it| verified: it.verified, attempt: it.attempt());
