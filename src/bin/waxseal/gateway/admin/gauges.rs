//! The Prometheus gauges, which are read when they are asked for.

use std::time::SystemTime;

use metrics::{describe_gauge, gauge};

use super::health::StoreHealth;
use crate::gateway::state::Gateway;

const CONNECTIONS: &str = "waxseal_gateway_connections";
const CERTIFICATE_EXPIRY: &str = "waxseal_gateway_certificate_expiry_timestamp_seconds";
const STORE_UP: &str = "waxseal_store_up";
const STORE_FILL: &str = "waxseal_store_fill_ratio";

pub fn describe() {
    describe_gauge!(CONNECTIONS, "Open connections, and further HTTP/2 streams on them.");
    describe_gauge!(CERTIFICATE_EXPIRY, "When the listener's certificate expires.");
    describe_gauge!(STORE_UP, "1 if the store can be used, and 0 if not.");
    describe_gauge!(STORE_FILL, "How much of its room the key with the most records has used.");
}

/// Brings the gauges up to date. Those of a store that does not answer keep their last values.
pub fn update(gateway: &Gateway, stores: &[StoreHealth]) {
    let config = gateway.config();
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
}
