//! `Console`, which collects what the pages show.

use axum::Router;
use http::request::Parts;

use super::access::Access;
use super::router::router;
use super::site::Site;
use super::watch::Monitor;
use crate::{ConfigError, Secret, VerifyLayer};

/// Pages that show outcomes, refusals with their causes, deliveries and keys, to whoever has the
/// token. The manual says [what they show and keep](crate::manual::console).
///
/// ```
/// use axum::{Router, routing::post};
/// use waxseal::{Console, Secret, VerifyLayer, schemes};
///
/// let layer = VerifyLayer::new(schemes::stripe(), Secret::new("an-example-secret")?);
/// let console = Console::new(Secret::new("an-example-console-token")?)?.route("/hook", &layer);
/// let app: Router = Router::new()
///     .route("/hook", post(async || "ok").route_layer(layer))
///     .nest_service("/console", console.into_router());
/// # Ok::<(), waxseal::ConfigError>(())
/// ```
#[must_use]
pub struct Console(Site);

impl Console {
    /// A console that opens to this token.
    ///
    /// # Errors
    /// Unless the token has at least 16 ASCII characters, and no spaces.
    pub fn new(token: Secret) -> Result<Self, ConfigError> {
        Access::new(token).map(Site::new).map(Self)
    }

    /// Also lets in whoever your application has logged in. `user` gives that person's name, which
    /// the log then has for each change, or `None` to ask for the token.
    ///
    /// ```
    /// # use waxseal::{Console, Secret};
    /// #[derive(Clone)]
    /// struct Admin(String); // Your own middleware puts this into the request's extensions.
    ///
    /// let console = Console::new(Secret::new("an-example-console-token")?)?
    ///     .login_with(|head| head.extensions.get::<Admin>().map(|admin| admin.0.clone()));
    /// # Ok::<(), waxseal::ConfigError>(())
    /// ```
    pub fn login_with(
        mut self,
        user: impl Fn(&Parts) -> Option<String> + Send + Sync + 'static,
    ) -> Self {
        self.0.access.own_login = Some(Box::new(user));
        self
    }

    /// Shows this layer under `name`. Its clones count as the same route. For an inbox, give
    /// `Receiver::layer`.
    pub fn route(mut self, name: impl Into<String>, layer: &VerifyLayer) -> Self {
        self.0.monitor = self.0.monitor.route(name, layer);
        self
    }

    /// Shows this inbox's deliveries, and lets them be retried, replayed and deleted. Its database also
    /// keeps the counts.
    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub fn inbox(mut self, inbox: crate::inbox::Inbox) -> Self {
        self.0.monitor = self.0.monitor.inbox(inbox);
        self
    }

    /// Shows these keys too. If there is no inbox, their database keeps the counts.
    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub fn issued_keys(mut self, keys: crate::issued::IssuedKeys) -> Self {
        self.0.monitor.database.get_or_insert_with(|| keys.database().clone());
        Self(Site { issued: Some(keys), ..self.0 })
    }

    /// Keeps the counts in this store's database, where there is neither an inbox nor issued keys.
    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub fn database(mut self, store: &crate::store::SqlStore) -> Self {
        self.0.monitor = self.0.monitor.database(store);
        self
    }

    /// A monitor of the routes and the inbox that were named so far, to [notify](Monitor::notify) you.
    pub fn monitor(&self) -> Monitor {
        self.0.monitor.clone()
    }

    #[cfg(feature = "cli")]
    pub(crate) fn showing(self, monitor: Monitor) -> Self {
        Self(Site { monitor, is_saving: true.into(), ..self.0 })
    }

    /// The pages, for `Router::nest_service`. From now on, the layers keep what the pages show.
    pub fn into_router(self) -> Router {
        self.0.keep_refusals();
        router(self.0)
    }
}

crate::text::debug_only!(Console, |it| routes: it.0.monitor.routes.len());
