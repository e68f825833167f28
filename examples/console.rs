//! The console, with an hour of made-up traffic on three routes, and more as you watch.
//!
//! `cargo run --example console --features console,sqlite`
//!
//! Its argument is another address to listen on. `CONSOLE_TOKEN` sets the token.

use std::net::SocketAddr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use axum::body::{Body, Bytes};
use axum::http::Request;
use axum::{Router, routing::post};
use sqlx::sqlite::{SqliteConnectOptions, SqlitePool};
use tower::ServiceExt;
use waxseal::inbox::{Delivery, HandlerError, Inbox};
use waxseal::store::SqlStore;
use waxseal::{
    Console, Key, KeyMap, ManualClock, Quota, Scheme, Secret, Signer, VerifyLayer, schemes,
};

type Failure = Box<dyn std::error::Error>;

const SECRET: &str = "a-secret-that-was-made-up";
const STEP: Duration = Duration::from_secs(5);

#[tokio::main]
async fn main() -> Result<(), Failure> {
    // The clock starts an hour ago, so that the charts have something to show.
    let start = SystemTime::now().duration_since(UNIX_EPOCH)? - Duration::from_hours(1);
    let clock = ManualClock::from_unix_millis(start.as_millis().try_into()?);
    let folder = tempfile::tempdir()?;
    let file = SqliteConnectOptions::new().filename(folder.path().join("console.db"));
    let pool = SqlitePool::connect_with(file.create_if_missing(true)).await?;
    let inbox = Inbox::new(SqlStore::builder(pool).clock(clock.clone()).build()?);

    let secret = Secret::new(SECRET)?;
    let verify = |scheme| VerifyLayer::builder(scheme).keys(secret.clone()).clock(clock.clone());
    let payments = inbox.endpoint("/webhooks/stripe").retry([STEP, 6 * STEP]);
    let stripe = payments.receiver(verify(schemes::stripe()))?;
    let _workers = payments.start_workers(on_payment)?;
    let github = verify(schemes::github()).build()?;
    let rotating = Key::new("acme", secret.clone().with_id("old"))
        .add_secret(Secret::new("its-next-secret-is-made-up-too")?.with_id("new"));
    let partners =
        [rotating.with_tier("partner"), Key::new("globex", secret.clone()).with_tier("trial")];
    let api = verify(schemes::hashdit())
        .keys(KeyMap::from_iter(partners))
        .tier_quota("partner", Quota::per_month(5000))
        .tier_quota("trial", Quota::per_month(500))
        .build()?;

    let token = std::env::var("CONSOLE_TOKEN").unwrap_or_else(|_| "a-made-up-console-token".into());
    let console = Console::new(Secret::new(&token)?)?
        .route("/webhooks/stripe", stripe.layer())
        .route("/webhooks/github", &github)
        .route("/api/orders", &api)
        .inbox(inbox);
    let monitor = console.monitor();
    let app = Router::new()
        .route_service("/webhooks/stripe", stripe)
        .route("/webhooks/github", post(async || "ok").route_layer(github))
        .route("/api/orders", post(async || "ok").route_layer(api))
        .nest_service("/console", console.into_router());

    let mut senders = Senders { app: app.clone(), clock, random: fastrand::Rng::with_seed(1) };
    for step in 0..720 {
        senders.step(step).await?;
    }
    let address = std::env::args().nth(1).unwrap_or("127.0.0.1:3000".into());
    let listener = tokio::net::TcpListener::bind(address).await?;
    println!("Open http://{}/console/ and log in with {token}", listener.local_addr()?);
    tokio::spawn(async {
        axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await
    });
    tokio::spawn(monitor.notify(|notice| eprintln!("{notice}")));
    for step in 720.. {
        tokio::select! {
            () = tokio::time::sleep(STEP) => senders.step(step).await?,
            _ = tokio::signal::ctrl_c() => break,
        }
    }
    Ok(())
}

async fn on_payment(delivery: Delivery) -> Result<(), HandlerError> {
    match delivery.json::<serde_json::Value>()?["type"].as_str() {
        Some("charge.refunded") if delivery.attempt() <= 3 => {
            Err(HandlerError::from("the shop answered 422").with_answer("no order has this charge"))
        }
        _ => Ok(()),
    }
}

struct Senders {
    app: Router,
    clock: ManualClock,
    random: fastrand::Rng,
}

impl Senders {
    async fn step(&mut self, step: u32) -> Result<(), Failure> {
        self.clock.advance(STEP);
        if self.random.bool() || step % 230 == 9 {
            let kind = if step % 230 == 9 { "charge.refunded" } else { "invoice.paid" };
            let body =
                format!(r#"{{"id":"evt_{:012x}","type":"{kind}"}}"#, self.random.u64(..1 << 48));
            let delivery = self.sign(schemes::stripe(), "default", "/webhooks/stripe", body)?;
            for _ in 0..if step.is_multiple_of(17) { 2 } else { 1 } {
                self.send(delivery.clone()).await;
            }
        }
        if self.random.u8(..4) > 0 {
            let body = format!(r#"{{"action":"opened","number":{step}}}"#);
            let mut delivery =
                self.sign(schemes::github(), "default", "/webhooks/github", body.clone())?;
            // For a while, something in front of the server prints the JSON anew.
            if (480..600).contains(&step) {
                *delivery.body_mut() = body.replace(':', ": ").replace(',', ", ").into();
                delivery.headers_mut().remove("content-length");
            }
            self.send(delivery).await;
        }
        for _ in 0..self.random.u8(..4) {
            let key = if self.random.u8(..3) == 0 { "globex" } else { "acme" };
            let call =
                self.sign(schemes::hashdit(), key, "/api/orders", r#"{"item":"apples"}"#.into())?;
            self.send(call).await;
        }
        Ok(())
    }

    fn sign(
        &self,
        scheme: Scheme,
        key: &str,
        path: &str,
        body: String,
    ) -> Result<Request<Bytes>, Failure> {
        let signer = Signer::new(scheme, Key::new(key, Secret::new(SECRET)?))?
            .with_clock(self.clock.clone());
        let request = Request::post(path).header("content-type", "application/json");
        Ok(signer.sign(request.body(Bytes::from(body))?)?)
    }

    async fn send(&self, request: Request<Bytes>) {
        let Ok(_response) = self.app.clone().oneshot(request.map(Body::from)).await;
    }
}
