//! The lines of a coverage report that describe a webhook's sender.

use std::time::Duration;

use super::definition::{Definition, Probes};
use super::{EqualBodies, Sender};
use crate::crypto::SecretEncoding;
use crate::text;

/// The label and the text of each fact that is known.
pub(super) fn lines(scheme: &Definition) -> impl Iterator<Item = (&'static str, String)> {
    let sender = &scheme.sender;
    let first_or_new = |keeps| if keeps { "the first" } else { "a new one" }.into();
    let retry_timestamp = sender.keeps_timestamp.map(first_or_new);
    let success = sender.acknowledgement.as_ref().map(|(status, body)| match body.is_empty() {
        true => status.as_str().to_owned(),
        false => format!("{} with `{}`", status.as_str(), String::from_utf8_lossy(body)),
    });
    let retry_nonce = sender.keeps_nonce.map(first_or_new);
    let equal_bodies = sender.equal_bodies.map(|equal| match equal {
        EqualBodies::OneEvent => "one event".into(),
        EqualBodies::MayDiffer => "may be two events".into(),
    });
    let topics: Vec<_> = sender.topic_headers.iter().map(|name| format!("`{name}`")).collect();
    let facts: [(_, &[_], _); 14] = [
        ("event type", &[], event_type(scheme)),
        ("equal bodies", &["equal_bodies"], equal_bodies),
        ("id header", &["id_header"], sender.id_header.as_ref().map(|name| format!("`{name}`"))),
        ("topic headers", &["topic_headers"], (!topics.is_empty()).then(|| topics.join(", "))),
        ("largest body", &["max_body"], sender.max_body.map(size)),
        ("largest batch", &["max_batch"], sender.max_batch.map(|most| format!("{most} events"))),
        ("retries", &["retries", "retries_for"], retries(sender)),
        ("timestamp of a retry", &["keeps_timestamp"], retry_timestamp),
        ("nonce of a retry", &["keeps_nonce"], retry_nonce),
        ("timeout", &["timeout"], sender.timeout.map(length)),
        ("success", &["success"], success),
        ("needs the answer for", &[], sender.needs_answer.clone()),
        ("probes", &[], Some(probes(scheme))),
        ("key", &[], scheme.is_webhook.then(|| key(scheme))),
    ];
    facts.into_iter().filter_map(|(label, fields, text)| {
        let is_unconfirmed = fields.iter().any(|field| sender.unconfirmed.contains(field));
        Some((label, text? + if is_unconfirmed { " (unconfirmed)" } else { "" }))
    })
}

fn event_type(scheme: &Definition) -> Option<String> {
    let event = &scheme.event;
    (!event.forms.is_empty())
        .then(|| format!("{event}{}", if event.is_signed { "" } else { ", unsigned" }))
}

fn retries(sender: &Sender) -> Option<String> {
    if sender.never_retries() {
        return Some("never".into());
    }
    let runs = sender.retries.as_deref().unwrap_or_default().chunk_by(PartialEq::eq);
    let waits = runs.map(|run| match run.len() {
        1 => length(run[0]),
        times => format!("{times} × {}", length(run[0])),
    });
    let waits = waits.collect::<Vec<_>>().join(", ");
    match (waits.is_empty(), sender.retries_for.map(length)) {
        (true, period) => period.map(|period| format!("for up to {period}")),
        (false, None) => Some(format!("after {waits}")),
        (false, Some(period)) => Some(format!("after {waits}, and on for up to {period}")),
    }
}

fn probes(scheme: &Definition) -> String {
    let has = |signed| scheme.handshakes.iter().any(|handshake| handshake.signed == signed);
    let kinds = [
        (has(true), "a signed handshake"),
        (has(false), "an unsigned handshake"),
        (scheme.probes == Some(Probes::Expect401), "bad signatures, for a 401"),
        (scheme.probes == Some(Probes::ExpectEmpty401), "bad signatures, for an empty 401"),
    ];
    kinds
        .iter()
        .filter_map(|(is_sent, kind)| is_sent.then_some(*kind))
        .collect::<Vec<_>>()
        .join("; ")
}

fn key(scheme: &Definition) -> String {
    let encoding = match scheme.key_spec.encoding {
        #[cfg(feature = "public-key")]
        _ if scheme.key_spec.role == crate::crypto::KeyRole::Certifies => "a root certificate",
        None if scheme.key_spec.method.is_asymmetric() => "pem",
        None | Some(SecretEncoding::Utf8) => "text",
        Some(encoding) => text::name_of(&encoding, SecretEncoding::NAMES),
    };
    let prefix = scheme.key_spec.prefix.as_ref();
    prefix.map_or(encoding.into(), |prefix| format!("{encoding} after `{prefix}`"))
}

fn length(length: Duration) -> String {
    let units = [("d", 86_400_000), ("h", 3_600_000), ("min", 60_000), ("s", 1000)];
    in_largest_unit(length.as_millis(), &units, "ms")
}

fn size(bytes: usize) -> String {
    let units = [("MiB", 1 << 20), ("MB", 1_000_000), ("KiB", 1 << 10), ("kB", 1000)];
    in_largest_unit(bytes as u128, &units, "B")
}

fn in_largest_unit(count: u128, units: &[(&str, u128)], smallest: &str) -> String {
    let fitting = units.iter().find(|(_, unit)| count.is_multiple_of(*unit) && count > 0);
    let (name, unit) = fitting.copied().unwrap_or((smallest, 1));
    format!("{} {name}", count / unit)
}
