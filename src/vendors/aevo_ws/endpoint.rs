//! Builds an endpoint, and upgrades requests to connections.

use std::time::Duration;

use axum::extract::ws::WebSocketUpgrade;
use axum::response::{IntoResponse, Response};
use http::request::Parts;

use super::config::{Config, Limits};
use super::connection::Connection;
use super::driver;
use super::session::Session;
use crate::{ConfigError, VerifyLayer};

/// Accepts WebSocket connections that authenticate as Aevo's do. Clones are cheap.
///
/// The [module's page](super) has an example.
#[derive(Clone)]
pub struct Endpoint(Config);

impl Endpoint {
    /// Starts an endpoint with the layer's keys, window, store, tiers and telemetry.
    ///
    /// `auth` with key and secret works only if the layer also has the scheme `aevo-secret`.
    pub fn builder(layer: &VerifyLayer) -> EndpointBuilder {
        let limits = Limits {
            auth_timeout: Duration::from_secs(10),
            recheck_interval: Duration::from_secs(5),
            max_frame: 64 * 1024,
        };
        EndpointBuilder { layer: layer.clone(), limits }
    }

    /// Completes the upgrade and runs `handler` on the connection.
    ///
    /// `head` is the upgrade request's. Key lookups and the failure budget see it.
    pub fn accept<F>(
        &self,
        head: Parts,
        upgrade: WebSocketUpgrade,
        handler: impl FnOnce(Connection) -> F + Send + 'static,
    ) -> Response
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let Config { shared, limits, .. } = &self.0;
        if let Some(Err(refusal)) = shared.policy.failures.as_ref().map(|it| it.check(&head)) {
            shared.telemetry.refused(None, &refusal, true);
            return refusal.into_response();
        }
        let session = Session::new(self.0.clone(), head);
        upgrade
            // The default is 128 KiB, which any stranger could take up by merely connecting.
            .read_buffer_size(4096)
            .max_frame_size(limits.max_frame)
            .max_message_size(limits.max_frame)
            .on_upgrade(|socket| async {
                let (connection, channels) = Connection::new();
                tokio::join!(driver::run(socket, session, channels), handler(connection));
            })
    }
}

crate::text::debug_only!(Endpoint, |it| limits: it.0.limits);

/// Collects an [`Endpoint`]'s settings.
#[derive(Debug, Clone)]
#[must_use]
pub struct EndpointBuilder {
    layer: VerifyLayer,
    limits: Limits,
}

impl EndpointBuilder {
    /// Sets how long a connection may stay open before its first authentic message. The default
    /// is 10 s.
    pub fn auth_timeout(mut self, timeout: Duration) -> Self {
        self.limits.auth_timeout = timeout;
        self
    }

    /// Sets how often an open connection's keys are looked up again. The default is 5 s.
    pub fn recheck_interval(mut self, interval: Duration) -> Self {
        self.limits.recheck_interval = interval;
        self
    }

    /// Sets the limit on a client's message, whole or in fragments, in bytes. The default is 64 KiB.
    pub fn max_frame(mut self, bytes: usize) -> Self {
        self.limits.max_frame = bytes;
        self
    }

    /// Checks the settings and makes the endpoint.
    ///
    /// # Errors
    /// If the layer lacks the scheme `aevo` or cannot work, and for a limit of zero.
    pub fn build(self) -> Result<Endpoint, ConfigError> {
        let Self { layer, limits } = self;
        let shared = layer.0;
        for (setting, length) in
            [("auth_timeout", limits.auth_timeout), ("recheck_interval", limits.recheck_interval)]
        {
            if !(Duration::from_millis(1)..=Duration::from_secs(86_400)).contains(&length) {
                return Err(ConfigError::invalid(
                    setting,
                    format!(
                        "the {} must be above zero and at most a day",
                        setting.replace('_', " ")
                    ),
                ));
            }
        }
        if limits.max_frame == 0 {
            return Err(ConfigError::invalid(
                "max_frame",
                "the limit on a frame must be above zero",
            ));
        }
        let find = |name| shared.policy.schemes.iter().position(|has| has.scheme.name() == name);
        let signature_scheme = find("aevo").ok_or_else(|| {
            ConfigError::missing("scheme", "the WebSocket needs a layer with the scheme aevo")
        })?;
        Ok(Endpoint(Config {
            signature_scheme,
            secret_scheme: find("aevo-secret"),
            shared,
            route: layer.1,
            limits,
        }))
    }
}
