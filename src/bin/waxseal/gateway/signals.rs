//! Turns the operating system's signals into a reload or a stop.

use std::io;

#[cfg(unix)]
use tokio::signal::unix::{Signal, SignalKind, signal};

#[derive(PartialEq)]
pub enum Action {
    #[cfg_attr(not(unix), allow(dead_code))]
    Reload,
    /// A supervisor asks for it, so a load balancer may have to be told first.
    #[cfg_attr(not(unix), allow(dead_code))]
    Stop,
    /// A person at a terminal asks for it.
    StopNow,
}

impl Signals {
    /// Waits for a signal to stop, and ignores any to reload.
    pub async fn next_stop(&mut self) {
        while self.next().await == Action::Reload {}
    }
}

#[cfg(unix)]
pub struct Signals([Signal; 3]);

#[cfg(unix)]
impl Signals {
    pub fn new() -> io::Result<Self> {
        let kinds = [SignalKind::hangup(), SignalKind::terminate(), SignalKind::interrupt()];
        let [hangup, terminate, interrupt] = kinds.map(signal);
        Ok(Self([hangup?, terminate?, interrupt?]))
    }

    pub async fn next(&mut self) -> Action {
        let [hangup, terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = hangup.recv() => Action::Reload,
            _ = terminate.recv() => Action::Stop,
            _ = interrupt.recv() => Action::StopNow,
        }
    }
}

#[cfg(windows)]
pub struct Signals(tokio::signal::windows::CtrlC);

#[cfg(windows)]
impl Signals {
    pub fn new() -> io::Result<Self> {
        tokio::signal::windows::ctrl_c().map(Self)
    }

    pub async fn next(&mut self) -> Action {
        self.0.recv().await;
        Action::StopNow
    }
}
