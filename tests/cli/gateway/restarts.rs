//! What outlasts a restart or a reload, and two gateways on one store.

use std::time::{SystemTime, UNIX_EPOCH};

use test_postgres_server::PostgresServer;
use test_redis_server::RedisServer;

use crate::support::Folder;
use crate::support::gateway::{API, Gateway, HOOK};

fn restart(gateway: Gateway, settings: &str) -> Gateway {
    let Gateway { process, folder, .. } = gateway;
    drop(process);
    Gateway::start_in(folder, settings)
}

#[test]
fn a_captured_request_is_refused_and_a_captured_delivery_is_flagged() {
    let settings = format!("{API}{HOOK}");
    let gateway = Gateway::start(&settings);
    let (call, delivery) = (gateway.api_call("/api"), gateway.delivery());
    assert_eq!([gateway.outcome(&call), gateway.outcome(&delivery)], ["200", "200"]);
    let gateway = restart(gateway, &settings);
    assert_eq!(
        [gateway.outcome(&call), gateway.outcome(&delivery)],
        ["401 signed-before-start", "200"]
    );
    let seen = gateway.upstream.next();
    assert_eq!(seen.header("waxseal-seen-before").as_deref(), Some("true"));
    assert_eq!(
        seen.header("waxseal-copy-of").unwrap(),
        seen.header("waxseal-delivery-id").unwrap()
    );
    assert_eq!(gateway.outcome(gateway.api_call("/api")), "200");
}

#[test]
fn a_backup_that_is_copied_over_the_database_of_a_stopped_gateway_lets_no_replay_in() {
    let settings = format!("database = 'sqlite://waxseal.db'\n{API}");
    let with_files = |gateway: Gateway, from: &str, to: &str| {
        let Gateway { process, folder, .. } = gateway;
        drop(process);
        for ending in ["", "-wal"] {
            let [from, to] = [from, to].map(|it| folder.path().join(format!("etc/{it}{ending}")));
            std::fs::copy(from, to).unwrap();
        }
        Gateway::start_in(folder, &settings)
    };
    let gateway = Gateway::start(&settings);
    assert_eq!(gateway.outcome(gateway.api_call("/api")), "200");
    let gateway = with_files(gateway, "waxseal.db", "backup");
    let call = gateway.api_call("/api");
    assert_eq!(gateway.outcome(&call), "200");
    let gateway = with_files(gateway, "backup", "waxseal.db");
    assert_eq!(gateway.outcome(gateway.api_call("/api")), "200");
    assert_eq!(gateway.outcome(&call), "401 signed-before-start");
}

#[test]
fn a_captured_request_is_refused_when_a_quota_moves_its_route_to_a_new_database() {
    let gateway = Gateway::start(API);
    let call = gateway.api_call("/api");
    assert_eq!(gateway.outcome(&call), "200");
    let gateway = restart(gateway, &format!("{API}signed_quota = '9/month'"));
    assert_eq!(gateway.outcome(gateway.api_call("/api")), "200");
    assert_eq!(gateway.outcome(&call), "401 signed-before-start");
}

#[test]
fn a_quota_that_is_used_up_stays_so() {
    let with = |key: &str| API.replace(" }]", &format!(", {key} }}]"));
    let files = [
        format!("{API}signed_quota = '1/month'"),
        with("quota = '1/month'"),
        format!("tiers.free = {{ quota = '1/month' }}\n{}", with("tier = 'free'")),
    ];
    for settings in files {
        let gateway = Gateway::start(&settings);
        assert_eq!(gateway.outcome(gateway.api_call("/api")), "200");
        let gateway = restart(gateway, &settings);
        assert_eq!(gateway.outcome(gateway.api_call("/api")), "429 quota-exceeded", "{settings}");
    }
}

#[test]
fn a_key_that_is_given_an_id_keeps_its_deliveries() {
    for more in ["", "inbox = true"] {
        let gateway = Gateway::start(&format!("{HOOK}{more}"));
        assert_eq!(gateway.outcome(gateway.delivery()), "200");
        for id in ["shop", "renamed"] {
            gateway.reload(&format!("{}{more}", HOOK.replace("[{", &format!("[{{ id = '{id}',"))));
            gateway.logged("reloaded");
            assert_eq!(
                gateway.outcome(gateway.delivery()),
                "200 duplicate-delivery",
                "{id} {more}"
            );
        }
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_renamed_key_keeps_its_name_on_all_replicas_after_redis_lost_it() {
    let losses: [fn(&mut RedisServer); 2] = [RedisServer::restart, |it| drop(it.cli("FLUSHALL"))];
    for lose in losses {
        let mut redis = RedisServer::start("");
        let settings = format!("redis = '{}'{HOOK}", redis.url());
        let renamed = settings.replace("[{", "[{ id = 'shop',");
        let first = Gateway::start(&settings);
        first.reload(&renamed);
        first.logged("reloaded");
        let labels = |redis: &RedisServer| redis.cli("KEYS *:t:*").lines().count();
        let before = labels(&redis);
        lose(&mut redis);
        assert_eq!(first.outcome(first.delivery()), "200");

        let upstream = format!("upstream = 'http://{}'\n", first.upstream.address);
        let replica = Gateway::start(&format!("{upstream}{renamed}"));
        assert_eq!(replica.outcome(replica.delivery()), "200 duplicate-delivery");
        assert_eq!(labels(&redis), before);
    }
}

/// `lose` makes the store lose the records of a gateway that has stopped.
fn a_clock_that_steps_back_keeps_the_loss(store: &str, lose: impl FnOnce(&Folder)) {
    let settings = format!("{store}\n{API}");
    let gateway = Gateway::start(&settings);
    let call = gateway.api_call("/api");
    assert_eq!(gateway.outcome(&call), "200");
    let Gateway { process, folder, .. } = gateway;
    drop(process);
    lose(&folder);

    let set_clock = |folder: &Folder, seconds: &str| {
        std::fs::rename(
            folder.write("next", seconds).path().join("next"),
            folder.path().join("clock"),
        )
    };
    set_clock(&folder, "+0").unwrap();
    let setup = "export LD_PRELOAD=\"$(faketime -m now printenv LD_PRELOAD)\" \
        FAKETIME_TIMESTAMP_FILE=\"$PWD/clock\" FAKETIME_NO_CACHE=1 FAKETIME_DONT_FAKE_MONOTONIC=1";
    let gateway = Gateway::start_after(setup, folder, &settings);
    for seconds in [0, -240, 0] {
        set_clock(&gateway.folder, &format!("{seconds:+}")).unwrap();
        assert_eq!(gateway.outcome(&call), "401 signed-before-start", "{seconds}");
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as i64;
        let options = format!("--scheme hashdit --key-id app-1 --now-ms {}", now + 1000 * seconds);
        assert_eq!(gateway.outcome(gateway.sign(&options, "/api", "{}")), "200", "{seconds}");
    }
}

#[test]
#[ignore = "needs redis-server and faketime"]
fn a_clock_that_steps_back_after_a_loss_lets_no_replay_in() {
    let mut redis = RedisServer::start("");
    let store = format!("redis = '{}'", redis.url());
    a_clock_that_steps_back_keeps_the_loss(&store, |_| redis.restart());
    a_clock_that_steps_back_keeps_the_loss("tiers.free = { quota = '9/month' }", |folder| {
        std::fs::remove_dir_all(folder.path().join("etc")).unwrap();
    });
}

fn two_services_keep_apart(store: &str, more: &str) {
    let first = Gateway::start(&format!("{store}{HOOK}{more}"));
    assert_eq!(first.outcome(first.delivery()), "200");
    first.upstream.next();

    let other_secret = HOOK.replace("secret_env = \"SECRET\"", "secret_file = 'other'");
    let folder = || {
        let folder = Folder::new();
        folder.write("etc/other", "another-secret");
        folder
    };
    let file = format!(
        "listen = '127.0.0.1:0'\nupstream = 'http://127.0.0.1:9'\n{store}{other_secret}{more}"
    );
    let refused =
        folder().write("etc/gateway.toml", file).run("serve --config etc/gateway.toml", "");
    refused.says(2, "add `endpoint = \"NAME\"`");

    let delivery = |gateway: &Gateway| {
        gateway.sign("--scheme stripe --secret-file etc/other", "/hook", r#"{"id":"evt_1"}"#)
    };
    let second =
        Gateway::start_in(folder(), &format!("{store}{other_secret}endpoint = 'second'\n{more}"));
    assert_eq!(second.outcome(delivery(&second)), "200");
    assert_eq!(second.upstream.next().header("waxseal-seen-before"), None);

    let upstream = format!("upstream = 'http://{}'\n", first.upstream.address);
    let replica = Gateway::start_in(folder(), &format!("{upstream}{store}{other_secret}{more}"));
    assert_eq!(replica.outcome(delivery(&replica)), "200 duplicate-delivery");
    assert_eq!(first.upstream.count(), 0);
}

#[test]
#[ignore = "needs redis-server"]
fn two_services_on_one_redis_do_not_silence_each_other() {
    let redis = RedisServer::start("");
    two_services_keep_apart(&format!("redis = '{}'", redis.url()), "");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn two_services_on_one_database_do_not_take_each_others_deliveries() {
    let postgres = PostgresServer::start("");
    two_services_keep_apart(&format!("database = '{}'", postgres.url()), "inbox = true");
}
