//! Settings, credentials and warnings.

use std::sync::Mutex;

use super::*;

#[test]
fn settings_that_cannot_work_are_refused_without_the_password() {
    let plain = || RedisStore::builder("redis://:hunter2@127.0.0.1");
    let cases = [
        (RedisStore::builder("http://:hunter2@127.0.0.1"), "a Redis URL is"),
        (RedisStore::builder("redis://:hunter2"), "a Redis URL is"),
        (RedisStore::builder("rediss://:hunter2@127.0.0.1/#insecure"), "remove #insecure"),
        (RedisStore::cluster_builder([""; 0]), "no Redis URL"),
        (RedisStore::cluster_builder(["redis://:hunter2@127.0.0.1", "redis://[::1]"]), "password"),
        (plain().prefix("a{b}"), "brace"),
        (plain().deadline(Duration::ZERO), "deadline"),
        (plain().deadline(Duration::MAX), "deadline"),
        (plain().records_per_key(0), "zero records"),
        (plain().root_certificates("ca.crt"), "PEM"),
        (
            plain()
                .root_certificates("-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----"),
            "rediss://",
        ),
    ];
    for (builder, wanted) in cases {
        let message = format!("{builder:?} ") + &builder.build().unwrap_err().to_string();
        assert!(message.contains(wanted) && !message.contains("hunter2"), "{message}");
    }
    let shown = format!("{:?}", plain().build().unwrap());
    assert_eq!(shown, r#"RedisStore { server: 127.0.0.1:6379, prefix: "waxseal", .. }"#);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn bad_credentials_and_certificates_fail_closed() {
    let server = RedisServer::start_with_tls("--requirepass correct-horse");
    let ask = async |password: &str, root: &str, identified: bool| {
        let url = format!("rediss://:{password}@127.0.0.1:{}", server.tls_port());
        let mut builder = RedisStore::builder(url).root_certificates(server.file(root));
        if identified {
            builder = builder.client_certificate(server.file("leaf.crt"), server.file("leaf.key"));
        }
        with_long_deadline(builder)
            .claim(&once(1), None)
            .await
            .map_err(|error| format!("{error:?}"))
    };
    let wrong = ask("hunter2", "ca.crt", true).await.unwrap_err();
    assert!(wrong.contains("WRONGPASS") && !wrong.contains("hunter2"), "{wrong}");
    let untrusted = ask("correct-horse", "other.crt", true).await.unwrap_err();
    assert!(untrusted.contains("certificate"), "{untrusted}");
    ask("correct-horse", "ca.crt", false).await.unwrap_err();
    assert_eq!(ask("correct-horse", "ca.crt", true).await, Ok(GRANTED));
}

#[test]
fn a_password_quoted_by_the_server_is_hidden() {
    let store = RedisStore::new("redis://:hunter2@127.0.0.1").unwrap();
    let error = std::io::Error::other("unknown command AUTH hunter2").into();
    assert!(store.0.manager.server.describe(&error).ends_with("AUTH [password]"));
}

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl std::io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

async fn logged_on_first_use(builder: RedisStoreBuilder) -> String {
    let log = Log::default();
    let writer = log.clone();
    let subscriber = tracing_subscriber::fmt().with_writer(move || writer.clone()).finish();
    let _guard = tracing::subscriber::set_default(subscriber);
    with_long_deadline(builder).claim(&once(1), None).await.unwrap();
    String::from_utf8(log.0.lock().unwrap().clone()).unwrap()
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_policy_that_could_forget_records_is_warned_of() {
    let server = RedisServer::start("");
    let logged = || logged_on_first_use(RedisStore::builder(server.url()));
    assert_eq!(logged().await, "");
    server.cli("CONFIG SET maxmemory-policy volatile-lru");
    let log = logged().await;
    assert!(log.contains("WARN") && log.contains("volatile-lru"), "{log}");
    server.cli("ACL SETUSER default -info");
    assert!(logged().await.contains("could not read"));

    let nodes = RedisServer::start_cluster();
    let logged = || logged_on_first_use(RedisStore::cluster_builder([nodes[0].url()]));
    assert_eq!(logged().await, "");
    nodes[2].cli("CONFIG SET maxmemory-policy allkeys-lfu");
    assert!(logged().await.contains("allkeys-lfu"));
}
