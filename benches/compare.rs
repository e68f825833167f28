//! waxseal beside its peers and the limit. `cargo bench --bench compare [-- PART...]`

mod compare {
    pub mod api;
    pub mod peers;
    pub mod schemes;
    pub mod sizes;
    pub mod store;
}
mod support;

use std::net::SocketAddr;

use axum::extract::ConnectInfo;
use http::StatusCode;
use metrics_exporter_prometheus::PrometheusBuilder;
use waxseal::Rate;

use crate::compare::{api, peers, schemes, sizes, store};
use crate::support::*;

async fn refusals() {
    let mut app = behind(stripe());
    let stale = || {
        let body = event("id", KIB);
        with_signature(&stripe_signature(now() - 999, &body), body)
    };
    let times = interleaved(3, 301, async |case| match case {
        0 => time(&mut app, batch(200, || delivery(event("id", KIB))), StatusCode::OK).await,
        1 => time(&mut app, batch(200, stale), StatusCode::UNAUTHORIZED).await,
        _ => {
            time(
                &mut app,
                batch(200, || with_signature("t=1,v1=zz", event("id", KIB))),
                StatusCode::BAD_REQUEST,
            )
            .await
        }
    });
    let times = times.await;
    println!(
        "\n1 KiB: good {:.0} ns, stale {:.0} ns, malformed {:.0} ns",
        times[0], times[1], times[2]
    );
}

/// A handler that has to wait makes the layer keep a timer for its lease.
async fn waiting() {
    let ours = yielding().route_layer(stripe().build().unwrap()).with_state(());
    let mut apps = [yielding().with_state(()), ours, peers::webhook_verify(yielding())];
    let run = async |index: usize| {
        time(&mut apps[index], batch(200, || delivery(event("id", KIB))), StatusCode::OK).await
    };
    let times = interleaved(3, 501, run).await;
    println!(
        "a handler that yields: bare {:.0} ns, waxseal {:.0} ns, webhook-verify {:.0} ns",
        times[0], times[1], times[2]
    );
}

/// Callers from a thousand addresses, none of which reaches its rate.
async fn unsigned_callers() {
    let mut apps =
        [bare().with_state(()), behind(stripe().allow_unsigned(Rate::per_second(1_000_000)))];
    let caller = || {
        let (mut request, number) = (unsigned(event("id", KIB)), fastrand::u32(..1000));
        let address = SocketAddr::from(((0x0a00_0000 + number).to_be_bytes(), 443));
        request.extensions_mut().insert(ConnectInfo(address));
        request
    };
    let run = async |index: usize| time(&mut apps[index], batch(200, caller), StatusCode::OK).await;
    let times = interleaved(2, 501, run).await;
    println!("\nunsigned callers: bare {:.0} ns, waxseal {:.0} ns", times[0], times[1]);
}

/// Neither a subscriber nor a recorder can be removed again, so this runs last.
async fn observed() {
    let mut times = Vec::new();
    for is_observed in [false, true] {
        if is_observed {
            tracing_subscriber::fmt().with_writer(std::io::sink).init();
            PrometheusBuilder::new().install_recorder().unwrap();
        }
        let mut app = behind(stripe());
        let run = async |_| {
            time(&mut app, batch(200, || delivery(event("id", KIB))), StatusCode::OK).await
        };
        times.extend(interleaved(1, 501, run).await);
    }
    println!(
        "\n1 KiB: {:.0} ns, and with a subscriber and a recorder {:.0} ns",
        times[0], times[1]
    );
}

fn main() {
    if wants("waiting") {
        runtime().block_on(waiting());
    }
    if wants("sizes") {
        runtime().block_on(sizes::run());
    }
    if wants("api") {
        api::run();
    }
    if wants("refusals") {
        runtime().block_on(refusals());
    }
    if wants("schemes") {
        runtime().block_on(schemes::run());
    }
    if wants("unsigned") {
        runtime().block_on(unsigned_callers());
    }
    if wants("threads") {
        store::threads();
    }
    if wants("records") {
        runtime().block_on(store::records());
        runtime().block_on(store::steady_traffic());
    }
    if wants("observed") {
        runtime().block_on(observed());
    }
}
