//! The settings that only a restart changes, apart from the store's.

use std::net::SocketAddr;
use std::num::NonZero;
use std::time::Duration;

use tracing::level_filters::LevelFilter;

use super::error::{Errors, FileError, Located};
use super::format::{File, LogFormat, LogLevel};

#[derive(Clone, PartialEq)]
pub struct ProcessSettings {
    pub listen: SocketAddr,
    pub admin_listen: Option<SocketAddr>,
    pub connections: u32,
    pub threads: usize,
    pub header_timeout: Duration,
    pub idle_timeout: Duration,
    /// Without it, the delay depends on whether `/ready` is in use.
    pub shutdown_delay: Option<Duration>,
    pub shutdown_timeout: Duration,
    pub max_buffered: Option<usize>,
    pub log_level: LevelFilter,
    pub logs_json: bool,
    pub logs_requests: bool,
}

impl ProcessSettings {
    /// Returns `None` if `listen` is missing or invalid. The reason is then in `errors`.
    pub(super) fn build(file: &File<'_>, errors: &Errors) -> Option<Self> {
        if file.listen.is_absent() {
            errors.push(FileError::new(0, "the file needs `listen`"));
        }
        let listen = file.listen.get()?.0;
        if let Some(admin) = file.admin_listen.spanned()
            && admin.get_ref().0 == listen
            && listen.port() != 0
        {
            errors.push(admin.error("`admin_listen` must be another address than `listen`"));
        }
        let limits = file.limits.get().cloned().unwrap_or_default();
        let log = file.log.get().copied().unwrap_or_default();
        let cores = || std::thread::available_parallelism().map_or(1, NonZero::get);
        Some(Self {
            listen,
            admin_listen: file.admin_listen.get().map(|it| it.0),
            connections: limits.connections.map_or(10_000, |it| it.0),
            threads: limits.threads.map_or_else(cores, |it| it.0),
            header_timeout: limits.header_timeout.map_or(Duration::from_secs(10), Into::into),
            idle_timeout: limits.idle_timeout.map_or(Duration::from_secs(75), Into::into),
            shutdown_delay: limits.shutdown_delay.map(Into::into),
            shutdown_timeout: limits.shutdown_timeout.map_or(Duration::from_secs(60), Into::into),
            max_buffered: limits.max_buffered.map(Into::into),
            log_level: match log.level {
                LogLevel::Error => LevelFilter::ERROR,
                LogLevel::Warn => LevelFilter::WARN,
                LogLevel::Info => LevelFilter::INFO,
                LogLevel::Debug => LevelFilter::DEBUG,
            },
            logs_json: log.format == LogFormat::Json,
            logs_requests: log.requests,
        })
    }
}
