//! The commands that `sign --curl` prints, run by real shells.

use crate::support::gateway::Gateway;
use crate::support::wire::Message;
use crate::support::{PASSPHRASE, SECRET, assert_no_secret, finish};

const ROUTES: &str = r#"
[[route]]
path = "/"
scheme = ["rfc9421", "okx", "aevo-secret"]
insecure_allow_replays = true
keys = [{ secret_env = "SECRET", passphrase_env = "PASSPHRASE" }]
"#;

/// Signs, pastes the command into each shell, and returns the requests that the upstream got.
fn paste(gateway: &Gateway, options: &str, target: &str, more: &[&str]) -> Vec<Message> {
    let mut sign = gateway.folder.waxseal(&format!("sign --curl --key-id a {options}"));
    let command = finish(sign.arg(format!("http://{}{target}", gateway.address)).args(more), b"");
    let command = command.says(0, "curl").out;
    assert_no_secret(&command);
    assert!(command.bytes().all(|byte| matches!(byte, b'\n' | b' '..=b'~')), "{command}");
    // History expansion is turned on, as it is in an interactive bash.
    let shells = [("sh", ""), ("bash", "set -o history -H\n")];
    let run = |(shell, prelude): (&str, &str)| {
        gateway.folder.write("pasted", format!("{prelude}{command}"));
        let run = finish(gateway.folder.command(shell).arg("pasted"), b"").says(0, "");
        assert!(run.out == "ok" || run.out.starts_with("HTTP/1.1 200"), "{command}{run:?}");
        gateway.upstream.next()
    };
    shells.map(run).into()
}

#[test]
#[ignore = "needs curl and bash"]
fn any_body_arrives_as_it_was_signed() {
    let gateway = Gateway::start(ROUTES);
    let (every_byte, long): (Vec<u8>, _) = ((0..=255).collect(), vec![b'x'; 300_000]);
    for body in [
        br#"{"it's":"$(touch ran) `touch ran` !! * \n %s"}"#.as_slice(),
        b"'; touch ran; '",
        b"@pasted",
        b"-n\x001\\0\r\n\n",
        "é€\u{202e}!x".as_bytes(),
        &every_byte,
        &long,
        b"",
    ] {
        gateway.folder.write("body", body);
        for got in paste(&gateway, "--scheme rfc9421 --secret-env SECRET --body body PUT", "/", &[])
        {
            assert_eq!(got.body, body);
        }
    }
    assert!(!gateway.folder.path().join("ran").exists());
}

#[test]
#[ignore = "needs curl and bash"]
fn the_target_and_headers_arrive_as_they_were_signed() {
    let gateway = Gateway::start(ROUTES);
    let (target, note) = ("/a/../b/./[1-2]/{x,y}/it's!?q=$HOME&r=*;%2c", "é \"!x\" $(id)\t'");
    let headers = ["-H", &format!("X-Note: {note}"), "-H", "X-Empty:"];
    for method in ["GET", "HEAD", "POST"] {
        let options = format!("--scheme rfc9421 --secret-env SECRET {method}");
        for got in paste(&gateway, &options, target, &headers) {
            assert_eq!(got.line, format!("{method} {target} HTTP/1.1"));
            assert_eq!(got.header("x-note").unwrap(), note);
            assert_eq!(got.header("x-empty").unwrap(), "");
        }
    }
}

#[test]
#[ignore = "needs curl and bash"]
fn a_credential_is_fetched_when_the_command_runs() {
    let gateway = Gateway::start(ROUTES);
    gateway.folder.write("it's-a-key", format!("\u{feff}{SECRET}\r\n"));
    for (options, header, value) in [
        ("okx --secret-env SECRET --passphrase-env PASSPHRASE", "ok-access-passphrase", PASSPHRASE),
        ("aevo-secret --secret-env SECRET", "aevo-secret", SECRET),
        ("aevo-secret --secret-file it's-a-key", "aevo-secret", SECRET),
    ] {
        for got in paste(&gateway, &format!("--scheme {options} GET"), "/", &[]) {
            assert_eq!(got.header(header).unwrap(), value);
        }
    }
}
