//! Each route's metrics.
//!
//! They are kept with the routes and written here, because the exporter cannot drop a series. With
//! it, a file whose routes come and go would take more memory at each reload.

use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use http::StatusCode;
use metrics_exporter_prometheus::formatting::{
    sanitize_label_value, write_help_line, write_type_line,
};

use crate::gateway::proxy::outcome::Outcome;

const REQUESTS: &str = "waxseal_gateway_requests_total";
const RESPONSES: &str = "waxseal_gateway_responses_total";
const DURATION: &str = "waxseal_gateway_request_duration_seconds";

/// Senders give up after 3, 5, 10 or 30 seconds.
const BUCKETS: [f64; 10] = [0.001, 0.005, 0.025, 0.1, 0.25, 1.0, 3.0, 5.0, 10.0, 30.0];

/// The metrics of all routes, by their paths.
pub type ByPath = BTreeMap<String, Arc<RouteMetrics>>;

#[derive(Default)]
pub struct RouteMetrics {
    outcomes: [AtomicU64; Outcome::ALL.len()],
    /// They are for the statuses from 1xx to 5xx.
    responses: [AtomicU64; 5],
    /// Each request is in one of these. The last is for those that are slower than every bucket.
    durations: [AtomicU64; BUCKETS.len() + 1],
    total_micros: AtomicU64,
    /// It is set once a monitor watches the route while that is open.
    pub open: std::sync::OnceLock<waxseal::internal::OpenRoute>,
}

impl RouteMetrics {
    /// A status above 599 counts as 5xx.
    pub fn count(&self, outcome: Outcome, status: StatusCode, duration: Duration) {
        let bucket = BUCKETS.partition_point(|bound| *bound < duration.as_secs_f64());
        self.outcomes[outcome as usize].fetch_add(1, Relaxed);
        self.responses[usize::from(status.as_u16() / 100).clamp(1, 5) - 1].fetch_add(1, Relaxed);
        self.durations[bucket].fetch_add(1, Relaxed);
        self.total_micros.fetch_add(duration.as_micros() as u64, Relaxed);
    }
}

/// Adds them to `text`, in Prometheus's text format.
pub fn write(routes: &ByPath, text: &mut String) -> fmt::Result {
    let label = |path| format!("route=\"{}\"", sanitize_label_value(path));
    let routes: Vec<_> = routes.iter().map(|(path, metrics)| (label(path), metrics)).collect();
    let begin = |text: &mut String, name, kind, help| {
        write_help_line(text, name, None, None, help);
        write_type_line(text, name, None, None, kind);
    };
    begin(text, REQUESTS, "counter", "Requests by their route and how they ended.");
    for (route, metrics) in &routes {
        for (outcome, count) in Outcome::ALL.map(Outcome::name).iter().zip(&metrics.outcomes) {
            writeln!(text, "{REQUESTS}{{{route},outcome=\"{outcome}\"}} {}", count.load(Relaxed))?;
        }
    }
    begin(text, RESPONSES, "counter", "Responses by their route and their class of status.");
    for (route, metrics) in &routes {
        for (class, count) in (1..).zip(&metrics.responses) {
            writeln!(text, "{RESPONSES}{{{route},status=\"{class}xx\"}} {}", count.load(Relaxed))?;
        }
    }
    begin(text, DURATION, "histogram", "The time from a request's head to its response's head.");
    for (route, metrics) in &routes {
        let (bounds, mut count) = (BUCKETS.iter().map(f64::to_string).chain(["+Inf".into()]), 0);
        for (bound, more) in bounds.zip(&metrics.durations) {
            count += more.load(Relaxed);
            writeln!(text, "{DURATION}_bucket{{{route},le=\"{bound}\"}} {count}")?;
        }
        let seconds = metrics.total_micros.load(Relaxed) as f64 / 1e6;
        writeln!(text, "{DURATION}_sum{{{route}}} {seconds}\n{DURATION}_count{{{route}}} {count}")?;
    }
    Ok(())
}
