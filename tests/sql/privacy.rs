//! The database's connection, tables and files are closed to others.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use waxseal::schemes;

use crate::database::{Db, Pool};
use crate::hook::Hook;

const ENDINGS: [&str; 3] = ["", "-wal", "-shm"];

/// Closing a file in this process would drop SQLite's locks on it, so another reads them.
fn is_in_a_file(db: &Db) -> bool {
    let mut grep = Command::new("grep");
    grep.args(["-q", "card-4242"]).args(ENDINGS.map(|it| db.file().to_owned() + it));
    grep.status().unwrap().success()
}

#[tokio::test]
async fn what_an_earlier_release_deleted_is_erased_at_the_upgrade() {
    let db = Db::sqlite();
    let pool = db.pool();
    pool.run(&pool.store().build().unwrap().migrations()[..2].concat()).await;
    let name = "card-4242".repeat(5000);
    pool.run(&format!(
        "INSERT INTO waxseal_endpoints VALUES ('{name}', 0); DELETE FROM waxseal_endpoints"
    ))
    .await;
    assert!(is_in_a_file(&db));
    connect(&pool).await.unwrap();
    assert!(!is_in_a_file(&db));
}

#[tokio::test]
async fn a_deleted_delivery_leaves_nothing_in_the_files() {
    let db = Db::sqlite();
    let hook = Hook::new(&db, schemes::stripe());
    for (id, repeats) in [("small", 1), ("large", 5000)] {
        hook.event(format!("beside {id}")).await;
        let body = format!(r#"{{"id":"{id}","note":"{}"}}"#, "card-4242".repeat(repeats));
        assert_eq!(hook.post(body).await.code(), "ok");
        assert!(is_in_a_file(&db));
        assert!(hook.inbox.delete(&hook.entries().await.pop().unwrap().id).await.unwrap());
        assert!(!is_in_a_file(&db), "{id}");
        hook.inbox.delete(&hook.entries().await[0].id).await.unwrap();
    }
}

#[tokio::test]
async fn files_that_everyone_can_read_are_closed_and_a_groups_are_left() {
    for (mode, expected) in [(0o644, 0o600), (0o666, 0o600), (0o660, 0o660)] {
        let db = Db::sqlite();
        let (pool, files) = (db.pool(), ENDINGS.map(|it| db.file().to_owned() + it));
        pool.run("PRAGMA journal_mode = WAL; CREATE TABLE orders (id)").await;
        files.iter().for_each(|it| fs::set_permissions(it, Permissions::from_mode(mode)).unwrap());
        pool.store().build().unwrap().connect().await.unwrap();
        assert_eq!(
            files.map(|it| fs::metadata(it).unwrap().permissions().mode() & 0o777),
            [expected; 3]
        );
    }
}

const ROLES: &str = "CREATE ROLE anon; CREATE ROLE staff LOGIN; CREATE ROLE reports LOGIN; \
    ALTER DEFAULT PRIVILEGES IN SCHEMA public GRANT ALL ON TABLES TO anon, staff; \
    ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO PUBLIC; CREATE TABLE waxseal_own (a int)";

/// How many of the store's tables the role has any right on.
async fn open_to(pool: &Pool, role: &str) -> i64 {
    let rights = "'select, insert, update, delete, truncate'";
    let tables = "pg_tables WHERE tablename LIKE 'waxseal%' AND tablename <> 'waxseal_own'";
    pool.count(&format!("{tables} AND has_table_privilege('{role}', tablename, {rights})")).await
}

async fn connect(pool: &Pool) -> Result<(), String> {
    pool.store().build().unwrap().connect().await.map_err(|it| it.to_string())
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn default_privileges_open_no_table_and_rights_that_were_granted_stay() {
    for released_migrations in [0, 2] {
        let db = Db::postgres();
        let pool = db.pool();
        pool.run(ROLES).await;
        for migration in &pool.store().build().unwrap().migrations()[..released_migrations] {
            pool.run(migration).await;
        }
        if released_migrations > 0 {
            pool.run("GRANT SELECT ON waxseal_queue TO reports").await;
            assert_eq!(open_to(&pool, "anon").await, 10);
        }
        connect(&pool).await.unwrap();
        assert_eq!([open_to(&pool, "anon").await, open_to(&pool, "staff").await], [0, 0]);
        assert_eq!(open_to(&pool, "reports").await, i64::from(released_migrations > 0));
        assert_eq!(pool.count("pg_class WHERE relname = 'waxseal_own' AND has_table_privilege('anon', oid, 'insert')").await, 1);

        pool.run("GRANT ALL ON waxseal_queue TO staff").await;
        connect(&pool).await.unwrap();
        assert_eq!(open_to(&pool, "staff").await, 1);

        let [dump, psql] = ["pg_dump", "psql"].map(test_postgres_server::program);
        let restore = format!(
            "{dump:?} --clean -t 'waxseal_*' \"$0\" > \"$1\" && {psql:?} -q -f \"$1\" \"$0\""
        );
        let tables = pool.count("pg_tables WHERE tablename LIKE 'waxseal%'").await - 1;
        let file = tempfile::NamedTempFile::new().unwrap();
        Command::new("sh").args(["-c", &restore, &db.url]).arg(file.path()).output().unwrap();
        assert_eq!(open_to(&pool, "anon").await, tables);
        connect(&pool).await.unwrap();
        assert_eq!(open_to(&pool, "anon").await, 0);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_store_whose_role_has_its_rights_by_default_goes_on_and_says_what_it_cannot_close() {
    let db = Db::postgres();
    let (owner, staff) = (db.pool(), Pool::to(&db.url.replace("app@", "staff@"), 2));
    owner.run(ROLES).await;
    let migrations = owner.store().build().unwrap().migrations();
    owner.run(&migrations[..2].concat()).await;
    let error = connect(&staff).await.unwrap_err();
    assert!(error.contains("which needs their owner"), "{error}");
    owner.run(&migrations[2..].concat()).await;
    Hook::on(staff, crate::support::Rig::new(schemes::stripe())).event(1).await;
    assert_eq!(open_to(&owner, "anon").await, 0);
}

/// Only the feature `cli` gives sqlx its TLS.
#[cfg(feature = "cli")]
#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_authority_that_a_pool_names_is_checked() {
    use rcgen::{CertificateParams, Issuer, KeyPair};
    use sqlx::{Executor, PgPool};
    let folder = tempfile::tempdir().unwrap();
    fs::set_permissions(&folder, Permissions::from_mode(0o755)).unwrap();
    let path = |name: &str| folder.path().join(name).display().to_string();
    let [issuer, _] = ["right", "other"].map(|name| {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(rcgen::DnType::CommonName, name);
        params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        let key = KeyPair::generate().unwrap();
        fs::write(path(name), params.self_signed(&key).unwrap().pem()).unwrap();
        Issuer::new(params, key)
    });
    let (mut db, key) = (Db::postgres(), KeyPair::generate().unwrap());
    let certificate =
        CertificateParams::new(["db.example".into()]).unwrap().signed_by(&key, &issuer);
    // The server writes the file itself, so that it is its owner.
    let pem = (certificate.unwrap().pem() + &key.serialize_pem()).replace('\n', "','");
    let pool = db.pool();
    pool.run(&format!(
        "COPY (SELECT unnest(ARRAY['{pem}'])) TO PROGRAM 'umask 077; tee server.crt > server.key'"
    ))
    .await;
    pool.run("ALTER SYSTEM SET ssl = on").await;
    db.server.as_mut().unwrap().restart();

    for mode in ["sslmode=require&", ""] {
        let url = |authority| format!("{}?{mode}sslrootcert={}", db.url, path(authority));
        // sqlx itself connects, so the pool has a connection that nobody has verified.
        let unverified = PgPool::connect(&url("other")).await.unwrap();
        let error = connect(&Pool::Postgres(unverified.clone())).await.unwrap_err();
        assert!(error.contains("invalid peer certificate"), "{error}");
        unverified.execute("SELECT 1").await.unwrap();
        Pool::Postgres(unverified)
            .store()
            .insecure_keep_ssl_mode()
            .build()
            .unwrap()
            .connect()
            .await
            .unwrap();
        connect(&Pool::to(&url("right"), 2)).await.unwrap();
    }
}
