//! Builds a curl command that sends exactly the signed request. The command is always printable
//! ASCII, whatever bytes it sends.

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, HOST};
use http::{Method, Request};

use super::exposure::{CredentialHeader, Source};

/// Longer bodies go through a pipe, since the system limits the length of an argument.
const MAX_INLINE_BODY: usize = 16 * 1024;

pub fn command(request: &Request<Bytes>, secret_headers: &[CredentialHeader]) -> String {
    let (headers, body) = (request.headers(), request.body());
    let method = match request.method() {
        // With `--request HEAD`, curl would wait for a body.
        &Method::HEAD if body.is_empty() => "--head".to_owned(),
        method => format!("--request {}", shell_quote(method.as_str().as_bytes())),
    };
    let url = shell_quote(request.uri().to_string().as_bytes());
    let mut lines = vec![format!("curl --http1.1 --globoff --path-as-is {method} --url {url}")];
    // curl leaves a default port out of the `Host` that it makes.
    let needs_host_header = matches!(request.uri().port_u16(), Some(80 | 443));
    for (name, value) in headers {
        let header = match secret_headers.iter().find(|header| header.name == name) {
            Some(header) => header_from_source(header),
            None if name == CONTENT_LENGTH && !body.is_empty() => continue,
            None if name == HOST && !needs_host_header => continue,
            None if value.is_empty() => shell_quote(format!("{name};").as_bytes()),
            None => shell_quote(&[name.as_str().as_bytes(), b": ", value.as_bytes()].concat()),
        };
        lines.push(format!("--header {header}"));
    }
    let mut pipe = String::new();
    if !body.is_empty() {
        if !headers.contains_key(CONTENT_TYPE) {
            // An empty value stops curl from adding its default type, which is that of a form.
            lines.push("--header 'content-type:'".to_owned());
        }
        if is_printable(body) && body.len() <= MAX_INLINE_BODY {
            lines.push(format!("--data-raw {}", shell_quote(body)));
        } else {
            pipe = format!("{} |\n", printf(body));
            lines.push("--data-binary @-".to_owned());
        }
    }
    format!("{pipe}{}\n", lines.join(" \\\n  "))
}

/// Quotes a header so that the shell reads the credential from its source when the command runs.
fn header_from_source(header: &CredentialHeader) -> String {
    let is_name = |name: &str| {
        name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
            && !name.starts_with(|first: char| first.is_ascii_digit())
    };
    let credential = match &header.source {
        Source::Variable(name) if is_name(name) => {
            format!("$(printf %s \"${{{name}}}\" | tr -d '\\r\\n')")
        }
        Source::Variable(name) => {
            format!("$(printenv -- {} | tr -d '\\r\\n')", shell_quote(name.as_bytes()))
        }
        // This strips the byte-order mark and line ending that an editor may have added.
        Source::File(path) => format!(
            "$(LC_ALL=C sed \"1s/^$(printf '\\357\\273\\277')//\" < {} | tr -d '\\r\\n')",
            shell_quote(path.as_os_str().as_encoded_bytes())
        ),
    };
    let prefix = shell_quote(format!("{}: {}", header.name, header.prefix).as_bytes());
    let suffix = if header.suffix.is_empty() {
        String::new()
    } else {
        shell_quote(header.suffix.as_bytes())
    };
    format!("{prefix}\"{credential}\"{suffix}")
}

fn is_printable(bytes: &[u8]) -> bool {
    bytes.iter().all(|byte| matches!(byte, b' '..=b'~'))
}

/// Quotes `bytes` as one shell argument. They must not contain a NUL or end in a newline.
fn shell_quote(bytes: &[u8]) -> String {
    match is_printable(bytes) {
        true => format!("'{}'", String::from_utf8_lossy(bytes).replace('\'', r"'\''")),
        false => format!("\"$({})\"", printf(bytes)),
    }
}

/// Returns a `printf` command that writes `bytes`.
fn printf(bytes: &[u8]) -> String {
    let mut format = String::with_capacity(bytes.len());
    for (at, &byte) in bytes.iter().enumerate() {
        match byte {
            b'\n' => format.push_str(r"\n"),
            b'\\' => format.push_str(r"\\"),
            b'%' => format.push_str("%%"),
            // A leading `-` would be read as an option, and bash expands `!` within double quotes.
            b' '..=b'~' if !(matches!(byte, b'\'' | b'!') || (byte == b'-' && at == 0)) => {
                format.push(char::from(byte));
            }
            _ => format.push_str(&format!("\\{byte:03o}")),
        }
    }
    format!("printf '{format}'")
}
