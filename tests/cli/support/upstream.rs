//! An upstream that lets a test inspect each request.

use std::net::TcpListener;
use std::sync::mpsc::{Receiver, channel};

use super::TEST_TIMEOUT;
use super::wire::{Message, Wire};

pub const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";
/// A request with this header is not answered. The test gets its connection, and answers itself.
pub const HOLD: &str = "X-Hold: 1";

pub struct Upstream {
    pub address: String,
    seen: Receiver<(Message, usize, Option<Wire>)>,
}

impl Upstream {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, (sender, seen)) = (listener.local_addr().unwrap().to_string(), channel());
        std::thread::spawn(move || {
            for (connection, stream) in listener.incoming().enumerate() {
                let (mut wire, sender) = (Wire::new(stream.unwrap()), sender.clone());
                std::thread::spawn(move || {
                    while let Some(request) = wire.try_message() {
                        if request.header("x-hold").is_some() {
                            return sender.send((request, connection, Some(wire))).unwrap();
                        }
                        sender.send((request, connection, None)).unwrap();
                        wire.send(OK);
                    }
                });
            }
        });
        Self { address, seen }
    }

    /// Returns the next request, and the number of the connection that it came on.
    #[track_caller]
    pub fn next_on(&self) -> (Message, usize) {
        let (request, connection, _) = self.seen.recv_timeout(TEST_TIMEOUT).unwrap();
        (request, connection)
    }

    #[track_caller]
    pub fn next(&self) -> Message {
        self.next_on().0
    }

    #[track_caller]
    pub fn held(&self) -> (Message, Wire) {
        let (request, _, wire) = self.seen.recv_timeout(TEST_TIMEOUT).unwrap();
        (request, wire.expect("a held request"))
    }

    /// Takes all requests that the test has not inspected yet, and returns how many there were.
    pub fn count(&self) -> usize {
        self.seen.try_iter().count()
    }
}
