//! What happens to an SQLite file under a running inbox.

use std::fs;

use waxseal::inbox::Filter;
use waxseal::schemes;

use crate::database::{Db, until};
use crate::hook::Hook;

fn size(db: &Db, ending: &str) -> u64 {
    fs::metadata(db.file().to_owned() + ending).map_or(0, |it| it.len())
}

async fn fill(hook: &Hook, ids: std::ops::Range<usize>) {
    for id in ids {
        assert_eq!(
            hook.post(format!(r#"{{"id":"{id}","a":"{}"}}"#, "x".repeat(1 << 20))).await.code(),
            "ok"
        );
    }
}

#[tokio::test]
async fn nothing_is_acknowledged_into_a_file_that_was_deleted() {
    let db = Db::sqlite();
    let hook = Hook::new(&db, schemes::stripe());
    hook.event(1).await;
    hook.inbox.check().await.unwrap();
    fs::remove_file(db.file()).unwrap();
    assert_eq!(hook.post(r#"{"id":"2"}"#).await.code(), "store-unavailable");
    assert!(hook.inbox.check().await.unwrap_err().to_string().contains("replaced or deleted"));
}

#[tokio::test]
async fn an_emptied_inbox_gives_its_room_back() {
    let db = Db::sqlite();
    let hook = Hook::new(&db, schemes::stripe());
    fill(&hook, 0..20).await;
    assert!(size(&db, "") + size(&db, "-wal") > 20 << 20);
    assert_eq!(hook.inbox.delete_all(&Filter::default()).await.unwrap().changed, 20);
    assert!(
        size(&db, "") + size(&db, "-wal") < 3 << 20,
        "{} and {}",
        size(&db, ""),
        size(&db, "-wal")
    );
}

#[tokio::test]
async fn the_log_shrinks_once_a_long_reader_has_gone() {
    let db = Db::sqlite();
    let hook = Hook::new(&db, schemes::stripe());
    hook.event("first").await;
    let mut reader = sqlx::SqlitePool::connect(&db.url).await.unwrap().begin().await.unwrap();
    sqlx::query("SELECT * FROM waxseal_queue").execute(&mut *reader).await.unwrap();
    fill(&hook, 0..20).await;
    assert!(size(&db, "-wal") > 20 << 20);
    reader.commit().await.unwrap();
    until("the log has shrunk", async || size(&db, "-wal") < 1 << 20).await;
}
