//! Reads requests in the forms that browsers, dashboards and cloud platforms give them in.
//!
//! This module imports nothing from the rest of the program, so that a fuzz target can compile it.

mod curl;
mod dashboard;
mod json;
mod parsed;
mod parts;
mod raw;
mod shell;

pub use self::parsed::{Capture, Parsed};
pub use self::parts::fit_length;

/// How a file begins that has to be saved in another way, and what to say about it.
const OTHER_FORMATS: &[(&[&[u8]], &str)] = &[
    (
        &[b"\xff\xfe", b"\xfe\xff"],
        "the file is UTF-16, which changes the signed bytes: save it as UTF-8",
    ),
    (
        &[b"$session", b"Invoke-WebRequest", b"Invoke-RestMethod"],
        "this is a PowerShell command: use \"Copy as cURL (bash)\", or save a HAR file",
    ),
    (
        &[b"* ", b"> ", b"Note: Unnecessary use of -X"],
        "this is the output of `curl -v`, which lacks the body: give the curl command itself",
    ),
    (
        &[b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\x0a\x0d\x0d\x0a"],
        "this is a packet capture: in Wireshark, follow the TCP stream and save the client's side raw",
    ),
    (&[b"PK\x03\x04", b"\x1f\x8b"], "this is an archive: unpack it, or export a HAR file"),
    (
        &[b"Request URL\n", b"Request URL\r", b"Request URL:\n", b"Request URL:\r", b"General\n"],
        "this is a browser's list of headers, which lacks the body: use \"Copy as cURL (bash)\", or save a HAR file",
    ),
    (&[b"<"], "this is HTML or XML: copy the page's text, or the raw request"),
    (&[b"{'"], "this is a Python dict: log the event with `json.dumps`"),
];

/// Returns each request in the file.
pub fn parse(file: &[u8]) -> Result<Vec<Parsed>, String> {
    let file = uncommented(unfenced(file.strip_prefix(b"\xef\xbb\xbf").unwrap_or(file)));
    let text = file.trim_ascii();
    let begins = |start: &&[u8]| file.starts_with(start) || text.starts_with(start);
    if let Some((_, advice)) = OTHER_FORMATS.iter().find(|(starts, _)| starts.iter().any(begins)) {
        return Err((*advice).into());
    }
    let command = text.strip_prefix(b"$ ").unwrap_or(text);
    let requests = match text {
        [b'{' | b'[', ..] => json::parse(text)?,
        _ if curl::is_command(command) => curl::parse(command)?,
        _ if let Some(call) =
            text.strip_prefix(b"await ").unwrap_or(text).strip_prefix(b"fetch(") =>
        {
            vec![json::parse_fetch(call)]
        }
        _ if raw::has_request_line(text) && !dashboard::has_heading(text) => vec![raw::parse(file)],
        _ if json::is_log(text) => json::parse(text)?,
        _ if dashboard::has_headers(text) => vec![dashboard::parse(text)],
        _ => vec![raw::parse(file)],
    };
    if requests.is_empty() { Err("there is no request in it".into()) } else { Ok(requests) }
}

/// Skips the comments that a script or an `.http` file begins with.
fn uncommented(mut file: &[u8]) -> &[u8] {
    while let comment @ [b'#', ..] = file.trim_ascii_start()
        && let Some(end) = comment.iter().position(|byte| *byte == b'\n')
    {
        file = &comment[end + 1..];
    }
    file
}

/// Takes off the fence around text that was copied from Markdown.
fn unfenced(file: &[u8]) -> &[u8] {
    let inside = || {
        let opened = file.trim_ascii().strip_prefix(b"```")?.strip_suffix(b"\n```")?;
        let inside = &opened[opened.iter().position(|byte| *byte == b'\n')? + 1..];
        Some(inside.strip_suffix(b"\r").unwrap_or(inside))
    };
    inside().unwrap_or(file)
}
