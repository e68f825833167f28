//! `Workers`, the handle to an endpoint's running workers, and the calls that concern all of them.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::runtime::Handle;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio::time::timeout;

use super::attempt::{Handler, Runner};
use super::dispatcher::Dispatcher;
use super::metrics;
use super::settings::Settings;
use super::state::{InboxState, Order};
use crate::sync::lock;
use crate::{ConfigError, ConfigErrorKind};

/// The time to record the attempts that a deadline has cut off.
const LAST_REPORT: Duration = Duration::from_millis(500);

/// One endpoint's workers in this process. Dropping it leaves them running.
pub struct Workers(UnboundedSender<Order>);

impl Workers {
    pub(super) fn start(
        inbox: Arc<InboxState>,
        endpoint: Arc<Settings>,
        handler: Handler,
    ) -> Result<Self, ConfigError> {
        let runtime = Handle::try_current().map_err(|_| {
            ConfigError::new(ConfigErrorKind::Missing, None, "workers need a Tokio runtime")
        })?;
        inbox.keep_sweeping();
        let signal = inbox.watcher.subscribe(&endpoint.name, &runtime);
        metrics::announce(&endpoint.name);
        let (runner, (orders, received)) =
            (Runner::new(handler, endpoint, &inbox), unbounded_channel());
        {
            let mut all = lock(&inbox.workers);
            all.retain(|orders| !orders.is_closed());
            all.push(orders.clone());
        }
        runtime.spawn(Dispatcher::new(inbox, runner, signal).run(received));
        Ok(Self(orders))
    }

    /// Takes no more deliveries, and waits until those in hand are handled and their outcome is
    /// recorded. The rest stay in the inbox. [`Inbox::shutdown`](super::Inbox::shutdown) has a deadline.
    ///
    /// If the database is down, it gives up after 30 s. Those deliveries are then run again, unless
    /// their handlers had committed.
    pub async fn shutdown(self) {
        stop(&self.0, Order::Stop).await;
    }
}

async fn stop(workers: &UnboundedSender<Order>, order: Order) {
    // This fails only if they have stopped already.
    let _ = workers.send(order);
    workers.closed().await;
}

/// Says whether all attempts ended by themselves.
pub(super) async fn stop_all(inbox: &InboxState, deadline: Duration) -> bool {
    let all = lock(&inbox.workers).clone();
    let tell =
        |order: fn() -> Order| join_all(all.iter().map(move |workers| stop(workers, order())));
    let is_in_time = timeout(deadline, tell(|| Order::Stop)).await.is_ok();
    let _ = timeout(LAST_REPORT, tell(|| Order::CutOff)).await;
    is_in_time
}

/// Returns once all workers have looked for what is due, and have started nothing. It fails if the
/// database does.
#[cfg(feature = "testing")]
pub(super) async fn until_idle(inbox: &InboxState) -> Result<(), String> {
    let started = || inbox.locals.all().values().map(|it| lock(&it.turns).started).sum::<u64>();
    // An attempt that was running may have given work to an endpoint that had already answered.
    for round in 0.. {
        let (before, all) = (started(), lock(&inbox.workers).clone());
        for workers in all {
            let (reply, answer) = tokio::sync::oneshot::channel();
            let _ = workers.send(Order::SayWhenIdle(reply));
            answer.await.unwrap_or(Ok(()))?;
        }
        if round > 0 && started() == before {
            break;
        }
    }
    Ok(())
}

crate::text::debug_only!(Workers);
