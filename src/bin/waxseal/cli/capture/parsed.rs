//! A request as it was read from a file.

use bytes::Bytes;
use http::Request;

pub struct Capture {
    pub request: Request<Bytes>,
    /// One sentence for each ambiguity in the file, which says how it was resolved.
    pub notes: Vec<String>,
    /// If the file shows the body only after parsing, these are other bytes that it may have had.
    pub other_bodies: Vec<Bytes>,
    /// Why the file may not have the body that was sent. A mismatch then says nothing of the secret.
    pub doubt: Option<String>,
}

/// The error gives the cause. It quotes no value, because the user may have passed a secret's file
/// by mistake.
pub type Parsed = Result<Capture, String>;
