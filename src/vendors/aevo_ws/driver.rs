//! The socket's side of a connection: moving frames, the timers, and closing.

use std::time::Duration;

use axum::extract::ws::{CloseFrame, Message as Wire, WebSocket, close_code};
use futures_util::SinkExt;
use serde_json::json;
use tokio::time::{sleep, timeout};
use zeroize::Zeroizing;

use super::connection::Channels;
use super::reply;
use super::session::{Action, Session};
use crate::{Reason, Refusal};

/// How long a client gets to take the last frames.
const LINGER: Duration = Duration::from_secs(2);

enum End {
    /// One side has closed the connection, or has gone away.
    Finished,
    Refused(Option<i64>, Refusal),
}

pub(super) async fn run(mut socket: WebSocket, session: Session, channels: Channels) {
    // The timers run beside the pump, so that a client that stops reading cannot hold them up.
    let end = tokio::select! {
        end = pump(&mut socket, &session, channels) => end,
        refusal = deadline(&session) => End::Refused(None, refusal),
        refusal = watch_keys(&session) => End::Refused(None, refusal),
    };
    if let End::Refused(_, refusal) = &end {
        session.count_refused(refusal);
    }
    let _ = timeout(LINGER, close(&mut socket, end)).await;
}

async fn deadline(session: &Session) -> Refusal {
    let limit = session.config.limits.auth_timeout;
    sleep(limit).await;
    if session.has_proved_a_key() {
        return std::future::pending().await;
    }
    Reason::MissingCredentials
        .because(format!("The connection did not authenticate within {limit:?}."))
}

async fn watch_keys(session: &Session) -> Refusal {
    loop {
        sleep(session.config.limits.recheck_interval).await;
        if let Err(refusal) = session.recheck().await {
            return refusal;
        }
    }
}

async fn pump(socket: &mut WebSocket, session: &Session, channels: Channels) -> End {
    let Channels { incoming, mut outgoing } = channels;
    loop {
        // Room in the channel is reserved before a frame is read. Otherwise this could wait to
        // deliver while the application waits to send.
        let next = async { Some((incoming.reserve().await.ok()?, socket.recv().await)) };
        let (permit, received) = tokio::select! {
            Some(next) = next => next,
            text = outgoing.recv() => {
                let Some(text) = text else { return End::Finished };
                if let Err(refusal) = session.recheck_if_cheap().await {
                    return End::Refused(None, refusal);
                }
                match socket.send(Wire::text(text)).await {
                    Ok(()) => continue,
                    Err(_) => return End::Finished,
                }
            }
        };
        let action = match received {
            Some(Ok(Wire::Text(text))) => session.on_text(&text).await,
            Some(Ok(Wire::Binary(_))) => Action::Refuse(
                None,
                Reason::MalformedRequest.because("The frame is binary. Send JSON in a text frame."),
            ),
            // Pongs would pile up for a client that pings and never reads.
            Some(Ok(Wire::Ping(_) | Wire::Pong(_))) => match socket.flush().await {
                Ok(()) => continue,
                Err(_) => return End::Finished,
            },
            Some(Ok(Wire::Close(_))) | None => return End::Finished,
            Some(Err(error)) => return unreadable(&error, session.config.limits.max_frame),
        };
        let answer = match action {
            Action::Deliver(message) => {
                permit.send(message);
                continue;
            }
            Action::Acknowledge(id) => reply::data(id, json!({ "success": true })),
            Action::Refuse(id, refusal) => {
                session.count_refused(&refusal);
                reply::refusal(id, &refusal)
            }
            Action::Close(id, refusal) => return End::Refused(id, refusal),
        };
        if socket.send(Wire::text(answer)).await.is_err() {
            return End::Finished;
        }
    }
}

/// Tells errors apart by their text, because their type is tungstenite's, and axum changes the
/// version of that crate in patch releases.
fn unreadable(error: &axum::Error, limit: usize) -> End {
    let text = Zeroizing::new(error.to_string());
    let refusal = if text.starts_with("Space limit exceeded") {
        Reason::BodyTooLarge.because(format!("The frame is over the limit of {limit} bytes."))
    } else if text.starts_with("IO error") || text.ends_with("without closing handshake") {
        return End::Finished;
    } else {
        // The error's own text may quote the frame.
        Reason::MalformedRequest
            .because("The frame is not UTF-8 text, or breaks the WebSocket protocol.")
    };
    End::Refused(None, refusal)
}

async fn close(socket: &mut WebSocket, end: End) -> Result<(), axum::Error> {
    let (code, reason) = match &end {
        End::Finished => (close_code::NORMAL, ""),
        End::Refused(id, refusal) => {
            socket.send(Wire::text(reply::refusal(*id, refusal))).await?;
            let code = match refusal.reason() {
                Reason::BodyTooLarge => close_code::SIZE,
                _ if refusal.status().is_server_error() => close_code::AGAIN,
                _ => close_code::POLICY,
            };
            (code, refusal.code())
        }
    };
    // This fails if the client closed first. Reading on then sends the answer to its close.
    let _ = socket.send(Wire::Close(Some(CloseFrame { code, reason: reason.into() }))).await;
    while let Some(Ok(frame)) = socket.recv().await {
        if matches!(frame, Wire::Close(_)) {
            return Ok(());
        }
    }
    if matches!(end, End::Refused(..)) {
        // Dropping a socket with unread bytes resets it, which may wipe the refusal unread.
        sleep(LINGER).await;
    }
    Ok(())
}
