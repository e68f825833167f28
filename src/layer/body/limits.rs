//! The limits on a layer's bodies, and their defaults.

use std::time::Duration;

use super::buffer_limit::BufferLimit;
use crate::ConfigError;
use crate::verify::Policy;

/// It is axum's own limit too.
pub(crate) const USUAL_MAX_BODY: usize = 2 << 20;
const MAX_BUFFERED: usize = 256 << 20;

/// The limits that the user set.
#[derive(Clone, Default)]
pub(crate) struct BodySettings {
    pub(crate) max_body: Option<usize>,
    pub(crate) timeout: Option<Duration>,
    pub(crate) max_buffered: Option<usize>,
    pub(crate) shared_limit: Option<BufferLimit>,
}

pub(crate) struct BodyLimits {
    pub(crate) max_body: usize,
    /// The user set no `max_body`, so axum's limit is not their choice either.
    pub(crate) max_body_is_default: bool,
    pub(super) timeout: Duration,
    /// The limit on this layer's bodies.
    pub(super) own: BufferLimit,
    /// The limit on its bodies together with other layers'.
    pub(crate) shared: BufferLimit,
}

impl BodyLimits {
    /// Fails if there could never be room for a body of this size.
    pub(crate) fn check_room_for(&self, bytes: usize) -> Result<(), ConfigError> {
        let limits = [("max_buffered", &self.own), ("buffer_limit", &self.shared)];
        match limits.into_iter().find(|(_, limit)| limit.max_bytes() < bytes) {
            Some((setting, _)) => Err(no_room(setting)),
            None => Ok(()),
        }
    }

    pub(crate) fn new(settings: BodySettings, policy: &Policy) -> Result<Self, ConfigError> {
        let timeout = settings.timeout.unwrap_or(Duration::from_secs(30));
        if timeout.is_zero() {
            return Err(ConfigError::invalid(
                "body_timeout",
                "the body timeout must be above zero",
            ));
        }
        let shared_bytes = settings.shared_limit.as_ref().map(BufferLimit::max_bytes);
        let room =
            settings.max_buffered.into_iter().chain(shared_bytes).min().unwrap_or(MAX_BUFFERED);
        let senders = policy.schemes.iter().filter_map(|it| it.definition().sender.max_body);
        let largest_sent = senders.max().unwrap_or(0).min(room);
        let max_body = settings.max_body.unwrap_or(largest_sent.max(USUAL_MAX_BODY));
        if room < max_body {
            let setting = if shared_bytes == Some(room) { "buffer_limit" } else { "max_buffered" };
            return Err(no_room(setting));
        }
        let shared = settings.shared_limit.as_ref();
        let usual_share = shared.map_or(MAX_BUFFERED, |it| it.share_of_one_layer().max(max_body));
        let own_bytes = settings.max_buffered.unwrap_or(usual_share);
        Ok(Self {
            max_body,
            max_body_is_default: settings.max_body.is_none(),
            timeout,
            own: BufferLimit::new(own_bytes),
            shared: (settings.shared_limit)
                .unwrap_or_else(|| BufferLimit::of_process(own_bytes.max(MAX_BUFFERED))),
        })
    }
}

fn no_room(setting: &'static str) -> ConfigError {
    let message =
        format!("the cap on all buffered bytes is below the limit of one body: raise `{setting}`");
    ConfigError::conflict(setting, message)
}
