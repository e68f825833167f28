//! The gateway's log. A query is never logged, because it may contain a signature or a token.

pub mod floods;
pub mod queue;
pub mod stores;

use std::fmt::Display;
use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use http::request::Parts;
use http::{Method, Request, Response, Uri};
use tracing::Metadata;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::prelude::*;
use waxseal::issued::NewSecret;
use waxseal::store::DeliveryName;
use waxseal::{Refusal, Verified};

use self::floods::REFUSALS;
use super::config::ProcessSettings;
use super::listen::client::Client;
use super::proxy::outcome::Outcome;
use super::proxy::problem::{Problem, ProblemDetails};
use super::proxy::route::Route;
use crate::failure::Failure;
use crate::terminal;

pub fn start(process: &ProcessSettings) -> Result<(), Failure> {
    // The builder's warnings are off, because `warnings` logs each with its line in the file.
    let filter = Targets::new().with_target("waxseal::layer::builder", LevelFilter::OFF);
    // sqlx would log each poll of the inbox, and parts of the database's URL. Its errors reach the
    // log as causes.
    let mut filter = filter.with_target("sqlx", LevelFilter::OFF).with_default(process.log_level);
    if process.log_level < LevelFilter::DEBUG {
        // The layer's own refusal lines are off, because this file logs each refusal with its route
        // and peer.
        filter = filter.with_target("waxseal::layer::telemetry", LevelFilter::OFF);
    }
    queue::start()?;
    let lines = tracing_subscriber::fmt::layer().with_writer(SafeWriters).with_target(false);
    // Internal errors are not reported, because doing so on a closed standard error would panic.
    let lines = lines.log_internal_errors(false).with_ansi(false);
    let lines =
        if process.logs_json { lines.json().flatten_event(true).boxed() } else { lines.boxed() };
    Ok(tracing::subscriber::set_global_default(
        tracing_subscriber::registry().with(lines).with(filter),
    )?)
}

/// Logs the file's warnings. A generated file can have thousands, which would crowd out other lines.
pub fn warnings(warnings: &[String]) {
    const MOST: usize = 100;
    for warning in warnings.iter().take(MOST) {
        tracing::warn!(warning, "a setting may not work as meant");
    }
    if warnings.len() > MOST {
        tracing::warn!(count = warnings.len(), "there are more warnings, which `--check` lists");
    }
}

/// Makes a line safe to show on a terminal, whichever field has a stranger's text. It stays one line,
/// and valid JSON if it was.
fn safe_line(line: &[u8]) -> String {
    let line = String::from_utf8_lossy(line);
    let escaped = terminal::escape_controls(line.trim_end_matches('\n')).replace('\n', "\\n");
    let mut pieces = escaped.split(NewSecret::PREFIX);
    let first = pieces.next().unwrap_or_default().to_owned();
    let after_secret = |piece| str::trim_start_matches(piece, |it: char| it.is_ascii_hexdigit());
    pieces.fold(first, |line, piece| line + "[hidden]" + after_secret(piece)) + "\n"
}

struct SafeWriters;

impl MakeWriter<'_> for SafeWriters {
    type Writer = SafeWriter;

    fn make_writer(&self) -> SafeWriter {
        SafeWriter(queue::Writer::ORDINARY)
    }

    fn make_writer_for(&self, event: &Metadata<'_>) -> SafeWriter {
        SafeWriter(queue::Writer::for_event(event))
    }
}

/// Takes one whole line in each write.
struct SafeWriter(queue::Writer);

impl Write for SafeWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.0.write_all(safe_line(line).as_bytes()).map(|()| line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Returns the first 512 bytes of the path. They stay escaped for a reader that parses the line.
fn loggable_path(uri: &Uri) -> String {
    terminal::escape_controls(&uri.path()[..uri.path().floor_char_boundary(512)])
}

/// Logs a refusal that a `report_only` route did not enforce.
pub fn would_refuse(head: &Parts, refusal: &Refusal, route: &Route, client: &Client) {
    let (peer, client) = (client.peer, route.proxies.client_of(&head.headers, client.peer.ip()));
    if !floods::admits(Some(&route.path), refusal.code(), client, false) {
        return;
    }
    let (method, path, route) = (head.method.as_str(), &*loggable_path(&head.uri), &*route.path);
    let (code, detail, cause) = (refusal.code(), refusal.detail(), refusal.cause());
    tracing::info!(target: REFUSALS, %peer, %client, method, path, route, code, detail, cause, "would refuse");
}

/// Logs a connection or a stream that found no room.
pub fn turned_away(peer: SocketAddr) {
    if floods::admits(None, Problem::TooManyConnections.code(), peer.ip(), true) {
        tracing::warn!(target: REFUSALS, %peer, "turned away: `limits.connections` is reached");
    }
}

pub fn not_http(peer: SocketAddr, error: &dyn Display) {
    if floods::admits(None, "not-http", peer.ip(), false) {
        tracing::info!(target: REFUSALS, %peer, %error, "not HTTP");
    }
}

pub fn failed_handshake(peer: SocketAddr, error: &dyn Display) {
    if floods::admits(None, "tls-handshake", peer.ip(), false) {
        tracing::info!(target: REFUSALS, %peer, %error, "the TLS handshake failed");
    }
}

/// The parts of a request that its log line needs once the response is known.
pub struct RequestLog {
    method: Method,
    pub uri: Uri,
    pub started: Instant,
    /// The peer, or the address that trusted proxies give for it.
    client: IpAddr,
}

impl RequestLog {
    pub fn begin<B>(request: &Request<B>, client: IpAddr) -> Self {
        Self {
            method: request.method().clone(),
            uri: request.uri().clone(),
            started: Instant::now(),
            client,
        }
    }

    pub fn end<B>(
        &self,
        outcome: Outcome,
        response: &Response<B>,
        route: Option<&Route>,
        peer: SocketAddr,
        caller: Option<&Verified>,
    ) {
        let (status, extensions) = (response.status().as_u16(), response.extensions());
        let refusal = extensions.get::<Refusal>();
        let (code, detail, cause) = match (refusal, extensions.get::<ProblemDetails>()) {
            (Some(it), _) => (Some(it.code()), Some(it.detail()), it.cause()),
            (_, Some(it)) => (Some(it.code), Some(it.detail), it.cause.as_deref()),
            _ if outcome == Outcome::Failed => {
                (None, Some("The application gave this status."), None)
            }
            _ => (None, None, None),
        };
        let (client, is_failure) = (self.client, outcome == Outcome::Failed);
        // What went wrong with the upstream is never summarised.
        let refused_with = code.filter(|_| refusal.is_some() || !is_failure);
        let route = route.map(|it| &*it.path);
        if refused_with.is_some_and(|code| !floods::admits(route, code, client, is_failure)) {
            return;
        }
        let detail = detail.filter(|_| outcome != Outcome::Duplicate);
        let (method, path) = (self.method.as_str(), &*loggable_path(&self.uri));
        let ms = self.started.elapsed().as_millis() as u64;
        let delivery = refusal.and_then(Refusal::delivery);
        let in_name = || Some(delivery?.parse::<DeliveryName>().ok()?.id().to_string());
        let delivery_id = caller.and_then(Verified::delivery_id).or_else(in_name);
        let key_id = caller.map(Verified::key_id).or(refusal.and_then(Refusal::key_id));
        let (secret_id, tenant) =
            (caller.and_then(Verified::secret_id), refusal.and_then(Refusal::tenant));
        macro_rules! line {
            ($level:ident, $target:expr) => {
                tracing::$level!(
                    target: $target, %peer, %client, method, path, route, status, ms, key_id,
                    tenant, secret_id, code, detail, cause, delivery, delivery_id, "{}", outcome.name()
                )
            };
        }
        if !is_failure {
            line!(info, module_path!());
        } else if refused_with.is_some() {
            line!(warn, REFUSALS);
        } else {
            line!(warn, module_path!());
        }
    }
}
