//! `waxseal backup` and `waxseal restore`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::support::gateway::{API, Gateway, HOOK};
use crate::support::{Folder, Run};

const DATABASE: &str = "database = 'sqlite://waxseal.db'\nmaster_key_env = 'MASTER_KEY'";

fn settings() -> String {
    let issued = "[[route]]\npath = '/issued'\nscheme = 'recommended'\nkeys = 'database'";
    format!("{DATABASE}{HOOK}inbox = true{API}{issued}")
}

fn run(folder: &Folder, words: &str) -> Run {
    folder.run(&format!("{words} --config etc/gateway.toml"), "")
}

fn deliver(gateway: &Gateway, id: u32) -> String {
    gateway.outcome(gateway.sign("--scheme stripe", "/hook", &format!(r#"{{"id":"evt_{id}"}}"#)))
}

fn deliveries(folder: &Folder) -> usize {
    run(folder, "inbox list --json").says(0, "").out.lines().count()
}

/// Ends the gateway as a crash would, so that its latest changes stay in the -wal file.
fn crash(gateway: Gateway) -> Folder {
    drop(gateway.process);
    gateway.folder
}

fn names(folder: &Folder, inside: &str) -> Vec<String> {
    let entries = fs::read_dir(folder.path().join(inside)).unwrap();
    let mut names: Vec<_> =
        entries.map(|it| it.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

#[test]
fn a_backup_of_a_running_gateway_is_restored_and_lets_no_replay_in() {
    let gateway = Gateway::start(&settings());
    assert_eq!(deliver(&gateway, 1), "200");
    run(&gateway.folder, "backup copy.db").says(0, "copy.db");
    let mode = gateway.folder.path().join("copy.db").metadata().unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);
    assert_eq!(names(&gateway.folder, ""), ["copy.db", "etc"]);
    let call = gateway.api_call("/api");
    assert_eq!([deliver(&gateway, 2), gateway.outcome(&call)], ["200", "200"]);

    run(&gateway.folder, "restore copy.db").says(2, "is in use, and was not changed");
    assert_eq!(deliver(&gateway, 3), "200");
    let folder = crash(gateway);
    // A log that lies beside a backup is not its own.
    fs::copy(folder.path().join("etc/waxseal.db-wal"), folder.path().join("copy.db-wal")).unwrap();
    run(&folder, "restore copy.db").says(0, "waxseal.db.replaced-");
    let left = names(&folder, "etc");
    assert!(!left.iter().any(|it| it == "waxseal.db-wal" || it.contains("partial")), "{left:?}");
    assert_eq!(deliveries(&folder), 1);

    let gateway = Gateway::start_in(folder, &settings());
    assert_eq!(gateway.outcome(&call), "401 signed-before-start");
    assert_eq!(deliver(&gateway, 1), "200 duplicate-delivery");
    let folder = crash(gateway);
    let kept = left.iter().find(|name| name.contains("replaced")).unwrap();
    run(&folder, &format!("restore etc/{kept}")).says(0, "is restored");
    assert_eq!(deliveries(&folder), 3);
}

#[test]
fn a_backup_among_arriving_deliveries_has_all_that_were_acknowledged() {
    let gateway = Gateway::start(&settings());
    (0..5).for_each(|id| assert_eq!(deliver(&gateway, id), "200"));
    let mut backup = gateway.folder.waxseal("backup --database sqlite://etc/waxseal.db copy.db");
    let mut backup = backup.stdout(std::process::Stdio::null()).spawn().unwrap();
    (5..20).for_each(|id| assert_eq!(deliver(&gateway, id), "200"));
    assert!(backup.wait().unwrap().success());
    let folder = crash(gateway);
    run(&folder, "restore copy.db").says(0, "is restored");
    assert!((5..=20).contains(&deliveries(&folder)));
}

#[test]
fn a_restore_brings_no_revoked_or_replaced_secret_back() {
    let folder = crash(Gateway::start(&settings()));
    for words in
        ["keys create a", "keys create b", "keys create c", "backup copy.db", "keys revoke a"]
    {
        run(&folder, words).says(0, "");
    }
    run(&folder, "keys rotate b --overlap 0").says(0, "");
    let said = run(&folder, "restore copy.db").says(0, "key \"a\"").says(0, "key \"b\"");
    assert!(!said.out.contains("key \"c\""));
    let keys = run(&folder, "keys list --json").says(0, "").out;
    let keys: Vec<serde_json::Value> =
        keys.lines().map(|it| serde_json::from_str(it).unwrap()).collect();
    assert_eq!([&keys[0]["state"], &keys[2]["state"]], ["revoked", "active"]);
    assert!(keys[1]["secrets"][0]["expires_at"].is_string(), "{}", keys[1]);
}

#[test]
fn a_database_that_is_damaged_lost_or_copied_by_hand_is_restored() {
    let gateway = Gateway::start(&settings());
    assert_eq!(deliver(&gateway, 1), "200");
    let folder = crash(gateway);
    let path = |name: &str| folder.path().join(name);
    fs::copy(path("etc/waxseal.db"), path("copy.db")).unwrap();
    fs::rename(path("etc/waxseal.db-wal"), path("copy.db-wal")).unwrap();
    folder.write("etc/waxseal.db", [7; 8192]);
    run(&folder, "restore copy.db").says(0, "keys cannot be read");
    assert_eq!(deliveries(&folder), 1);
    fs::remove_file(path("etc/waxseal.db")).unwrap();
    folder.write("etc/waxseal.db-wal", "left behind");
    run(&folder, "restore copy.db").says(0, "is restored");
    assert!(!path("etc/waxseal.db-wal").exists());
    assert_eq!(deliveries(&folder), 1);
}

#[test]
fn what_cannot_be_done_is_named_and_changes_nothing() {
    let folder = crash(Gateway::start(&settings()));
    run(&folder, "backup copy.db").says(0, "");
    let read = |name: &str| fs::read(folder.path().join(name)).unwrap();
    let (copy, database) = (read("copy.db"), read("etc/waxseal.db"));
    folder
        .write("short.db", &copy[..copy.len() / 2])
        .write("text.db", "text")
        .write("old.db-wal", "");
    for (words, message) in [
        ("backup copy.db", "is there already"),
        ("backup etc/waxseal.db", "is there already"),
        ("backup etc", "is a folder"),
        ("backup old.db", "-wal"),
        ("backup missing/copy.db", "No such file"),
        ("restore missing.db", "No such file"),
        ("restore text.db", "not an SQLite database"),
        ("restore short.db", "damaged or cut short"),
        ("restore etc/waxseal.db", "the database itself"),
    ] {
        run(&folder, words).says(2, message);
    }
    folder.write("other.toml", "database = { url = 'sqlite://etc/waxseal.db', prefix = 'other_' }");
    folder.run("restore --config other.toml copy.db", "").says(2, "does not have waxseal's tables");
    folder.run("backup --database sqlite://none.db new.db", "").says(2, "none.db");
    folder.run("backup --database postgres://app@db.example/shop new.db", "").says(2, "pg_dump");
    assert!(read("copy.db") == copy && read("etc/waxseal.db") == database);
    let left = [names(&folder, ""), names(&folder, "etc")].concat().join(" ");
    assert!(
        ["partial", "replaced", "new.db", "none.db"].iter().all(|it| !left.contains(it)),
        "{left}"
    );
}
