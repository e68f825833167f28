//! `waxseal send`, to servers that the tests start on loopback.

use std::net::TcpListener;

use crate::support::upstream::Upstream;
use crate::support::wire::Wire;
use crate::support::*;

fn send(folder: &Folder, address: &str, words: &str) -> Run {
    folder.run(&format!("send --secret-env SECRET {words} http://{address}/hook"), "")
}

#[test]
fn a_sample_arrives_signed_with_its_usual_headers_and_a_fresh_id() {
    let (folder, upstream) = (Folder::new(), Upstream::start());
    let [first, second] = [(); 2].map(|()| {
        send(&folder, &upstream.address, "--scheme github --sample push").says(0, "200 OK");
        upstream.next()
    });
    let signature =
        format!("X-Hub-Signature-256: {}", first.header("x-hub-signature-256").unwrap());
    assert_eq!(signature, github_header(&first.body));
    assert_eq!(first.header("x-github-event").as_deref(), Some("push"));
    assert_eq!(first.header("content-type").as_deref(), Some("application/json"));
    assert_ne!(
        first.header("x-github-delivery").unwrap(),
        second.header("x-github-delivery").unwrap()
    );
    assert_ne!(first.body, second.body);
}

#[test]
fn a_body_keeps_its_bytes_unless_a_new_id_is_asked_for() {
    let (folder, upstream) = (Folder::new(), Upstream::start());
    let body = "{ \"id\": \"evt_1\", \"amount\": 1.10 }\n";
    folder.write("event.json", body);
    send(&folder, &upstream.address, "--scheme stripe --body event.json").says(0, "200");
    assert_eq!(upstream.next().body, body.as_bytes());

    send(&folder, &upstream.address, "--scheme stripe --body event.json --new-id").says(0, "200");
    let renamed = String::from_utf8(upstream.next().body).unwrap();
    let id = renamed.split('"').nth(3).unwrap();
    assert!(id.starts_with("evt_") && id.len() > 20, "{renamed}");
    assert_eq!(renamed.replace(id, "evt_1"), body);
    send(&folder, &upstream.address, "--scheme github --body event.json --new-id")
        .says(2, "has no id");
}

#[test]
fn a_capture_is_signed_anew_and_keeps_its_other_headers() {
    let (folder, upstream) = (Folder::new(), Upstream::start());
    let head = "POST /old?shop=1 HTTP/1.1\nHost: old.example\nX-GitHub-Event: issues\nX-GitHub-Delivery: first";
    folder.write(
        "old.http",
        format!("{head}\nX-Hub-Signature-256: sha256=00\nContent-Length: 2\n\n{{}}"),
    );
    send(&folder, &upstream.address, "--scheme github --capture old.http").says(0, "200");
    let sent = upstream.next();
    assert_eq!(sent.line, "POST /hook?shop=1 HTTP/1.1");
    assert!(github_header("{}").ends_with(&sent.header("x-hub-signature-256").unwrap()));
    assert_eq!(sent.header("host").as_deref(), Some(&*upstream.address));
    assert_eq!(sent.header("x-github-event").as_deref(), Some("issues"));
    assert_ne!(sent.header("x-github-delivery").unwrap(), "first");

    send(
        &folder,
        &upstream.address,
        "--scheme github --capture old.http -H X-GitHub-Delivery:mine",
    );
    assert_eq!(upstream.next().header("x-github-delivery").as_deref(), Some("mine"));
}

#[test]
fn the_exit_status_tells_a_refusal_from_no_answer() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (folder, address) = (Folder::new(), listener.local_addr().unwrap().to_string());
    let refusal = "HTTP/1.1 401 Unauthorized\r\nContent-Length: 4\r\n\r\nnope";
    let server = std::thread::spawn(move || {
        for answer in [refusal, refusal, ""] {
            let mut wire = Wire::new(listener.accept().unwrap().0);
            wire.try_message().unwrap();
            wire.send(answer);
        }
    });
    let words = "--scheme stripe --sample invoice.paid";
    send(&folder, &address, words).says(1, "401 Unauthorized\nnope");
    let answer = send(&folder, &address, &format!("{words} --json")).json();
    assert_eq!((&answer["status"], &answer["body"]), (&401.into(), &"nope".into()));
    send(&folder, &address, words).says(2, "got no answer");
    server.join().unwrap();
    send(&folder, &address, "--scheme stripe --sample paid").says(2, "invoice.paid, ");
    send(&folder, &address, "--scheme zoom --sample paid").says(2, "zoom has no samples");
}

/// Published keys are fetched by the same client.
#[test]
fn an_https_url_is_reached_through_the_proxy_and_a_plain_one_is_not() {
    let proxy = TcpListener::bind("127.0.0.1:0").unwrap();
    let setting = format!("http://ann:pass@{}", proxy.local_addr().unwrap());
    let asked = std::thread::spawn(move || {
        let mut wire = Wire::new(proxy.accept().unwrap().0);
        let head = wire.head().unwrap();
        wire.send("HTTP/1.1 403 Forbidden\r\n\r\n");
        head
    });
    let (folder, upstream) = (Folder::new(), Upstream::start());
    let run = |url: &str| {
        let words = format!("send --scheme github --secret-env SECRET --sample ping {url}");
        finish(folder.waxseal(&words).env("HTTPS_PROXY", &setting), b"")
    };
    run(&format!("http://{}/", upstream.address)).says(0, "200 OK");
    let refused = run("https://shop.invalid/").says(2, "tunnel");
    assert!(!refused.err.contains("pass"), "{refused:?}");
    let head = asked.join().unwrap();
    assert_eq!(head.line, "CONNECT shop.invalid:443 HTTP/1.1");
    assert_eq!(head.header("proxy-authorization").unwrap(), "Basic YW5uOnBhc3M=");
}
