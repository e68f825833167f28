//! Runs the gateway as a process, and talks to it in plain bytes. The readings need Linux's `/proc`.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::sync::{LazyLock, Mutex};
use std::time::Duration;

use axum::body::Bytes;
use http::Request;
use tempfile::TempDir;

use super::{SECRET, runtime};

/// A child process that is killed when it is dropped.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// The program belongs to another package, so cargo does not build it for a benchmark. `WAXSEAL`
/// names another build to measure.
static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| {
    if let Some(path) = std::env::var_os("WAXSEAL") {
        return path.into();
    }
    let arguments = "build --release --package waxseal --features cli --bin waxseal";
    assert!(Command::new(env!("CARGO")).args(arguments.split(' ')).status().unwrap().success());
    // A benchmark is in `release/deps`.
    std::env::current_exe().unwrap().ancestors().nth(2).unwrap().join("waxseal")
});

pub struct Gateway {
    pub port: u16,
    process: Process,
    folder: TempDir,
    upstream: u16,
    /// Gets a message when the gateway has loaded its file.
    loaded: Mutex<Receiver<()>>,
}

impl Gateway {
    /// `settings` is the file without `listen` and `upstream`. The variable `SECRET` is set.
    pub fn start(upstream: u16, settings: &str) -> Self {
        Self::start_after(":", upstream, settings)
    }

    /// Starts the gateway from a shell that has run `setup`, such as a `ulimit` command.
    pub fn start_after(setup: &str, upstream: u16, settings: &str) -> Self {
        let (port, folder) = (free_port(), TempDir::new().unwrap());
        write_file(folder.path(), port, upstream, settings);
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!("{setup} && exec \"$0\" serve --config gateway.toml")]);
        shell.arg(&*PROGRAM).current_dir(&folder).env("SECRET", SECRET).stderr(Stdio::piped());
        let mut process = Process(shell.spawn().unwrap());
        let (log, (sender, loaded)) = (BufReader::new(process.0.stderr.take().unwrap()), channel());
        std::thread::spawn(move || {
            for line in log.lines().map_while(Result::ok) {
                if line.contains(r#""listening""#) || line.contains(r#""reloaded""#) {
                    sender.send(()).unwrap();
                } else if !line.starts_with('{') || line.contains("was not loaded") {
                    eprintln!("{line}");
                }
            }
        });
        loaded.recv().expect("the gateway starts");
        Self { port, process, folder, upstream, loaded: loaded.into() }
    }

    pub fn reload(&self, settings: &str) {
        write_file(self.folder.path(), self.port, self.upstream, settings);
        let kill = format!("kill -HUP {}", self.process.0.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
        self.loaded
            .lock()
            .unwrap()
            .recv_timeout(Duration::from_secs(120))
            .expect("the gateway reloads");
    }

    pub fn connect(&self) -> Connection {
        let stream = TcpStream::connect(("127.0.0.1", self.port)).unwrap();
        stream.set_nodelay(true).unwrap();
        Connection(BufReader::new(stream))
    }

    /// Returns a field of the process's status in MiB, such as `VmRSS` or its peak, `VmHWM`.
    pub fn memory(&self, field: &str) -> f64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.0.id()));
        let status = status.unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).expect("the gateway runs");
        line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() / 1024.0
    }

    /// The time that all its threads have spent on a processor, in the kernel too.
    pub fn cpu_time(&self) -> Duration {
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.process.0.id())).unwrap();
        let stats = threads.flat_map(|it| std::fs::read_to_string(it?.path().join("schedstat")));
        let nanos = |stat: String| stat.split(' ').next().unwrap().parse::<u64>().unwrap();
        Duration::from_nanos(stats.map(nanos).sum())
    }
}

fn write_file(folder: &Path, port: u16, upstream: u16, settings: &str) {
    let top = format!("listen = '127.0.0.1:{port}'\nupstream = 'http://127.0.0.1:{upstream}'\n");
    std::fs::write(folder.join("gateway.toml"), top + settings).unwrap();
}

/// Returns a guarded route's table. `more` has further fields.
pub fn route(path: &str, scheme: &str, more: &str) -> String {
    let keys = "keys = { secret_env = 'SECRET' }";
    format!("[[route]]\npath = '{path}'\nscheme = '{scheme}'\n{keys}\n{more}\n")
}

/// Serves `app` on a thread of its own, and returns the port.
pub fn serve(app: axum::Router) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    listener.set_nonblocking(true).unwrap();
    let serving = async {
        axum::serve(tokio::net::TcpListener::from_std(listener)?, app.into_make_service()).await
    };
    std::thread::spawn(|| runtime().block_on(serving));
    port
}

/// Returns the request as HTTP/1.1 sends it.
pub fn wire(request: &Request<Bytes>) -> Vec<u8> {
    let (target, length) = (request.uri().path_and_query().unwrap(), request.body().len());
    let mut head = format!("{} {target} HTTP/1.1\r\n", request.method());
    for (name, value) in request.headers() {
        if name != "host" && name != "content-length" {
            head += &format!("{name}: {}\r\n", value.to_str().unwrap());
        }
    }
    head += &format!("host: shop.example\r\ncontent-length: {length}\r\n\r\n");
    [head.as_bytes(), request.body()].concat()
}

pub struct Connection(BufReader<TcpStream>);

impl Connection {
    pub fn send(&mut self, request: &[u8]) -> io::Result<()> {
        self.0.get_mut().write_all(request)
    }

    /// Sends a request, and returns the response's status and body.
    pub fn ask(&mut self, request: &[u8]) -> io::Result<(u16, String)> {
        self.send(request)?;
        let (mut head, mut body) = (String::new(), String::new());
        while !head.ends_with("\r\n\r\n") {
            if self.0.read_line(&mut head)? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
        self.0.by_ref().take(length.unwrap().parse().unwrap()).read_to_string(&mut body)?;
        Ok((head[9..12].parse().unwrap(), body))
    }
}
