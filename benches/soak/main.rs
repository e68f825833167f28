//! Ten minutes of trouble over loopback, in each of two parts.
//!
//! `cargo bench --bench soak [callers] [restarts]`. `SOAK_SECONDS` sets another length. The second
//! part needs `redis-server`.

mod callers;
mod restarts;
#[path = "../support/mod.rs"]
mod support;

use std::time::Duration;

use peak_alloc::PeakAlloc;

use crate::support::wants;

#[global_allocator]
static HEAP: PeakAlloc = PeakAlloc;

fn main() {
    let seconds = std::env::var("SOAK_SECONDS").map_or(600, |text| text.parse().unwrap());
    let (length, runtime) =
        (Duration::from_secs(seconds), || tokio::runtime::Runtime::new().unwrap());
    if wants("callers") {
        runtime().block_on(callers::run(length));
    }
    if wants("restarts") {
        runtime().block_on(restarts::run(length));
    }
}
