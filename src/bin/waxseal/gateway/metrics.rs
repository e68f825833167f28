//! The gateway's Prometheus metrics.

use std::sync::OnceLock;

use metrics::{Counter, counter, gauge};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};

use crate::failure::Failure;

pub fn start() -> Result<PrometheusHandle, Failure> {
    Ok(PrometheusBuilder::new().install_recorder()?)
}

pub fn count_error(code: &'static str) {
    counter!("waxseal_gateway_errors_total", "code" => code).increment(1);
}

pub fn count_reload(is_loaded: bool) {
    let outcome = if is_loaded { "loaded" } else { "failed" };
    counter!("waxseal_gateway_reloads_total", "outcome" => outcome).increment(1);
}

pub fn count_eviction() {
    counter!("waxseal_gateway_evictions_total").increment(1);
}

pub fn count_dropped_lines(lines: usize) {
    counter!("waxseal_gateway_log_lines_dropped_total").increment(lines as u64);
}

pub fn set_connections(open: usize) {
    gauge!("waxseal_gateway_connections").set(open as f64);
}

/// A route's response counters, indexed by the first digit of the status.
#[derive(Default)]
pub struct ResponseCounters([OnceLock<Counter>; 10]);

impl ResponseCounters {
    pub fn count(&self, route: &str, status: u16) {
        let class = usize::from(status / 100) % 10;
        let register = || {
            let labels = [("route", route.to_owned()), ("status", format!("{class}xx"))];
            counter!("waxseal_gateway_responses_total", &labels)
        };
        self.0[class].get_or_init(register).increment(1);
    }
}
