//! Rewrites JSON compactly with its members in their order, as a sender's own encoder would.

use super::{malformed, scan, string, text};
use crate::Refusal;
use crate::request::limits::ESCAPED_NAMES;

/// An object of these members, which took about `length` bytes as they were sent.
pub(super) fn write<'a>(
    members: impl Iterator<Item = &'a (String, &'a [u8])>,
    length: usize,
) -> Result<Vec<u8>, Refusal> {
    let (mut out, mut escaped) = (Vec::with_capacity(length), 0);
    out.push(b'{');
    for (name, value) in members {
        out.extend((out.len() > 1).then_some(b','));
        out.extend(string(name).bytes().chain([b':']));
        write_value(value, &mut out, &mut escaped)?;
    }
    out.push(b'}');
    Ok(out)
}

/// If `json` is not valid, neither is the result. `escaped` counts the strings that had to be
/// written again.
fn write_value(json: &[u8], out: &mut Vec<u8>, escaped: &mut usize) -> Result<(), Refusal> {
    let mut at = 0;
    while let Some(&byte) = json.get(at) {
        if byte != b'"' {
            if byte > b' ' {
                out.push(byte);
            }
            at += 1;
            continue;
        }
        let raw = &json[at..scan::end_of_value(json, at)];
        at += raw.len();
        if !raw.contains(&b'\\') {
            out.extend_from_slice(raw);
            continue;
        }
        *escaped += 1;
        if *escaped > ESCAPED_NAMES {
            return Err(malformed(format!("over {ESCAPED_NAMES} strings have escapes")));
        }
        out.extend(string(&text(raw)?.unwrap_or_default()).bytes());
    }
    Ok(())
}
