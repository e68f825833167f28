//! HTTP/1.1 as plain bytes, so that no client library tidies what a test sends or sees.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use super::TEST_TIMEOUT;

#[derive(Debug, Default)]
pub struct Message {
    pub line: String,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
    pub trailers: Vec<(String, String)>,
}

impl Message {
    /// Returns all values of a header, joined by commas.
    pub fn header(&self, name: &str) -> Option<String> {
        let lines = self.headers.iter().filter(|(other, _)| other == name);
        lines.map(|(_, value)| value.clone()).reduce(|all, next| format!("{all}, {next}"))
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// Returns the status, followed by the code if the body has one.
    pub fn outcome(&self) -> String {
        let status = self.line.split(' ').nth(1).unwrap();
        let problem: serde_json::Value = serde_json::from_slice(&self.body).unwrap_or_default();
        problem["code"].as_str().map_or(status.to_owned(), |code| format!("{status} {code}"))
    }
}

pub struct Wire(pub BufReader<TcpStream>);

impl Wire {
    pub fn new(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn to(address: &str) -> Self {
        Self::new(TcpStream::connect(address).unwrap())
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
        self
    }

    /// Sends as much of `bytes` as the other side takes.
    pub fn send_until_blocked(&mut self, bytes: impl AsRef<[u8]>) {
        let stream = self.0.get_mut();
        stream.set_write_timeout(Some(Duration::from_millis(200))).unwrap();
        let _ = stream.write_all(bytes.as_ref());
    }

    /// Reads a line, or returns `None` once the other side has closed.
    pub fn line(&mut self) -> Option<String> {
        let mut line = Vec::new();
        match self.0.read_until(b'\n', &mut line) {
            Err(error) if error.kind() == std::io::ErrorKind::ConnectionReset => None,
            read => {
                (read.unwrap() > 0).then(|| String::from_utf8_lossy(&line).trim_end().to_owned())
            }
        }
    }

    fn fields(&mut self) -> Vec<(String, String)> {
        let split = |line: String| {
            line.split_once(':').map(|(name, value)| (name.to_lowercase(), value.trim().to_owned()))
        };
        std::iter::from_fn(|| self.line().and_then(split)).collect()
    }

    fn bytes(&mut self, count: usize) -> Option<Vec<u8>> {
        let mut bytes = vec![0; count];
        self.0.read_exact(&mut bytes).ok().map(|()| bytes)
    }

    pub fn head(&mut self) -> Option<Message> {
        Some(Message { line: self.line()?, headers: self.fields(), ..Message::default() })
    }

    /// Reads a chunk. The last chunk is empty.
    pub fn chunk(&mut self) -> Option<Vec<u8>> {
        match usize::from_str_radix(&self.line()?, 16).unwrap() {
            0 => Some(Vec::new()),
            size => self.bytes(size).filter(|_| self.line().is_some()),
        }
    }

    pub fn try_message(&mut self) -> Option<Message> {
        let mut message = self.head()?;
        if message.header("transfer-encoding").is_some() {
            while let chunk @ [_, ..] = &self.chunk()?[..] {
                message.body.extend(chunk);
            }
            message.trailers = self.fields();
        } else if let Some(length) = message.header("content-length") {
            message.body = self.bytes(length.parse().unwrap())?;
        }
        Some(message)
    }

    #[track_caller]
    pub fn message(&mut self) -> Message {
        self.try_message().expect("a whole message")
    }
}

/// Returns a request with no body. Each of `headers` is a line without its ending.
pub fn get(target: &str, headers: &[&str]) -> String {
    with_headers(&format!("GET {target} HTTP/1.1\r\nHost: shop.example\r\n\r\n"), headers)
}

pub fn with_headers(request: &str, headers: &[&str]) -> String {
    let lines: String = headers.iter().map(|line| format!("\r\n{line}")).collect();
    request.replacen("\r\n\r\n", &format!("{lines}\r\n\r\n"), 1)
}
