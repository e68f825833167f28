//! A route whose path names the key.

use crate::support::Folder;
use crate::support::gateway::Gateway;

const ROUTE: &str = "[[route]]\npath = '/hooks/:tenant'\nscheme = 'stripe'\nkey_param = 'tenant'\n";

#[test]
fn imported_secrets_are_found_by_the_path_and_can_expire() {
    let gateway = Gateway::start(&format!(
        "master_key_env = 'MASTER_KEY'\n{ROUTE}keys = 'database'\ninbox = true"
    ));
    let keys = |words: &str| {
        gateway.folder.run(
            &format!("keys {words} --database sqlite://etc/waxseal.db --master-key-env MASTER_KEY"),
            "",
        )
    };
    keys("import a@b --secret-env SECRET --expires 1h").says(0, "imported");
    keys("import other --secret-env OTHER_SECRET").says(0, "imported");
    keys("import old --secret-env SECRET --expires 2020-01-01").says(0, "imported");
    keys("import other --secret-env SECRET").says(2, "--overlap");
    keys("list").says(0, "expired").says(0, "active until");
    let send = |path: &str| gateway.outcome(gateway.sign("--scheme stripe", path, r#"{"id":"1"}"#));
    while send("/hooks/old") != "401 key-expired" {}
    assert_eq!(
        [send("/hooks/a%40b"), send("/hooks/other"), send("/hooks/nobody")],
        ["200", "401 bad-signature", "401 bad-signature"]
    );
    assert_eq!(gateway.upstream.next().header("waxseal-key-id").unwrap(), "a@b");
    while gateway.logged("refused")["tenant"] != "nobody" {}

    keys("import other --secret-env SECRET --overlap 0").says(0, "imported");
    assert_eq!(gateway.upstream.next().header("waxseal-key-id").unwrap(), "other");
}

#[test]
fn keys_in_the_file_are_found_by_the_path_too() {
    let keys =
        "keys = [{ id = 'a', secret_env = 'SECRET' }, { id = 'b', secret_env = 'OTHER_SECRET' }]";
    let gateway = Gateway::start(&format!("{ROUTE}{keys}"));
    for (path, expected) in [
        ("/hooks/b", "401 bad-signature"),
        ("/hooks/a;x", "401 bad-signature"),
        ("/hooks/a/more", "200"),
    ] {
        assert_eq!(
            gateway.outcome(gateway.sign("--scheme stripe", path, "{}")),
            expected,
            "{path}"
        );
    }
    let folder = Folder::new();
    for (route, expected) in [
        (
            format!("{}{keys}", ROUTE.replace(":tenant", ":id")),
            "line 6: `key_param` needs a whole segment",
        ),
        (format!("{ROUTE}keys = [{{ secret_env = 'SECRET' }}]"), "give every key an `id`"),
        (format!("{ROUTE}{keys}\ninbox = {{ events = [] }}"), "no event would be handled"),
    ] {
        folder.write(
            "a.toml",
            format!("listen = '127.0.0.1:0'\nupstream = 'http://127.0.0.1:1'\n{route}"),
        );
        folder.run("serve --check --config a.toml", "").says(2, expected);
    }
}
