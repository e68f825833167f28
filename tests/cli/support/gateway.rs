//! A running gateway with an upstream behind it.

use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};
use std::sync::mpsc::{Receiver, sync_channel};

use serde_json::Value;

use super::upstream::Upstream;
use super::wire::{Message, Wire, get};
use super::{Folder, TEST_TIMEOUT, assert_no_secret, finish};

pub const API: &str = r#"
[[route]]
path = "/api"
scheme = "hashdit"
keys = [{ id = "app-1", secret_env = "SECRET" }]
"#;

pub const HOOK: &str = r#"
[[route]]
path = "/hook"
scheme = "stripe"
keys = [{ secret_env = "SECRET" }]
"#;

pub const OPEN: &str = "\n[[route]]\npath = '/'\nopen = true\n";

/// A child process that is killed when it is dropped.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub struct Gateway {
    pub process: Process,
    pub folder: Folder,
    pub upstream: Upstream,
    pub address: String,
    pub admin_address: String,
    /// What was logged before the gateway listened.
    pub first_lines: Vec<Value>,
    log: Receiver<String>,
}

impl Gateway {
    /// `settings` is the gateway file without `listen`. It may leave `upstream` out, or use
    /// `UPSTREAM` for the test upstream's address.
    pub fn start(settings: &str) -> Self {
        Self::start_in(Folder::new(), settings)
    }

    pub fn start_in(folder: Folder, settings: &str) -> Self {
        Self::start_after(":", folder, settings)
    }

    /// Starts the gateway from a shell that has run `setup`, such as a `ulimit` command.
    pub fn start_after(setup: &str, folder: Folder, settings: &str) -> Self {
        let upstream = Upstream::start();
        write(&folder, &upstream, settings);
        let script = format!("{setup} && exec \"$0\" serve --config etc/gateway.toml");
        let mut command = folder.command("sh");
        command.args(["-c", &script, env!("CARGO_BIN_EXE_waxseal")]);
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        // The channel holds no line, so the log is read only as far as the test reads it.
        let (lines, (sender, log)) =
            (BufReader::new(child.stderr.take().unwrap()).lines(), sync_channel(0));
        std::thread::spawn(move || {
            lines.map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
        let (address, admin_address, first_lines) = Default::default();
        let mut gateway = Self {
            process: Process(child),
            folder,
            upstream,
            address,
            admin_address,
            first_lines,
            log,
        };
        let listening = loop {
            match gateway.logged("") {
                line if line["message"] == "listening" => break line,
                line => gateway.first_lines.push(line),
            }
        };
        let [address, admin_address] =
            ["address", "admin_address"].map(|name| listening[name].as_str().unwrap().to_owned());
        Self { address, admin_address, ..gateway }
    }

    /// Waits for the next line of the log whose message holds `message`.
    #[track_caller]
    pub fn logged(&self, message: &str) -> Value {
        loop {
            let line = self.log.recv_timeout(TEST_TIMEOUT).expect(message);
            assert_no_secret(&line);
            let entry: Value = serde_json::from_str(&line).expect(&line);
            if entry["message"].as_str().unwrap().contains(message) {
                return entry;
            }
        }
    }

    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.process.0.id());
        finish(self.folder.command("sh").args(["-c", &kill]), b"").says(0, "");
    }

    pub fn reload(&self, settings: &str) {
        write(&self.folder, &self.upstream, settings);
        self.signal("HUP");
    }

    pub fn connect(&self) -> Wire {
        Wire::to(&self.address)
    }

    #[track_caller]
    pub fn ask(&self, request: impl AsRef<[u8]>) -> Message {
        self.connect().send(request).message()
    }

    #[track_caller]
    pub fn outcome(&self, request: impl AsRef<[u8]>) -> String {
        self.ask(request).outcome()
    }

    pub fn admin(&self, path: &str) -> Message {
        Wire::to(&self.admin_address).send(get(path, &[])).message()
    }

    /// Returns a signed `POST`. The secret is `SECRET`, unless the options name another.
    pub fn sign(&self, options: &str, target: &str, body: &str) -> String {
        let secret = if options.contains("--secret-") { "" } else { "--secret-env SECRET" };
        let words = format!("sign {options} {secret} --body - POST https://shop.example{target}");
        self.folder.run(&words, body).says(0, "").out
    }

    pub fn api_call(&self, target: &str) -> String {
        self.sign("--scheme hashdit --key-id app-1", target, r#"{"n": 1.0}"#)
    }

    pub fn delivery(&self) -> String {
        self.sign("--scheme stripe", "/hook", r#"{"id":"evt_1"}"#)
    }
}

fn write(folder: &Folder, upstream: &Upstream, settings: &str) {
    let has_own = settings.trim_start().starts_with("upstream");
    let default = if has_own { "" } else { "upstream = 'http://UPSTREAM'\n" };
    let file = format!("listen = '127.0.0.1:0'\nadmin_listen = '127.0.0.1:0'\n{default}{settings}");
    folder.write("etc/gateway.toml", file.replace("UPSTREAM", &upstream.address));
}
