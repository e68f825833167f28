//! What an error from Redis means for the call and for the connection.

use redis::{ErrorKind, RedisError, ServerErrorKind};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Trouble {
    /// The server has not cached the script.
    ScriptUnknown,
    /// The script did not run, but may in a moment: a slot is moving, or the server is starting.
    NotNow,
    /// The script did not run, and a new connection may reach a server that can run it.
    WrongServer,
    /// The connection broke, so the script may or may not have run.
    ConnectionLost,
    /// The script did not run, because the server wants all its keys in one slot.
    CrossSlot,
    /// The server refused the call, and would again.
    Refused,
}

impl Trouble {
    pub(super) fn of(error: &RedisError) -> Self {
        use ServerErrorKind::{Ask, BusyLoading, ClusterDown, MasterDown, Moved};
        use ServerErrorKind::{CrossSlot, NoScript, ReadOnly, TryAgain};

        match error.kind() {
            ErrorKind::Server(NoScript) => Self::ScriptUnknown,
            ErrorKind::Server(CrossSlot) => Self::CrossSlot,
            ErrorKind::Server(Moved | Ask | TryAgain | BusyLoading) => Self::NotNow,
            ErrorKind::Server(ReadOnly | ClusterDown | MasterDown) => Self::WrongServer,
            // Before version 7, Redis wraps the error of a script's command in a plain `ERR`.
            ErrorKind::Server(_) | ErrorKind::Extension => match error.detail() {
                Some(detail) if detail.contains("READONLY") => Self::WrongServer,
                _ => Self::Refused,
            },
            _ => Self::ConnectionLost,
        }
    }

    pub(super) fn needs_new_connection(self) -> bool {
        matches!(self, Self::WrongServer | Self::ConnectionLost)
    }
}
