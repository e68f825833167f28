//! What a stranger's worst requests cost the gateway, and what they leave for honest traffic.
//!
//! `cargo bench --bench gateway_cost [paths] [flood]`

mod inputs;
#[path = "../support/mod.rs"]
mod support;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::inputs::Input;
use crate::support::gateway::{Gateway, route, serve, wire};
use crate::support::*;

const ROUNDS: usize = 5;
const CONNECTIONS: usize = 4;

/// Returns the routes that make this many with `/stripe`. An odd path could lead to any of them.
fn routes_below_stripe(count: usize) -> String {
    (1..count).map(|number| route(&format!("/stripe/{number}/:id/hook"), "stripe", "")).collect()
}

/// The gateway's processor time for one refusal, in microseconds.
fn cost(gateway: &Gateway, request: &[u8]) -> f64 {
    let count = (8 * MIB / request.len()).min(400);
    let (mut connection, before) = (gateway.connect(), gateway.cpu_time());
    for _ in 0..count {
        let (status, body) = connection.ask(request).unwrap();
        assert!((400..500).contains(&status), "{status} {body}");
    }
    (gateway.cpu_time() - before).as_secs_f64() * 1e6 / count as f64
}

fn paths() {
    let gateways = [1, 10_000].map(|count| {
        Gateway::start(3000, &(route("/stripe", "stripe", "") + &routes_below_stripe(count)))
    });
    let short = inputs::get("/stripe");
    println!("Each cell has µs, times a plain path of the same length, and times `/stripe`.");
    println!("| path | 1 route | 10,000 routes |\n| --- | --- | --- |");
    for Input { name, worst, ordinary } in inputs::paths() {
        let cells = gateways.each_ref().map(|gateway| {
            let rounds =
                [(); ROUNDS].map(|()| [&worst, &ordinary, &short].map(|it| cost(gateway, it)));
            let [worst, same_size, short] =
                [0, 1, 2].map(|at| median(rounds.map(|it| it[at]).into()));
            format!("{worst:.0} ({:.1}, {:.1})", worst / same_size, worst / short)
        });
        println!("| {name} | {} |", cells.join(" | "));
    }
}

/// Honest deliveries a second, while other connections send `hostile` as fast as it is refused.
fn honest_rate(gateway: &Gateway, hostile: &[u8]) -> f64 {
    let is_over = AtomicBool::new(false);
    let stranger = || {
        let mut connection = gateway.connect();
        while !is_over.load(Relaxed) {
            match connection.ask(hostile) {
                Ok((status, body)) => assert!(status >= 400, "{status} {body}"),
                Err(_) => connection = gateway.connect(),
            }
        }
    };
    let sender = || {
        let (mut connection, started, mut count) = (gateway.connect(), Instant::now(), 0.0);
        while started.elapsed() < Duration::from_millis(600) {
            let answer = connection.ask(&wire(&delivery(event("id", KIB)))).unwrap();
            assert_eq!(answer, (200, String::new()));
            count += 1.0;
        }
        count / started.elapsed().as_secs_f64()
    };
    std::thread::scope(|scope| {
        let _strangers = [(); CONNECTIONS].map(|()| scope.spawn(stranger));
        std::thread::sleep(Duration::from_millis(100));
        let rates = [(); CONNECTIONS].map(|()| scope.spawn(sender)).map(|sender| sender.join());
        is_over.store(true, Relaxed);
        rates.into_iter().map(Result::unwrap).sum()
    })
}

fn flood() {
    let routes = [route("/hook", "stripe", ""), inputs::routes(), routes_below_stripe(100)];
    let gateway = Gateway::start(serve(bare().with_state(())), &routes.concat());
    println!("| input | refusal | honest rate beside it | beside ordinary ones | ratio |");
    println!("| --- | --- | --- | --- | --- |");
    let mut missed = Vec::new();
    let costliest =
        |group: Vec<Input>| group.into_iter().max_by_key(|it| cost(&gateway, &it.worst) as u64);
    let forgeries = inputs::forgeries().into_iter().filter_map(costliest);
    for Input { name, worst, ordinary } in inputs::paths().into_iter().chain(forgeries) {
        let (_, problem) = gateway.connect().ask(&worst).unwrap();
        let code = problem.split(r#""code":""#).nth(1).and_then(|it| it.split('"').next()).unwrap();
        // The host's speed drifts within seconds, so each ratio is of two runs back to back.
        let pairs = [(); ROUNDS].map(|()| [&worst, &ordinary].map(|it| honest_rate(&gateway, it)));
        let [hostile, usual] = [0, 1].map(|at| median(pairs.map(|it| it[at]).into()));
        let ratio = median(pairs.map(|[hostile, usual]| hostile / usual).into());
        println!("| {name} | `{code}` | {hostile:.0} | {usual:.0} | {ratio:.2} |");
        missed.extend((ratio < 0.5).then_some(name));
    }
    assert!(missed.is_empty(), "honest traffic lost over half its rate beside {missed:?}");
}

fn main() {
    if wants("paths") {
        paths();
    }
    if wants("flood") {
        flood();
    }
}
