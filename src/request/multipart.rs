//! Finds the fields of a `multipart/form-data` body.
//!
//! No crate is used, because those for multipart read a stream and allocate for each part. This
//! reads a stranger's body, so it only searches the bytes, with a fixed amount of work for a part.

use memchr::memmem::Finder;

use super::RequestView;
use super::limits::PARAMETERS;
use crate::{Reason, Refusal};

/// RFC 2046 allows 70 characters.
const BOUNDARY_BYTES: usize = 70;
/// The header lines of a part, and the parameters of one header, that are looked at.
const HEADER_ITEMS: usize = 8;

pub(crate) struct Multipart<'a> {
    body: &'a [u8],
    /// A line break, two dashes and the boundary.
    delimiter: Vec<u8>,
}

impl<'a> Multipart<'a> {
    /// It gives `None` if the request has another content type.
    pub(crate) fn of(view: &RequestView<'a>) -> Result<Option<Self>, Refusal> {
        if !view.media_type()?.eq_ignore_ascii_case("multipart/form-data") {
            return Ok(None);
        }
        let kind = view.header(&http::header::CONTENT_TYPE)?.unwrap_or_default();
        let boundary = parameter(kind.as_bytes(), "boundary");
        let boundary = boundary.filter(|boundary| (1..=BOUNDARY_BYTES).contains(&boundary.len()));
        let boundary = boundary.ok_or_else(|| {
            Reason::MalformedRequest.because(format!(
                "The multipart content type needs a boundary of 1 to {BOUNDARY_BYTES} characters."
            ))
        })?;
        Ok(Some(Self { body: view.body, delimiter: [b"\r\n--", boundary].concat() }))
    }

    /// All that stands before, between and after the delimiters. It is the same under any boundary.
    pub(crate) fn pieces(&self) -> impl Iterator<Item = &'a [u8]> {
        // The first delimiter needs no line break before it.
        let opened = self.body.strip_prefix(&self.delimiter[2..]);
        let (finder, mut rest) = (Finder::new(&self.delimiter), Some(opened.unwrap_or(self.body)));
        let mut follows_delimiter = opened.is_some();
        opened.map(|_| &[][..]).into_iter().chain(std::iter::from_fn(move || {
            let text = rest?;
            // Two dashes after a delimiter close the form, and no part follows them.
            let is_closed =
                std::mem::replace(&mut follows_delimiter, true) && text.starts_with(b"--");
            let end = if is_closed { None } else { finder.find(text) };
            rest = end.map(|end| &text[end + self.delimiter.len()..]);
            Some(&text[..end.unwrap_or(text.len())])
        }))
    }

    /// The contents of the first two fields of this name, which is enough to notice a repeated one.
    pub(crate) fn find(&self, name: &str) -> Result<[Option<&'a [u8]>; 2], Refusal> {
        let parts = self.pieces().skip(1).take_while(|piece| !piece.starts_with(b"--"));
        let mut found = [None, None];
        for (index, part) in parts.enumerate() {
            if index == PARAMETERS {
                return Err(Reason::MalformedRequest
                    .because(format!("The request has over {PARAMETERS} parts.")));
            }
            if let Some((_, content)) = field(part).filter(|(sent, _)| *sent == name.as_bytes()) {
                found[usize::from(found[0].is_some())] = Some(content);
            }
        }
        Ok(found)
    }

    /// The body with this field in place of the one of its name, or else as its first.
    pub(crate) fn with(&self, name: &str, value: &str) -> Result<Vec<u8>, Refusal> {
        if let [Some(old), _] = self.find(name)? {
            let at = super::json::offset(self.body, old);
            return Ok([&self.body[..at], value.as_bytes(), &self.body[at + old.len()..]].concat());
        }
        let part =
            format!("\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n");
        let preamble = self.pieces().next().unwrap_or_default();
        let (before, parts) = self.body.split_at(preamble.len());
        let (line_break, parts) = parts.split_at(if parts.starts_with(b"\r\n") { 2 } else { 0 });
        Ok([before, line_break, &self.delimiter[2..], part.as_bytes(), parts].concat())
    }
}

/// The name and the content of a part, which begins with the rest of its delimiter's line.
fn field(part: &[u8]) -> Option<(&[u8], &[u8])> {
    const DISPOSITION: &[u8] = b"content-disposition:";
    let (mut rest, mut name) = (&part[memchr::memchr(b'\n', part)? + 1..], None);
    for _ in 0..HEADER_ITEMS {
        let (line, after) = rest.split_at(memchr::memchr(b'\n', rest)? + 1);
        if line == b"\r\n" {
            return Some((name?, after));
        }
        if line.get(..DISPOSITION.len()).is_some_and(|sent| sent.eq_ignore_ascii_case(DISPOSITION))
        {
            name = parameter(line, "name");
        }
        rest = after;
    }
    None
}

/// A parameter of a header like `form-data; name="token"`, without its quotes.
fn parameter<'a>(header: &'a [u8], name: &str) -> Option<&'a [u8]> {
    // Senders put the name before a file's name, which is the only parameter that can be long.
    let header = &header[..header.len().min(256)];
    header.split(|byte| *byte == b';').skip(1).take(HEADER_ITEMS).find_map(|parameter| {
        let (sent, value) = parameter.trim_ascii().split_at_checked(name.len())?;
        match value.strip_prefix(b"=").filter(|_| sent.eq_ignore_ascii_case(name.as_bytes()))? {
            [b'"', value @ .., b'"'] | value => Some(value),
        }
    })
}
