//! `Inbox`, from which endpoints are made. An operator's calls are in `admin`.

use std::fmt;
use std::sync::Arc;

use super::endpoint::Endpoint;
use super::state::InboxState;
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
pub struct Inbox(pub(super) Arc<InboxState>);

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
        Self(Arc::new(InboxState::new(store)))
    }

    /// The endpoint of this name, with the default settings. Deliveries are kept under the name, so
    /// it must be the same on every replica and after every deployment.
    pub fn endpoint(&self, name: impl Into<String>) -> Endpoint {
        Endpoint::new(self.0.clone(), name.into())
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
