//! The gateway with real servers: nginx in front of it, Python as its upstream, and Redis as its
//! store.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::time::{Duration, Instant};

use serde_json::Value;
use test_redis_server::RedisServer;

use crate::support::gateway::{API, Gateway, HOOK, Process};
use crate::support::{Folder, TEST_TIMEOUT, finish};

/// Starts the Python upstream, and returns it with its port.
fn python(folder: &Folder, arguments: &[&str]) -> (Process, String) {
    let mut python = folder.command("python3");
    python.args(["-c", include_str!("upstream.py")]).args(arguments);
    let mut child = python.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let port = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    (Process(child), port)
}

/// Starts nginx on the Unix socket `front` in the folder, because nginx cannot report a port that
/// the system chose for it.
fn nginx(gateway: &Gateway) -> Process {
    let (folder, address) = (gateway.folder.path().display(), &gateway.address);
    let scratch = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {folder}/{kind};"))
        .concat();
    let settings = format!(
        "daemon off; master_process off; pid {folder}/pid; events {{}}
         http {{ access_log off; {scratch} server {{ listen unix:{folder}/front;
           location /edge/ {{
             proxy_pass http://{address}/;
             proxy_set_header X-Forwarded-For \"$http_x_forwarded_for, 203.0.113.7\";
           }} }} }}"
    );
    let mut nginx = gateway.folder.write("nginx.conf", settings).command("nginx");
    nginx.args(["-e", "stderr", "-p", &folder.to_string(), "-c", "nginx.conf"]);
    let (process, began) = (Process(nginx.spawn().expect("nginx is in PATH")), Instant::now());
    while std::os::unix::net::UnixStream::connect(format!("{folder}/front")).is_err() {
        assert!(began.elapsed() < TEST_TIMEOUT, "nginx did not start");
        std::thread::sleep(Duration::from_millis(10));
    }
    process
}

#[test]
#[ignore = "needs nginx, curl and python3"]
fn behind_nginx_and_before_python() {
    let folder = Folder::new();
    let (_python, port) = python(&folder, &[]);
    let top = format!("upstream = 'http://127.0.0.1:{port}'\ntrusted_proxies = ['127.0.0.1']");
    let route = API.replace("hashdit", "rfc9421") + "public_url = 'http://localhost/edge'";
    let gateway = Gateway::start_in(folder, &(top + &route));
    let _nginx = nginx(&gateway);

    let body = "{\"b\": 1.0,  \"a\":\"\\u00e9\"}\n";
    let sign = "sign --curl --scheme rfc9421 --key-id app-1 --secret-env SECRET --body - \
                -H Waxseal-Key-Id:forged -H X-Forwarded-For:198.51.100.1 \
                POST http://localhost/edge/api/pay?q=a%2cb";
    let command = gateway.folder.run(sign, body).out.replace("curl ", "curl --unix-socket front ");
    let send = |command: &str| finish(&mut gateway.folder.command("sh"), command.as_bytes()).json();
    assert_eq!(send(&command.replace("1.0", "9.0"))["code"], "digest-mismatch");
    assert_eq!(send(&command.replace("/pay", "/refund"))["code"], "bad-signature");
    let got = send(&command);
    assert!(got["target"] == "/api/pay?q=a%2cb" && got["body"] == body, "{got}");
    assert_eq!(got["headers"]["waxseal-key-id"], "app-1");
    assert_eq!(got["headers"]["x-forwarded-for"], "203.0.113.7, 127.0.0.1");
    assert_eq!(send(&command)["code"], "replayed");
}

#[test]
#[ignore = "needs openssl and python3"]
fn an_https_upstream_must_have_a_trusted_certificate() {
    let folder = Folder::new();
    folder.write("etc/gateway.toml", "");
    for name in ["etc/own", "etc/other"] {
        let words = format!(
            "req -x509 -newkey ed25519 -nodes -subj /CN=test -keyout {name}.key -out {name}.crt \
             -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
        );
        finish(folder.command("openssl").args(words.split_whitespace()), b"").says(0, "");
    }
    let (_python, port) = python(&folder, &["etc/own.crt", "etc/own.key"]);
    let trusting = |file| {
        format!("upstream = {{ url = 'https://127.0.0.1:{port}', ca_file = '{file}' }}{API}")
    };
    let gateway = Gateway::start_in(folder, &trusting("own.crt"));
    let got: Value = gateway.ask(gateway.api_call("/api")).text().parse().unwrap();
    assert_eq!(got["headers"]["waxseal-key-id"], "app-1");

    gateway.reload(&trusting("other.crt"));
    gateway.logged("reloaded");
    assert_eq!(gateway.outcome(gateway.api_call("/api")), "502 upstream-unreachable");
    assert!(gateway.logged("failed")["cause"].to_string().contains("certificate"));
}

#[test]
#[ignore = "needs redis-server"]
fn replicas_share_their_state_through_redis() {
    let mut redis = RedisServer::start("");
    let url = redis.url();
    let [first, second] = [format!("'{url}'"), format!("{{ url = '{url}', deadline = '5s' }}")]
        .map(|redis| Gateway::start(&format!("redis = {redis}{API}{HOOK}")));
    let cases =
        [(first.api_call("/api"), "409 replayed"), (first.delivery(), "200 duplicate-delivery")];
    for (request, again) in cases {
        assert_eq!(first.outcome(&request), "200");
        assert_eq!(second.outcome(&request), again);
    }
    redis.kill();
    assert_eq!(first.outcome(first.api_call("/api")), "503 store-unavailable");
    assert_eq!((first.upstream.count(), second.upstream.count()), (2, 0));
}
