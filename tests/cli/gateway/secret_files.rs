//! A changed secret file is taken up with no signal.

use std::os::unix::fs::symlink;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use crate::support::gateway::Gateway;
use crate::support::wire::get;
use crate::support::{Folder, OTHER_SECRET, SECRET};

fn route(path: &str, file: &str) -> String {
    format!("[[route]]\npath = '{path}'\nscheme = 'stripe'\nkeys.secret_file = '{file}'\n")
}

/// Which of the two secrets the route accepts.
fn accepted(gateway: &Gateway, path: &str) -> Vec<&'static str> {
    static EVENTS: AtomicUsize = AtomicUsize::new(0);
    let is_accepted = |name: &&str| {
        let body = format!(r#"{{"id":"evt_{}"}}"#, EVENTS.fetch_add(1, Relaxed));
        let delivery = gateway.sign(&format!("--scheme stripe --secret-env {name}"), path, &body);
        gateway.outcome(delivery) == "200"
    };
    ["SECRET", "OTHER_SECRET"].into_iter().filter(is_accepted).collect()
}

#[test]
fn a_link_that_kubernetes_swaps_is_followed() {
    let folder = Folder::new();
    folder.write("etc/..1/key", SECRET).write("etc/..2/key", OTHER_SECRET);
    let etc = folder.path().join("etc");
    symlink("..1", etc.join("..data")).unwrap();
    symlink("..data/key", etc.join("key")).unwrap();
    let by_variable = route("/other", "").replace("secret_file = ''", "secret_env = 'KEY'");
    let settings = route("/hook", "key") + "inbox = true\n" + &by_variable;
    let gateway = Gateway::start_after("export KEY_FILE=etc/..data/key", folder, &settings);
    assert_eq!(accepted(&gateway, "/hook"), ["SECRET"]);
    symlink("..2", etc.join("..new")).unwrap();
    std::fs::rename(etc.join("..new"), etc.join("..data")).unwrap();
    let mut files = String::new();
    while !(files.contains("etc/key") && files.contains("..data/key")) {
        files += &gateway.logged("secret was taken up")["files"].to_string();
    }
    assert_eq!(accepted(&gateway, "/hook"), ["OTHER_SECRET"]);
    assert_eq!(accepted(&gateway, "/other"), ["OTHER_SECRET"]);
}

#[test]
fn a_bad_file_keeps_its_secret_is_logged_once_and_holds_up_no_other() {
    let folder = Folder::new();
    folder.write("etc/a", SECRET).write("etc/b", SECRET).write("etc/c", SECRET);
    let routes = [route("/a", "a"), route("/b", "b"), route("/c", "c")].concat();
    let gateway = Gateway::start_in(folder, &routes);
    gateway.folder.write("etc/a", "\n").write("etc/c", OTHER_SECRET);
    std::fs::remove_file(gateway.folder.path().join("etc/b")).unwrap();
    let mut lines = [(); 3].map(|()| gateway.logged("a changed secret"));
    lines.sort_by_key(|line| line["files"].to_string());
    assert_eq!(lines.map(|line| line["level"].clone()), ["ERROR", "ERROR", "INFO"]);
    let all = ["/a", "/b", "/c"].map(|path| accepted(&gateway, path));
    assert_eq!(all, [["SECRET"], ["SECRET"], ["OTHER_SECRET"]]);

    gateway.folder.write("etc/a", OTHER_SECRET);
    assert_eq!(gateway.logged("a changed secret")["message"], "a changed secret was taken up");
    assert_eq!(accepted(&gateway, "/a"), ["OTHER_SECRET"]);
}

#[test]
fn a_secret_that_is_half_written_is_waited_for() {
    let folder = Folder::new();
    folder.write("etc/key", SECRET);
    let gateway = Gateway::start_in(folder, &route("/hook", "key"));
    let delivery = gateway.delivery();
    gateway.folder.write("etc/key", &OTHER_SECRET[..20]);
    std::thread::sleep(Duration::from_millis(1200));
    assert_eq!(gateway.outcome(delivery), "200");
    gateway.folder.write("etc/key", OTHER_SECRET);
    gateway.logged("secret was taken up");
    assert_eq!(accepted(&gateway, "/hook"), ["OTHER_SECRET"]);
}

#[test]
fn edits_to_other_files_wait_for_a_reload() {
    let folder = Folder::new();
    folder.write("etc/key", SECRET).write("etc/own.toml", folder.run("schemes stripe", "").out);
    let gateway = Gateway::start_in(folder, &route("/hook", "key").replace("stripe", "own.toml"));
    let file = std::fs::read_to_string(gateway.folder.path().join("etc/gateway.toml")).unwrap();
    gateway.folder.write("etc/gateway.toml", file + "[[route]]\npath = '/'\nopen = true");
    gateway.folder.write("etc/own.toml", "name = ").write("etc/key", OTHER_SECRET);
    assert_eq!(gateway.logged("a changed secret")["level"], "INFO");
    assert_eq!(accepted(&gateway, "/hook"), ["OTHER_SECRET"]);
    assert_eq!(gateway.outcome(get("/page", &[])), "404 no-route");
}

#[test]
fn a_file_whose_writer_has_died_does_not_become_a_weak_secret() {
    let folder = Folder::new();
    folder.write("etc/key", SECRET);
    let gateway = Gateway::start_in(folder, &route("/hook", "key"));
    gateway.folder.write("etc/key", &OTHER_SECRET[..13]);
    assert!(gateway.logged("a changed secret")["error"].to_string().contains("half written"));
    assert_eq!(accepted(&gateway, "/hook"), ["SECRET"]);
    gateway.folder.write("etc/key", OTHER_SECRET);
    assert_eq!(gateway.logged("a changed secret")["level"], "INFO");
    assert_eq!(accepted(&gateway, "/hook"), ["OTHER_SECRET"]);
}
