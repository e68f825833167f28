//! `Inbox`, from which endpoints are made. An operator's calls are in `admin`.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::endpoint::Endpoint;
use super::state::InboxState;
use super::workers;
use crate::store::{SqlConnection, SqlStore, StoreError};

/// The deliveries that one database keeps, for any number of endpoints. Clones are cheap.
///
/// ```no_run
/// use axum::Router;
/// use waxseal::inbox::{Delivery, Inbox};
/// use waxseal::{Secret, VerifyLayer, schemes};
///
/// # #[cfg(feature = "postgres")]
/// # async fn example(pool: sqlx::PgPool) -> Result<(), Box<dyn std::error::Error>> {
/// let github = Inbox::open(pool).await?.endpoint("github");
/// let verify = VerifyLayer::builder(schemes::github()).keys(Secret::from_env("GITHUB_SECRET")?);
/// let app: Router = Router::new().route_service("/github", github.receiver(verify)?);
/// let workers = github.start_workers(async |delivery: Delivery| {
///     println!("{} bytes, attempt {}", delivery.body().len(), delivery.attempt());
///     Ok(())
/// })?;
/// // Serve `app`. When the server has stopped:
/// workers.shutdown().await;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Inbox(pub(super) Arc<InboxState>, pub(super) Option<Arc<str>>);

impl Inbox {
    /// An inbox on a `PgPool` or a `SqlitePool`. It makes its tables if they are not there.
    ///
    /// # Errors
    /// As for [`SqlStore::connect`].
    pub async fn open<DB>(pool: sqlx::Pool<DB>) -> Result<Self, StoreError>
    where
        DB: sqlx::Database<Connection: SqlConnection>,
    {
        SqlStore::open(pool).await.map(Self::new)
    }

    /// An inbox in this store's database, with its prefix, clock and connections.
    pub fn new(store: SqlStore) -> Self {
        Self(Arc::new(InboxState::new(store)), None)
    }

    /// The endpoint of this name, with the default settings. Deliveries are kept under the name, so
    /// it must be the same on every replica and after every deployment.
    pub fn endpoint(&self, name: impl Into<String>) -> Endpoint {
        Endpoint::new(self.0.clone(), name.into())
    }

    /// Stops all workers of this inbox in this process, and says whether they were in time.
    ///
    /// They take no more deliveries. Attempts that still run at the deadline are stopped, use up no
    /// retry, and are made again by the next worker. Recording that may take half a second more.
    pub async fn shutdown(&self, deadline: Duration) -> bool {
        let put_aside = tokio::time::timeout(deadline, self.0.aside.flush());
        tokio::join!(workers::stop_all(&self.0, deadline), put_aside).0
    }

    /// An inbox whose leases outlast any move of a test's clock, and which keeps its handlers' panics.
    #[cfg(feature = "testing")]
    pub(crate) fn for_test(store: SqlStore) -> Self {
        let mut state = InboxState::new(store);
        (state.lease, state.panics) = (100 * super::settings::YEAR, Some(Arc::default()));
        Self(Arc::new(state), None)
    }

    /// Waits until the workers are idle, and gives the first panic since it was last called.
    #[cfg(feature = "testing")]
    pub(crate) async fn until_idle(&self) -> Result<Option<Box<dyn std::any::Any + Send>>, String> {
        workers::until_idle(&self.0).await?;
        Ok(self.0.panics.as_ref().and_then(|panics| crate::sync::lock(panics).drain(..).next()))
    }

    #[cfg(feature = "console")]
    pub(crate) fn store(&self) -> &SqlStore {
        &self.0.store
    }

    /// The outcomes of the attempts at each endpoint that this process knows, and at these others.
    #[cfg(feature = "console")]
    pub(crate) fn attempts(&self, others: &[&str]) -> Vec<(String, Arc<crate::layer::Activity>)> {
        others.iter().for_each(|name| drop(self.0.locals.of(name)));
        let (all, database) = (self.0.locals.all().into_iter(), &self.0.store.database);
        all.map(|(name, local)| (name, local.attempts(database).clone())).collect()
    }

    #[cfg(feature = "cli")]
    pub(crate) fn limit_attempts(&self, most: usize) {
        self.0.limits.most_attempts.store(most, std::sync::atomic::Ordering::SeqCst);
    }
}

impl fmt::Debug for Inbox {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Inbox").field(&self.0.store).finish()
    }
}
