//! `Endpoint`, which collects the settings for a receiver and for workers.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::Request;

use super::delivery::Delivery;
use super::handler_error::HandlerError;
use super::handlers::Handlers;
use super::receiver::Receiver;
use super::settings::{Ordering, Settings};
use super::state::InboxState;
use super::workers::Workers;
use crate::request::json::Path;
use crate::{ConfigError, Rate, VerifyLayerBuilder};

/// One sender's place in an [`Inbox`](super::Inbox), with a queue, a size limit and workers of its own.
///
/// Its [`receiver`](Self::receiver) and its [workers](Self::start_workers) may run in different
/// processes. Both report any error in the settings.
#[derive(Clone)]
#[must_use]
pub struct Endpoint {
    inbox: Arc<InboxState>,
    settings: Settings,
    first_error: Option<ConfigError>,
}

impl Endpoint {
    pub(super) fn new(inbox: Arc<InboxState>, name: String) -> Self {
        Self { inbox, settings: Settings::new(name), first_error: None }
    }

    /// Makes the service that verifies deliveries as `verify` says, stores them and acknowledges them.
    ///
    /// It answers the sender's handshakes, unless those need a verify token. For that, call
    /// [`answer_handshakes`](VerifyLayerBuilder::answer_handshakes).
    ///
    /// # Errors
    /// As [`VerifyLayerBuilder::build`]. It also fails for a scheme that is not a webhook's, if
    /// `verify` has a store of its own, and if it lets unverified requests or replays through.
    pub fn receiver(&self, verify: VerifyLayerBuilder) -> Result<Receiver, ConfigError> {
        Receiver::new(self.inbox.clone(), self.checked_settings()?, verify)
    }

    /// Starts giving this endpoint's deliveries to `handler`, on the current Tokio runtime.
    ///
    /// A delivery is done when the handler returns `Ok`, or has [committed](Delivery::commit). After
    /// an error or a panic it is tried again. To give it state, write
    /// `move |delivery| handle(state.clone(), delivery)`: an `async` closure cannot lend its own.
    ///
    /// # Errors
    /// For a setting that could never work, or outside a runtime.
    pub fn start_workers<H, F>(&self, handler: H) -> Result<Workers, ConfigError>
    where
        H: Fn(Delivery) -> F + Send + Sync + 'static,
        F: Future<Output = Result<(), HandlerError>> + Send + 'static,
    {
        let handler = Box::new(move |delivery| Box::pin(handler(delivery)) as _);
        Workers::start(self.inbox.clone(), self.checked_settings()?, handler)
    }

    /// Starts giving this endpoint's deliveries to the handlers for their types of event.
    ///
    /// # Errors
    /// As [`start_workers`](Self::start_workers). It also fails if an event has two handlers, or if
    /// the endpoint's receiver has no scheme that gives a type.
    pub fn start_handlers(&self, handlers: Handlers) -> Result<Workers, ConfigError> {
        let layer = self.inbox.locals.of(&self.settings.name).layer();
        handlers.check(
            layer.is_none_or(|it| it.policy.schemes.iter().any(|it| it.scheme.has_event_type())),
        )?;
        self.start_workers(move |delivery| handlers.handle(delivery))
    }

    fn checked_settings(&self) -> Result<Arc<Settings>, ConfigError> {
        self.first_error.clone().map_or_else(|| self.settings.validate(), Err)?;
        Ok(Arc::new(self.settings.clone()))
    }

    fn set(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        change(&mut self.settings);
        self
    }

    /// Sets the waits between attempts. When they are used up, the delivery is a dead letter. Each
    /// gets up to a fifth longer at random. By default they grow from 1 s to 4 h, over three days.
    pub fn retry(self, waits: impl IntoIterator<Item = Duration>) -> Self {
        // One more than the limit is enough to refuse an endless list.
        self.set(|settings| settings.waits = waits.into_iter().take(1001).collect())
    }

    /// Sets how many of this endpoint's deliveries the process handles at a time.
    ///
    /// The default is 32. Then, so that deliveries which hang do not stop the rest, 8 may always run
    /// beside those that have run for 10 s, up to 128 in all.
    pub fn concurrency(self, deliveries: usize) -> Self {
        self.set(|settings| settings.concurrency = Some(deliveries))
    }

    /// Sets how fast attempts may start, on all replicas together. By default there is no limit.
    ///
    /// Unless the rate has a [burst](Rate::with_burst) of its own, they are spread out evenly.
    pub fn rate(self, rate: Rate) -> Self {
        // Workers wake a little late, and would fall short of the rate with no burst at all.
        let even = (rate.count / rate.period_secs.max(1) / 10).max(1);
        let rate =
            if rate.burst() == rate.count && rate.count > 0 { rate.with_burst(even) } else { rate };
        self.set(|settings| settings.rate = Some(rate))
    }

    /// Sets how long a handler may run before it is stopped and has failed. The default is 10 minutes.
    pub fn timeout(self, timeout: Duration) -> Self {
        self.set(|settings| settings.timeout = timeout)
    }

    /// Sets how long the function given to [`Delivery::commit`] may run.
    ///
    /// On SQLite the default is 1 s, because no delivery can be acknowledged meanwhile. On
    /// PostgreSQL it is the handler's own timeout.
    pub fn commit_timeout(self, timeout: Duration) -> Self {
        self.set(|settings| settings.commit_timeout = Some(timeout))
    }

    /// Sets how long a delivery that is done is kept, to be shown or run again. The default is 7 days.
    pub fn keep_done(self, time: Duration) -> Self {
        self.set(|settings| settings.keep_done = time)
    }

    /// Sets how many bytes this endpoint's deliveries may take together. The default is 4 GiB.
    ///
    /// At the limit, deliveries that are done are deleted early. If there are none, a new delivery
    /// gets 503. Dead letters do not count, so that they keep no delivery out. Where there may be
    /// several keys, one's pending deliveries may take only as much as is still free.
    pub fn max_size(self, bytes: u64) -> Self {
        self.set(|settings| settings.max_size = bytes)
    }

    /// Takes the ordering key from these members of a JSON body, such as `data.object.id`, in place
    /// of the scheme's own. A body that lacks one has no key.
    ///
    /// Deliveries with the same key run one at a time, in the order received.
    pub fn order_by(self, members: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        match members.into_iter().map(|path| Path::parse(path.as_ref())).collect() {
            Ok(paths) => self.set(|settings| settings.ordering = Ordering::Json(paths)),
            Err(message) => {
                let error = ConfigError::invalid("order_by", message);
                Self { first_error: self.first_error.or(Some(error)), ..self }
            }
        }
    }

    /// Gives no delivery an ordering key, even if its scheme has one.
    pub fn unordered(self) -> Self {
        self.set(|settings| settings.ordering = Ordering::Json(Vec::new()))
    }

    /// As [`order_by`](Self::order_by), with a key that `key` computes from the verified request.
    pub fn order_with(
        self,
        key: impl Fn(&Request<Bytes>) -> Option<String> + Send + Sync + 'static,
    ) -> Self {
        self.set(|settings| settings.ordering = Ordering::Custom(Arc::new(key)))
    }
}

crate::text::debug_only!(Endpoint, |it| name: it.settings.name);
