//! Gateway files of format version 1, which the release be19066 loaded with these results.

use crate::support::Folder;
use crate::support::gateway::Gateway;
use crate::support::wire::get;

#[test]
fn a_released_file_keeps_its_meaning() {
    let folder = Folder::new();
    folder.write("etc/scheme.toml", include_str!("../../released/scheme.toml"));
    folder.write("etc/app-1.key", "shop_00112233445566778899aabbccddeeff\n");
    // The harness writes the two addresses itself, and wants the upstream first.
    let file = include_str!("../../released/gateway.toml");
    let rest = &file[file.find("upstream =").unwrap()..];
    let gateway = Gateway::start_in(folder, &rest.replacen('\n', "\nversion = 1\n", 1));

    let own = "--scheme etc/scheme.toml --key-id app-1 --secret-file etc/app-1.key \
               --passphrase-env PASSPHRASE";
    let call = |body: &str| gateway.outcome(gateway.sign(own, "/api/pay", body));
    assert_eq!(call(&"x".repeat(65)), "413 body-too-large");
    assert_eq!([call("1"), call("2"), call("3")], ["200", "200", "429 rate-limited"]);
    for _ in 0..2 {
        assert_eq!(gateway.upstream.next().header("waxseal-tier").unwrap(), "partner");
    }
    let expired = "--scheme hashdit --param alg=hmac-sha512 --key-id gone";
    assert_eq!(gateway.outcome(gateway.sign(expired, "/api", "{}")), "401 key-expired");

    let delivery = gateway.sign("--scheme github", "/hook", "{}");
    assert_eq!(gateway.outcome(&delivery), "200");
    assert_eq!(gateway.upstream.next().header("host").unwrap(), "app.internal");
    assert_eq!(gateway.outcome(&delivery), "200 duplicate-delivery");

    assert_eq!(gateway.outcome(get("/trial", &[])), "200");
    assert_eq!(gateway.upstream.next().header("waxseal-refusal").unwrap(), "missing-credentials");

    let unsigned = |client| gateway.outcome(get("/api", &[client]));
    let outcomes = ["X-Client: a", "X-Client: a", "X-Client: b"].map(unsigned);
    assert_eq!(outcomes, ["200", "429 rate-limited", "200"]);

    assert!(gateway.ask(get("/legacy", &[])).text().contains(r#""code":"00001""#));
    assert_eq!(gateway.outcome(get("/public/logo", &[])), "200");
    assert_eq!(gateway.outcome(get("/other", &[])), "404 no-route");
}

#[test]
fn a_released_file_with_a_redis_cluster_loads() {
    let folder = Folder::new();
    folder.write("gateway.toml", include_str!("../../released/gateway-redis.toml"));
    folder.run("serve --check --config gateway.toml", "").says(0, "is valid");
}
