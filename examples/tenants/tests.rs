//! `cargo test --example tenants --features sqlite,testing`

use axum::body::Body;
use http::Request;
use tower::ServiceExt;
use waxseal::testing::TestInbox;
use waxseal::{Scheme, Signer, samples};

use super::*;

struct Service {
    inbox: TestInbox<sqlx::Sqlite>,
    routes: Router,
}

impl Service {
    async fn with_tenants(tenants: &[&str]) -> Self {
        let (inbox, master) = (TestInbox::sqlite().await, Secret::new("A".repeat(43)).unwrap());
        let keys = IssuedKeys::open(inbox.store(), master).await.unwrap();
        let app = App { pool: inbox.pool().clone(), inbox: inbox.clone(), keys };
        let (hooks, office) = start(app, "https://shop.example").await.unwrap();
        let service = Self { inbox, routes: hooks.merge(office) };
        for tenant in tenants {
            service.office("PUT", tenant).await;
        }
        service
    }

    async fn office(&self, method: &str, tenant: &str) -> Value {
        let request = Request::builder().method(method).uri(format!("/tenants/{tenant}"));
        let response = self
            .routes
            .clone()
            .oneshot(request.body(Body::from(format!("secret of {tenant}"))).unwrap());
        let response = response.await.unwrap();
        assert_eq!(response.status(), 200);
        serde_json::from_slice(&axum::body::to_bytes(response.into_body(), 1 << 20).await.unwrap())
            .unwrap_or_default()
    }

    /// Sends a sample twice, as a sender may, and gives the status.
    async fn send(&self, scheme: Scheme, event: &str, path: &str) -> u16 {
        let sample =
            samples::request(&scheme, event, &format!("https://shop.example{path}")).unwrap();
        let secret =
            Secret::new(format!("secret of {}", path.rsplit('/').next().unwrap())).unwrap();
        let signed = Signer::new(scheme, secret).unwrap().sign(sample).unwrap();
        self.routes.clone().oneshot(signed.clone().map(Body::from)).await.unwrap();
        let response = self.routes.clone().oneshot(signed.map(Body::from)).await.unwrap();
        self.inbox.run_until_idle().await;
        response.status().as_u16()
    }
}

#[tokio::test]
async fn each_tenants_events_are_credited_once_to_that_tenant() {
    let service = Service::with_tenants(&["a", "b", "c"]).await;
    service.send(schemes::stripe(), "invoice.paid", "/stripe/a").await;
    service.send(schemes::github(), "push", "/github/b").await;
    service.send(schemes::github(), "issues", "/github/b").await;
    service.send(schemes::zeroxpay_webhook(), "Replenish", "/0xpay/c").await;
    for (tenant, balances, unhandled) in [
        ("a", json!([["usd", 2000]]), 0),
        ("b", json!([["pushes", 1]]), 1),
        ("c", json!([["USDT", 2_550_000_000_u64]]), 0),
    ] {
        let page = service.office("GET", tenant).await;
        assert_eq!(page["balances"], balances);
        assert_eq!(
            page["counts"],
            json!({ "done": 1, "unhandled": unhandled, "pending": 0, "dead": 0 })
        );
    }
}

#[tokio::test]
async fn a_credit_that_fails_is_made_later() {
    let service = Service::with_tenants(&["a"]).await;
    let rename = async |sql| sqlx::query(sql).execute(service.inbox.pool()).await.unwrap();
    rename("ALTER TABLE ledger RENAME TO away").await;
    service.send(schemes::github(), "push", "/github/a").await;
    rename("ALTER TABLE away RENAME TO ledger").await;
    assert_eq!(service.office("GET", "a").await["counts"]["pending"], 1);
    service.inbox.advance(Duration::from_secs(2)).await;
    assert_eq!(service.office("GET", "a").await["balances"], json!([["pushes", 1]]));
}

#[tokio::test]
async fn an_erased_tenant_leaves_nothing_and_the_others_stay() {
    let service = Service::with_tenants(&["a", "b"]).await;
    service.send(schemes::github(), "push", "/github/a").await;
    service.send(schemes::github(), "push", "/github/b").await;
    service.office("DELETE", "a").await;
    assert_eq!(service.send(schemes::github(), "push", "/github/a").await, 401);
    let page = service.office("GET", "a").await;
    assert_eq!([&page["balances"], &page["deliveries"]["entries"]], [&json!([]); 2]);
    assert_eq!(service.office("GET", "b").await["deliveries"]["entries"][0]["event_type"], "push");
}
