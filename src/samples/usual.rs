//! What is new in each delivery: its ids and times, and the headers that carry them.

use std::time::SystemTime;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue};

use super::bodies::SENDERS;
use crate::request::json;
use crate::scheme::Unit;
use crate::{ConfigError, Scheme, clock, crypto};

/// Puts fresh values in the place of `$uuid`, `$hex`, `$sha`, `$number`, `$millis`, `$seconds` and `$date`.
pub(super) fn fill(template: &str) -> Result<String, ConfigError> {
    let random = crypto::random::<20>()?;
    let (hex, now) = (const_hex::encode(random), clock::unix_millis(SystemTime::now()));
    let uuid = format!(
        "{}-{}-4{}-a{}-{}",
        &hex[..8],
        &hex[8..12],
        &hex[13..16],
        &hex[17..20],
        &hex[20..32]
    );
    // JavaScript reads a number of up to 53 bits exactly.
    let number = random[..6].iter().fold(1_u64, |number, byte| number << 8 | u64::from(*byte));
    let values = [
        ("$uuid", uuid),
        ("$hex", hex[..24].to_owned()),
        ("$sha", hex),
        ("$number", number.to_string()),
        ("$millis", Unit::Millis.format(now)),
        ("$seconds", Unit::Seconds.format(now)),
        ("$date", Unit::Zoneless.format(now) + "Z"),
    ];
    Ok(values.iter().fold(template.to_owned(), |text, (name, value)| text.replace(name, value)))
}

/// Adds those of the sender's usual headers that are missing. One that names the delivery gets a
/// fresh id, in any scheme that has such a header.
///
/// # Errors
/// Fails if the system gives no random bytes, or if there are too many headers.
pub fn add_usual_headers(scheme: &Scheme, headers: &mut HeaderMap) -> Result<(), ConfigError> {
    let invalid = |why: &dyn std::fmt::Display| ConfigError::invalid("sample", why.to_string());
    let known = SENDERS.iter().filter(|samples| samples.scheme == scheme.name());
    let id = scheme.0.sender.id_header.iter().map(|name| (name.as_str(), "$uuid"));
    for (name, template) in known.flat_map(|samples| samples.headers).copied().chain(id) {
        let value = HeaderValue::try_from(fill(template)?).map_err(|why| invalid(&why))?;
        let entry = headers.try_entry(name).map_err(|why| invalid(&why))?;
        entry.or_try_insert(value).map_err(|why| invalid(&why))?;
    }
    Ok(())
}

/// The body with a fresh value for the member that names the delivery, so that it is no duplicate.
/// All other bytes stay as they are.
///
/// # Errors
/// Fails unless the scheme names a delivery by one member of a JSON body, and this body has it.
pub fn with_new_id(scheme: &Scheme, body: &[u8]) -> Result<Bytes, ConfigError> {
    let is_id = |path: &&json::Path| path.to_string().to_ascii_lowercase().ends_with("id");
    let found = scheme
        .0
        .delivery_id
        .paths()
        .filter(is_id)
        .last()
        .and_then(|path| Some((path, json::Reader::default().get(body, path).ok()??)));
    let lacks = || {
        ConfigError::invalid(
            "sample",
            format!("the body has no id that {} is known to send", scheme.name()),
        )
    };
    let (path, old) = found.ok_or_else(lacks)?;
    let new = match json::text(old).ok().flatten().filter(|_| old.starts_with(b"\"")) {
        // Handlers look at a prefix such as `evt_`.
        Some(old) if let Some(end) = old.rfind('_') => {
            json::string(&(old[..=end].to_owned() + &fill("$hex")?))
        }
        Some(_) => fill("\"$uuid\"")?,
        None => fill("$number")?,
    };
    json::set(body, path, &new).map(Bytes::from).map_err(|_| lacks())
}
