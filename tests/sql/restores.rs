//! Issued keys, when the database goes back in time under a running process.

use std::time::Duration;

use axum::Router;
use waxseal::issued::{Grant, IssuedKeys, NewSecret};
use waxseal::{Key, schemes};

use crate::database::Db;
use crate::support::{Rig, code, echo, secret};

on_both! {
    a_change_after_a_restore_takes_effect,
    a_key_that_the_backup_lacks_is_gone,
    a_restore_undoes_no_revocation_or_rotation_that_was_seen,
}

fn keys(db: &Db, rig: &Rig) -> IssuedKeys {
    let store = db.pool().store().clock(rig.clock.clone()).build().unwrap();
    IssuedKeys::new(&store, [secret("AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8=")]).unwrap()
}

/// A server, and an operator in another process.
struct Running {
    db: Db,
    rig: Rig,
    app: Router,
    admin: IssuedKeys,
}

impl Running {
    fn on(db: Db) -> Self {
        let rig = Rig::new(schemes::recommended());
        let (app, admin) = (echo(rig.builder().keys(keys(&db, &rig))), keys(&db, &rig));
        Self { db, rig, app, admin }
    }

    async fn create(&self, id: &str) -> NewSecret {
        self.admin.create(id, &Grant::default()).await.unwrap()
    }

    async fn code(&self, id: &str, issued: &NewSecret) -> &'static str {
        self.rig.pass_seconds(2);
        code(&self.app, &self.rig.post_as(&Key::new(id, secret(issued.expose())), "")).await
    }

    async fn on_each_table(&self, sql: &str) {
        for table in ["waxseal_keys", "waxseal_secrets"] {
            self.db.pool().run(&sql.replace("NAME", table)).await;
        }
    }

    async fn back_up(&self) {
        self.on_each_table("CREATE TABLE old_NAME AS SELECT * FROM NAME").await;
    }

    async fn restore(&self) {
        self.on_each_table("DELETE FROM NAME; INSERT INTO NAME SELECT * FROM old_NAME").await;
    }
}

async fn a_change_after_a_restore_takes_effect(db: Db) {
    let it = Running::on(db);
    let (acme, other) = (it.create("acme").await, it.create("other").await);
    it.back_up().await;
    let change_other = async || it.admin.update("other", &Grant::default()).await.unwrap();
    for _ in 0..3 {
        change_other().await;
    }
    assert_eq!(it.code("acme", &acme).await, "ok");
    it.restore().await;
    // There are as many changes as were lost, and the last is to the same key.
    it.admin.revoke("acme").await.unwrap();
    for _ in 0..2 {
        change_other().await;
    }
    assert_eq!(
        [it.code("acme", &acme).await, it.code("other", &other).await],
        ["bad-signature", "ok"]
    );
}

async fn a_key_that_the_backup_lacks_is_gone(db: Db) {
    let it = Running::on(db);
    it.create("other").await;
    it.back_up().await;
    let (lost, revoked) = (it.create("lost").await, it.create("revoked").await);
    it.admin.revoke("revoked").await.unwrap();
    assert_eq!(it.code("lost", &lost).await, "ok");
    it.restore().await;
    assert_eq!(it.code("lost", &lost).await, "bad-signature");
    let anew = it.create("revoked").await;
    assert_eq!(
        [it.code("revoked", &revoked).await, it.code("revoked", &anew).await],
        ["bad-signature", "ok"]
    );
}

async fn a_restore_undoes_no_revocation_or_rotation_that_was_seen(db: Db) {
    let mut it = Running::on(db);
    let (acme, leaked, other) =
        (it.create("acme").await, it.create("leaky").await, it.create("other").await);
    it.back_up().await;
    it.rig.pass_seconds(60);
    it.admin.revoke("acme").await.unwrap();
    it.admin.rotate("leaky", Duration::ZERO).await.unwrap();
    assert_eq!(it.code("other", &other).await, "ok");
    // A restore begins by emptying the tables.
    it.on_each_table("DELETE FROM NAME").await;
    assert_eq!(it.code("other", &other).await, "bad-signature");
    it.restore().await;

    for _before_and_after_a_restart in 0..2 {
        assert_eq!(it.code("acme", &acme).await, "bad-signature");
        assert_eq!(it.code("leaky", &leaked).await, "key-expired");
        assert_eq!(it.code("other", &other).await, "ok");
        it.app = echo(it.rig.builder().keys(keys(&it.db, &it.rig)));
    }
    let next = it.admin.rotate("leaky", Duration::ZERO).await.unwrap();
    assert_eq!(it.code("leaky", &next).await, "ok");
}

#[tokio::test]
async fn a_file_that_was_replaced_is_not_read_any_more() {
    for (removed, expected) in
        [(&["-wal", "-shm", ""][..], "bad-signature"), (&["-wal", "-shm"], "key-lookup-failed")]
    {
        let it = Running::on(Db::sqlite());
        let (acme, file) = (it.create("acme").await, it.db.file());
        assert_eq!(it.code("acme", &acme).await, "ok");
        it.db.pool().run(&format!("VACUUM INTO '{file}.backup'")).await;
        for ending in removed {
            std::fs::remove_file(format!("{file}{ending}")).unwrap();
        }
        let backup = format!("sqlite://{file}.backup");
        let store = crate::database::Pool::to(&backup, 1);
        store.run("UPDATE waxseal_keys SET revoked_at = 1, revision = revision + 1").await;
        if removed.contains(&"") {
            std::fs::copy(format!("{file}.backup"), file).unwrap();
        }
        it.rig.pass_seconds(3);
        assert_eq!(it.code("acme", &acme).await, expected);
    }
}
