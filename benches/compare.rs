//! waxseal beside its peers and the limit. `cargo bench --bench compare [-- PART...]`

mod compare {
    pub mod api;
    pub mod peers;
    pub mod sizes;
    pub mod store;
}
mod support;

use http::StatusCode;

use crate::compare::{api, peers, sizes, store};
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
    if wants("threads") {
        store::threads();
    }
    if wants("records") {
        runtime().block_on(store::records());
        runtime().block_on(store::steady_traffic());
    }
}
