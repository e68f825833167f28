//! Starts real Redis servers on loopback, for tests and benchmarks.
//!
//! It needs `redis-server` and `redis-cli`, and `openssl` for TLS.
#![forbid(unsafe_code)]

use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;

const CLOCK_FILE: &str = "clock";

/// A `redis-server` process. It is killed when this value is dropped.
pub struct RedisServer {
    process: Child,
    options: Vec<String>,
    directory: TempDir,
    port: u16,
    tls_port: u16,
    bus_port: u16,
}

impl RedisServer {
    /// Starts a server that saves nothing, with further options such as `--appendonly yes`.
    pub fn start(options: &str) -> Self {
        Self::start_in(TempDir::new().unwrap(), options)
    }

    /// Also listens with TLS, and asks for a client certificate. The files are `ca.crt`,
    /// `leaf.crt` and `leaf.key`, which serve both sides, and an unrelated `other.crt`.
    pub fn start_with_tls(options: &str) -> Self {
        let directory = TempDir::new().unwrap();
        let leaf = "-CA ca.crt -CAkey ca.key -addext subjectAltName=IP:127.0.0.1 \
                    -addext basicConstraints=CA:FALSE";
        for (name, more) in [("ca", ""), ("other", ""), ("leaf", leaf)] {
            let arguments = format!(
                "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
                 -subj /CN={name} -keyout {name}.key -out {name}.crt {more}"
            );
            let mut openssl = Command::new("openssl");
            let made = openssl.args(arguments.split_whitespace()).current_dir(&directory).output();
            assert!(made.as_ref().is_ok_and(|made| made.status.success()), "openssl: {made:?}");
        }
        let tls = "--tls-port {tls_port} --tls-ca-cert-file ca.crt --tls-cert-file leaf.crt \
                   --tls-key-file leaf.key";
        Self::start_in(directory, &format!("{tls} {options}"))
    }

    /// Starts a server whose calendar clock follows `set_clock`. It needs `faketime`.
    pub fn start_with_settable_clock() -> Self {
        let directory = TempDir::new().unwrap();
        std::fs::write(directory.path().join(CLOCK_FILE), "+0").unwrap();
        Self::start_in(directory, "")
    }

    /// Puts the server's clock this many seconds from the real time.
    pub fn set_clock(&self, seconds: i64) {
        let [new, file] = ["new", CLOCK_FILE].map(|name| self.directory.path().join(name));
        std::fs::write(&new, format!("{seconds:+}")).unwrap();
        std::fs::rename(new, file).unwrap();
    }

    /// Starts three primaries that share the slots.
    pub fn start_cluster() -> [Self; 3] {
        Self::start_with_slots(["0 5460", "5461 10922", "10923 16383"])
    }

    /// Starts one primary that has all the slots.
    pub fn start_cluster_of_one() -> Self {
        let [node] = Self::start_with_slots(["0 16383"]);
        node
    }

    fn start_with_slots<const N: usize>(slots: [&str; N]) -> [Self; N] {
        let options = "--cluster-enabled yes --cluster-port {bus_port} \
                       --cluster-require-full-coverage no";
        let nodes = [(); N].map(|()| Self::start(options));
        for (node, slots) in nodes.iter().zip(slots) {
            node.cli(&format!("CLUSTER ADDSLOTSRANGE {slots}"));
            for other in &nodes {
                node.cli(&format!("CLUSTER MEET 127.0.0.1 {} {}", other.port, other.bus_port));
            }
        }
        let formed = |node: &Self| {
            let info = node.cli("CLUSTER INFO");
            info.contains("cluster_state:ok") && info.contains("cluster_slots_ok:16384")
        };
        wait_until("the cluster forms", || nodes.iter().all(formed));
        nodes
    }

    fn start_in(directory: TempDir, options: &str) -> Self {
        // Another process can take a port between this choice and the server's start.
        for _ in 0..5 {
            let listeners = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
            let [port, tls_port, bus_port] = listeners.map(|it| it.local_addr().unwrap().port());
            let options = format!("--port {port} {options}")
                .replace("{tls_port}", &tls_port.to_string())
                .replace("{bus_port}", &bus_port.to_string());
            let options: Vec<_> = options.split_whitespace().map(String::from).collect();
            if let Some(process) = launch(&directory, &options) {
                return Self { process, options, directory, port, tls_port, bus_port };
            }
        }
        panic!("redis-server did not start: {}", log(&directory));
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn tls_port(&self) -> u16 {
        self.tls_port
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub fn file(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.directory.path().join(name)).unwrap()
    }

    /// Runs one command and returns the reply as text. The command is split at spaces.
    pub fn cli(&self, command: &str) -> String {
        let output = Command::new("redis-cli")
            .args(["-h", "127.0.0.1", "-p", &self.port.to_string()])
            .args(command.split_whitespace())
            .output()
            .expect("redis-cli is installed");
        String::from_utf8_lossy(&output.stdout).trim().to_owned()
    }

    /// Kills the server without a shutdown, as a crash would.
    pub fn kill(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }

    /// Starts the server again, on the same ports and files.
    pub fn restart(&mut self) {
        self.kill();
        self.process = launch(&self.directory, &self.options)
            .unwrap_or_else(|| panic!("redis-server did not restart: {}", log(&self.directory)));
    }
}

impl Drop for RedisServer {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Starts the process and waits until its log says that it is ready. Probing the port would not
/// do, because another test's server may be the one that answers.
fn launch(directory: &TempDir, options: &[String]) -> Option<Child> {
    let _ = std::fs::remove_file(directory.path().join("log"));
    let mut command = Command::new("redis-server");
    let clock = directory.path().join(CLOCK_FILE);
    if clock.exists() {
        let library =
            Command::new("faketime").args(["-m", "now", "printenv", "LD_PRELOAD"]).output();
        let library = String::from_utf8(library.expect("faketime is installed").stdout).unwrap();
        // jemalloc reads the clock while it starts, which deadlocks under faketime.
        command
            .env("LD_PRELOAD", format!("{} libc.so.6", library.trim()))
            .env("FAKETIME_TIMESTAMP_FILE", clock);
        command.envs([("FAKETIME_NO_CACHE", "1"), ("FAKETIME_DONT_FAKE_MONOTONIC", "1")]);
    }
    let mut process = command
        .args(["--bind", "127.0.0.1", "--save", "", "--logfile", "log"])
        .args(options)
        .current_dir(directory)
        .stdout(Stdio::null())
        .spawn()
        .expect("redis-server is installed");
    let give_up = Instant::now() + Duration::from_secs(30);
    while process.try_wait().unwrap().is_none() && Instant::now() < give_up {
        if log(directory).to_lowercase().contains("ready to accept connections") {
            return Some(process);
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    let _ = process.kill();
    let _ = process.wait();
    None
}

fn log(directory: &TempDir) -> String {
    std::fs::read_to_string(directory.path().join("log")).unwrap_or_default()
}

fn wait_until(what: &str, done: impl Fn() -> bool) {
    let give_up = Instant::now() + Duration::from_secs(30);
    while !done() {
        assert!(Instant::now() < give_up, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}
