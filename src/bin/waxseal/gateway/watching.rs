//! Runs the monitor of whichever settings are in force, and hands its notices to the sender.

use std::sync::Arc;
use std::time::Duration;

use waxseal::internal;

use super::notify::Outbox;
use super::state::Gateway;

const LOOK_EVERY: Duration = Duration::from_millis(500);
const LAST_SAVE: Duration = Duration::from_secs(2);

pub async fn run(gateway: Arc<Gateway>) {
    let outbox = Outbox::default();
    let look = async {
        loop {
            // The settings are not held meanwhile, since a reload must be able to free them.
            let (monitor, is_told) = {
                let config = gateway.config();
                (config.monitor.clone(), config.notify.is_some())
            };
            match monitor {
                Some(monitor) if is_told => outbox.add(monitor.check().await),
                Some(monitor) => internal::save_counts(&monitor).await,
                None => {}
            }
            tokio::time::sleep(LOOK_EVERY).await;
        }
    };
    tokio::join!(look, outbox.send_for_ever(|| gateway.config().notify.clone()));
}

/// Saves the counts of the last seconds, unless the database keeps the shutdown waiting.
pub async fn save(gateway: &Gateway) {
    if let Some(monitor) = &gateway.config().monitor {
        let _ = tokio::time::timeout(LAST_SAVE, monitor.save()).await;
    }
}
