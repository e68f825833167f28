//! The gateway's Prometheus counters, apart from those in `route_metrics`.
//!
//! Every counter starts at zero. One that first appeared at one would hide that first event from
//! Prometheus's `increase`.

use metrics::{counter, describe_counter};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};

use crate::failure::Failure;

const ERRORS: &str = "waxseal_gateway_errors_total";
const RELOADS: &str = "waxseal_gateway_reloads_total";
const EVICTIONS: &str = "waxseal_gateway_evictions_total";
const DROPPED_LINES: &str = "waxseal_gateway_log_lines_dropped_total";

pub fn start(error_codes: impl Iterator<Item = &'static str>) -> Result<PrometheusHandle, Failure> {
    let exporter = PrometheusBuilder::new().install_recorder()?;
    describe_counter!(ERRORS, "The gateway's own errors, by their code.");
    describe_counter!(RELOADS, "Reloads of the file, by whether it loaded.");
    describe_counter!(EVICTIONS, "Stalled connections that were closed to make room.");
    describe_counter!(
        DROPPED_LINES,
        "Log lines that were dropped because the log's reader was behind."
    );

    error_codes.for_each(|code| counter!(ERRORS, "code" => code).increment(0));
    ["loaded", "failed"].into_iter().for_each(|it| counter!(RELOADS, "outcome" => it).increment(0));
    [EVICTIONS, DROPPED_LINES].into_iter().for_each(|name| counter!(name).increment(0));
    Ok(exporter)
}

pub fn count_error(code: &'static str) {
    counter!(ERRORS, "code" => code).increment(1);
}

pub fn count_reload(is_loaded: bool) {
    counter!(RELOADS, "outcome" => if is_loaded { "loaded" } else { "failed" }).increment(1);
}

pub fn count_eviction() {
    counter!(EVICTIONS).increment(1);
}

pub fn count_dropped_lines(lines: usize) {
    counter!(DROPPED_LINES).increment(lines as u64);
}
