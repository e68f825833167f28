//! Starts real PostgreSQL and PgBouncer servers on loopback, for tests and benchmarks.
//!
//! It looks for PostgreSQL's programs where Debian puts them, and then on the path.
#![cfg(unix)]
#![forbid(unsafe_code)]

use std::fs::{self, File};
use std::net::TcpListener;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;

/// Neither server runs as root, so root runs them as this user.
const NOBODY: u32 = 65534;

/// A PostgreSQL server with an empty database. It is stopped when this value is dropped.
pub struct PostgresServer {
    process: Child,
    options: String,
    port: u16,
    directory: TempDir,
}

impl PostgresServer {
    /// Starts a server with further options, such as `-c shared_buffers=1GB`.
    pub fn start(options: &str) -> Self {
        let directory = private_directory();
        let mut initdb = command(&program("initdb"), &directory);
        let made =
            initdb.args("-D data -U app -A trust -E UTF8 --no-locale -N".split(' ')).output();
        assert!(made.as_ref().is_ok_and(|made| made.status.success()), "initdb: {made:?}");
        let (process, port) = on_a_free_port(&directory, |port| launch(&directory, port, options));
        Self { process, options: options.into(), port, directory }
    }

    pub fn url(&self) -> String {
        url(self.port)
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    /// Starts a streaming standby of this server, with the same options.
    pub fn standby(&self) -> Self {
        let (directory, options) = (private_directory(), &self.options);
        let mut copy = command(&program("pg_basebackup"), &directory);
        let copied =
            copy.args(["-D", "data", "-R", "-N", "-c", "fast", "-d", &self.url()]).output();
        assert!(copied.as_ref().is_ok_and(|it| it.status.success()), "pg_basebackup: {copied:?}");
        let (process, port) = on_a_free_port(&directory, |port| launch(&directory, port, options));
        Self { process, options: options.clone(), port, directory }
    }

    /// What the server has logged since it was last started.
    pub fn log(&self) -> String {
        log(&self.directory)
    }

    /// Makes a standby the primary.
    pub fn promote(&self) {
        let mut promote = command(&program("pg_ctl"), &self.directory);
        assert!(promote.args(["promote", "-D", "data"]).output().unwrap().status.success());
    }

    /// Stops the server with no checkpoint, as a crash would. The next start recovers from its log.
    pub fn crash(&mut self) {
        if self.process.try_wait().unwrap().is_none() {
            let quit = format!("kill -QUIT {}", self.process.id());
            Command::new("sh").args(["-c", &quit]).status().unwrap();
            self.process.wait().unwrap();
        }
    }

    /// Starts the server again, on the same port and files.
    pub fn restart(&mut self) {
        self.crash();
        // A client's own socket may hold the port for a moment.
        let mut tries = (0..50).map(|_| launch(&self.directory, self.port, &self.options));
        let process = tries.find_map(|process| process);
        self.process = process.unwrap_or_else(|| panic!("no restart: {}", log(&self.directory)));
    }

    /// Starts PgBouncer in transaction mode before this server.
    pub fn pgbouncer(&self) -> PgBouncer {
        let directory = private_directory();
        fs::write(directory.path().join("users"), "\"app\" \"\"\n").unwrap();
        let (process, port) = on_a_free_port(&directory, |port| {
            // Taking turns among few connections makes any reliance on a session show at once.
            let settings = format!(
                "[databases]\npostgres = host=127.0.0.1 port={}\n[pgbouncer]\n\
                 listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
                 auth_type = trust\nauth_file = users\npool_mode = transaction\n\
                 default_pool_size = 6\nserver_round_robin = 1\n\
                 ignore_startup_parameters = extra_float_digits\n",
                self.port
            );
            fs::write(directory.path().join("settings"), settings).unwrap();
            let mut pgbouncer = command(Path::new("pgbouncer"), &directory);
            start(pgbouncer.arg("settings"), &directory, "process up")
        });
        PgBouncer { process, port, _directory: directory }
    }
}

impl Drop for PostgresServer {
    fn drop(&mut self) {
        self.crash();
    }
}

/// A PgBouncer process. It is killed when this value is dropped.
pub struct PgBouncer {
    process: Child,
    port: u16,
    _directory: TempDir,
}

impl PgBouncer {
    pub fn url(&self) -> String {
        url(self.port)
    }
}

impl Drop for PgBouncer {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// The path of one of PostgreSQL's programs, such as `pgbench`.
pub fn program(name: &str) -> PathBuf {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let found = versions.map(|it| it.path().join("bin").join(name)).filter(|path| path.exists());
    found.max().unwrap_or(name.into())
}

fn url(port: u16) -> String {
    format!("postgres://app@127.0.0.1:{port}/postgres")
}

fn private_directory() -> TempDir {
    let directory = TempDir::new().unwrap();
    if directory.path().metadata().unwrap().uid() == 0 {
        chown(&directory, Some(NOBODY), Some(NOBODY)).unwrap();
    }
    directory
}

/// A command that runs in the directory, as its owner.
fn command(program: &Path, directory: &TempDir) -> Command {
    let (mut command, owner) = (Command::new(program), directory.path().metadata().unwrap());
    if owner.uid() == NOBODY {
        command.uid(NOBODY).gid(NOBODY);
    }
    command.current_dir(directory);
    command
}

/// Another process can take a port between its choice and the server's start, so this tries again.
fn on_a_free_port(directory: &TempDir, launch: impl Fn(u16) -> Option<Child>) -> (Child, u16) {
    let free_port = |_| TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let started = (0..5).map(free_port).find_map(|port| Some((launch(port)?, port)));
    started.unwrap_or_else(|| panic!("the server did not start: {}", log(directory)))
}

fn launch(directory: &TempDir, port: u16, options: &str) -> Option<Child> {
    let options = format!("-D data -h 127.0.0.1 -p {port} -c unix_socket_directories= {options}");
    let mut postgres = command(&program("postgres"), directory);
    start(postgres.args(options.split_whitespace()), directory, "is ready to accept")
}

/// Starts the process and waits until its log says that it is ready. Probing the port would not
/// do, because another test's server may be the one that answers.
fn start(command: &mut Command, directory: &TempDir, ready: &str) -> Option<Child> {
    let file = File::create(directory.path().join("log")).unwrap();
    let mut process = command.stdout(Stdio::null()).stderr(file).spawn().expect("it is installed");
    let give_up = Instant::now() + Duration::from_secs(120);
    while process.try_wait().unwrap().is_none() && Instant::now() < give_up {
        if log(directory).contains(ready) {
            return Some(process);
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    let _ = process.kill();
    let _ = process.wait();
    None
}

fn log(directory: &TempDir) -> String {
    fs::read_to_string(directory.path().join("log")).unwrap_or_default()
}
