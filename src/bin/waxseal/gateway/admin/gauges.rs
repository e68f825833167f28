//! The Prometheus gauges, which are read when they are asked for.

use std::time::SystemTime;

use metrics::{describe_gauge, gauge};
use waxseal::inbox::Backlog;

use super::health::StoreHealth;
use crate::gateway::state::Gateway;

const CONNECTIONS: &str = "waxseal_gateway_connections";
const CERTIFICATE_EXPIRY: &str = "waxseal_gateway_certificate_expiry_timestamp_seconds";
const STORE_UP: &str = "waxseal_store_up";
const STORE_FILL: &str = "waxseal_store_fill_ratio";
const PENDING: &str = "waxseal_inbox_pending";
const DEAD: &str = "waxseal_inbox_dead";
const OLDEST_AGE: &str = "waxseal_inbox_oldest_age_seconds";
const INBOX_BYTES: &str = "waxseal_inbox_bytes";
const INBOX_FILL: &str = "waxseal_inbox_fill_ratio";

pub fn describe() {
    describe_gauge!(CONNECTIONS, "Open connections, and further HTTP/2 streams on them.");
    describe_gauge!(CERTIFICATE_EXPIRY, "When the listener's certificate expires.");
    describe_gauge!(STORE_UP, "1 if the store can be used, and 0 if not.");
    describe_gauge!(STORE_FILL, "How much of its room the key with the most records has used.");
    describe_gauge!(PENDING, "Deliveries in the inbox that are not handled yet.");
    describe_gauge!(DEAD, "Deliveries in the inbox that are no longer retried.");
    describe_gauge!(OLDEST_AGE, "How long ago the oldest pending delivery was received.");
    describe_gauge!(INBOX_BYTES, "The size of all of a route's deliveries in the inbox.");
    describe_gauge!(
        INBOX_FILL,
        "How much of `max_size` is pending or dead. At 1, deliveries get 503."
    );
}

/// Brings the gauges up to date. Those of a store that does not answer keep their last values.
pub fn update(gateway: &Gateway, stores: &[StoreHealth], backlogs: Option<&[Backlog]>) {
    let (config, now) = (gateway.config(), SystemTime::now());
    let seconds = |from, to: SystemTime| to.duration_since(from).unwrap_or_default().as_secs_f64();
    gauge!(CONNECTIONS).set(gateway.connection_limit.taken() as f64);
    if let Some(expiry) = config.tls.as_ref().and_then(|tls| tls.certificate.expiry()) {
        gauge!(CERTIFICATE_EXPIRY).set(seconds(SystemTime::UNIX_EPOCH, expiry));
    }
    for store in stores {
        gauge!(STORE_UP, "store" => store.name).set(u8::from(store.fill.is_some()));
    }
    let fill = gauge!(STORE_FILL);
    stores.iter().filter_map(|store| store.fill).reduce(f64::max).inspect(|most| fill.set(*most));

    let of_route = |route: &str| {
        [PENDING, DEAD, OLDEST_AGE, INBOX_BYTES, INBOX_FILL]
            .map(|name| gauge!(name, "route" => route.to_owned()))
    };
    config
        .routes
        .iter()
        .flat_map(|route| &route.inbox)
        .for_each(|inbox| drop(of_route(&inbox.name)));
    for backlog in backlogs.unwrap_or_default() {
        let age = backlog.oldest_pending.map_or(0.0, |received| seconds(received, now));
        let fill = backlog.fill.unwrap_or_default();
        let values = [backlog.pending as f64, backlog.dead as f64, age, backlog.size as f64, fill];
        of_route(&backlog.endpoint).iter().zip(values).for_each(|(gauge, value)| gauge.set(value));
    }
}
