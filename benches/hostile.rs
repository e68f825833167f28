//! What the worst unsigned request costs in each scheme, and in a diagnosis, beside what Stripe's
//! scheme takes to refuse as many bytes.
//!
//! Each request has well-formed credentials and a wrong signature, so it gets as far as a stranger
//! can. The parts are `bodies`, `queries` and `diagnosis`.

#[path = "hostile/forger.rs"]
mod forger;
mod support;

use axum::body::{Body, Bytes};
use cpu_time::ProcessTime;
use http::Request;
use tower::ServiceExt;
use waxseal::{Refusal, schemes};

use self::forger::Forger;
use self::support::{KIB, MIB, runtime, wants};

/// The least processor time of a few runs, in milliseconds. That leaves out what else the machine was doing.
async fn cost(forger: &Forger, request: &Request<Bytes>) -> (f64, &'static str) {
    let (mut least, mut code) = (f64::MAX, "");
    for _ in 0..5 {
        let start = ProcessTime::now();
        let response = forger.app.clone().oneshot(request.clone().map(Body::from)).await.unwrap();
        least = least.min(start.elapsed().as_secs_f64() * 1e3);
        code = response.extensions().get::<Refusal>().expect("a forgery is refused").code();
    }
    (least, code)
}

async fn compare(
    what: &str,
    size: usize,
    forge: fn(&Forger, usize) -> Vec<(String, Request<Bytes>)>,
) {
    let stripe = Forger::new("stripe");
    let (plain, _) = cost(&stripe, &stripe.ordinary(size)).await;
    println!("\n{what} of {} KiB. Stripe refuses that many bytes in {plain:.3} ms.", size / KIB);
    println!("{:28}{:>10}{:>10}{:>9}  input", "scheme", "ordinary", "worst", "x Stripe");
    for name in schemes::names() {
        let forger = Forger::new(name);
        let (ordinary, _) = cost(&forger, &forger.ordinary(size)).await;
        let mut worst = (ordinary, "an ordinary body".to_owned());
        for (input, request) in forge(&forger, size) {
            let (time, code) = cost(&forger, &request).await;
            if time > worst.0 {
                worst = (time, format!("{input} ({code})"));
            }
        }
        println!("{name:28}{ordinary:10.3}{:10.3}{:9.1}  {}", worst.0, worst.0 / plain, worst.1);
    }
}

async fn diagnosis() {
    println!("\nOne diagnosis, in ms.");
    println!("{:28}{:>6}{:>10}{:>10}  input", "scheme", "KiB", "ordinary", "worst");
    for name in ["stripe", "nowpayments", "adyen", "twilio", "sendgrid"] {
        let forger = Forger::new(name);
        for size in [32 * KIB, 2 * MIB] {
            let time = async |request: &Request<Bytes>| {
                let start = ProcessTime::now();
                forger.layer.diagnose(request).await;
                start.elapsed().as_secs_f64() * 1e3
            };
            let (ordinary, mut worst) = (time(&forger.ordinary(size)).await, (0.0, String::new()));
            for (input, request) in forger.with_worst_bodies(size) {
                let time = time(&request).await;
                if time > worst.0 {
                    worst = (time, input);
                }
            }
            println!("{name:28}{:6}{ordinary:10.0}{:10.0}  {}", size / KIB, worst.0, worst.1);
        }
    }
}

fn main() {
    runtime().block_on(async {
        if wants("bodies") {
            compare("Bodies", 2 * MIB, Forger::with_worst_bodies).await;
        }
        if wants("queries") {
            compare("Queries", 60 * KIB, Forger::with_worst_queries).await;
        }
        if wants("diagnosis") {
            diagnosis().await;
        }
    });
}
