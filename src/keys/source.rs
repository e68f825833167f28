//! The way to keys that their sender publishes.

use std::time::Duration;

use futures_util::future::BoxFuture;

use super::key::Key;
use super::lookup::LookupContext;
use crate::scheme::{Definition, MessageInput};
use crate::{ConfigError, Refusal};

pub(crate) trait KeySource: Send + Sync {
    /// Fails if it could never find a key for this scheme.
    fn check(&self, scheme: &Definition) -> Result<(), ConfigError>;

    /// The keys with which to check this request, as the secrets of one `Key`.
    fn find<'a>(
        &'a self,
        scheme: &'a Definition,
        request: MessageInput<'a>,
        context: LookupContext<'a>,
    ) -> BoxFuture<'a, Result<Option<Key>, Refusal>>;

    /// The answer to a wrong signature that names no key, if its sender may have a newer key.
    fn after_mismatch(&self, context: LookupContext<'_>) -> Option<Refusal>;

    /// Gets a URL that a verified handshake asks for.
    fn visit(&self, url: String, timeout: Duration) -> BoxFuture<'_, Result<(), Refusal>>;
}
