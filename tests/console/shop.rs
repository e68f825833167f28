//! An inbox with a console.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use sqlx::sqlite::{SqliteConnectOptions, SqlitePool};
use tempfile::TempDir;
use waxseal::inbox::{Endpoint, Inbox};
use waxseal::store::SqlStore;
use waxseal::{Key, Monitor, schemes};

use crate::site::{Site, console};
use crate::support::{Rig, code, header, key};

pub struct Shop {
    pub rig: Rig,
    pub store: SqlStore,
    pub inbox: Inbox,
    pub endpoint: Endpoint,
    pub app: Router,
    pub site: Site,
    pub monitor: Monitor,
    folder: Arc<TempDir>,
}

impl Shop {
    pub async fn open() -> Self {
        Self::start(Rig::new(schemes::stripe()), Arc::new(TempDir::new().unwrap()), key()).await
    }

    /// Another process on the same database, with this key.
    pub async fn replica(&self, key: Key) -> Self {
        Self::start(self.rig.clone(), self.folder.clone(), key).await
    }

    async fn start(rig: Rig, folder: Arc<TempDir>, key: Key) -> Self {
        let file = SqliteConnectOptions::new().filename(folder.path().join("db"));
        let pool = SqlitePool::connect_with(file.create_if_missing(true)).await.unwrap();
        let store = SqlStore::builder(pool).clock(rig.clock.clone()).build().unwrap();
        let inbox = Inbox::new(store.clone());
        let endpoint = inbox.endpoint("/hook");
        let receiver = endpoint.receiver(rig.builder().keys(key)).unwrap();
        let console = console().route("/hook", receiver.layer()).inbox(inbox.clone());
        let (monitor, site) = (console.monitor(), Site::of(console));
        let app = Router::new().fallback_service(receiver);
        Self { rig, store, inbox, endpoint, app, site, monitor, folder }
    }

    pub fn files_have(&self, text: &str) -> bool {
        let files = self.folder.path().read_dir().unwrap();
        let mut contents = files.map(|file| std::fs::read(file.unwrap().path()).unwrap());
        contents.any(|bytes| String::from_utf8_lossy(&bytes).contains(text))
    }

    pub async fn event(&self, id: &str) -> String {
        self.send(&serde_json::json!({ "id": id }).to_string()).await
    }

    /// It gives the signature.
    pub async fn send(&self, body: &str) -> String {
        let request = self.rig.post(body.to_owned());
        assert_eq!(code(&self.app, &request).await, "ok");
        header(&request, "stripe-signature")
    }

    /// The page that asks first, and the fields of its form.
    pub async fn question(&self, action: &str, search: &str) -> (String, String) {
        let page = self.site.page(&format!("/confirm?action={action}&{search}")).await;
        let fields = page.split("<input type=\"hidden\" name=\"").skip(1);
        let fields = fields.map(|it| it.split("\">").next().unwrap().replace("\" value=\"", "="));
        let form = fields.collect::<Vec<_>>().join("&");
        (page, form)
    }

    /// Asks, agrees, and gives the page that follows.
    pub async fn confirm(&self, action: &str, search: &str) -> String {
        self.agree(action, &self.question(action, search).await.1).await
    }

    pub async fn agree(&self, action: &str, form: &str) -> String {
        let reply = self.site.ask("POST", &format!("/{action}"), form).await;
        assert_eq!(reply.status, 303, "{reply:?}");
        self.site.page(reply.header("location").strip_prefix("/console").unwrap()).await
    }

    pub async fn until_backlog(&self, pending: u64, dead: u64) {
        for _ in 0..6000 {
            let backlog = self.inbox.backlogs().await.unwrap().remove(0);
            if (backlog.pending, backlog.dead) == (pending, dead) {
                return;
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        panic!("the backlog never had {pending} pending and {dead} dead");
    }
}

/// Each delivery's link and sender's id, in the order of the page.
pub fn listed(page: &str) -> Vec<(&str, &str)> {
    let links = page.split("href=\"/console").filter(|link| link.starts_with("/deliveries/"));
    links.map(|link| link.split('<').next().unwrap().split_once("\">").unwrap()).collect()
}
