//! The names of the fields at the top level of a scheme file.

/// The fields that every file may have.
pub(super) const COMMON: &[&str] = &[
    "version",
    "name",
    "kind",
    "group",
    "description",
    "checked",
    "notes",
    "retention",
    "sender",
    "event",
];

/// The further fields of a file that names a standard.
pub(super) const STANDARD: &[&str] = &["standard", "params"];

/// The further fields of a file that gives its message as a template.
pub(super) const TEMPLATED: &[&str] = &[
    "algorithm",
    "message",
    "other_message",
    "secret",
    "signature",
    "key_id",
    "timestamp",
    "nonce",
    "client_window",
    "passphrase",
    "body_digest",
    "constant",
    "parts",
    "params",
    "token",
    "sent_algorithm",
    "rule",
    "closed_body",
    "certificate",
    "key_url",
    "published_keys",
    "each",
    "either_port",
    "websocket",
    "unsafe",
    "allow",
];

/// Its fields that say how a webhook names its delivery.
pub(super) const DELIVERY_ID: &[&str] = &[
    "delivery_id",
    "delivery_variant",
    "delivery_variant_before",
    "delivery_attempt",
    "delivery_subscription",
    "former_delivery_id",
    "ordering_key",
];

/// Its other fields that only a webhook may have.
pub(super) const WEBHOOK: &[&str] = &["handshake", "probes"];

pub(super) fn contains(name: &str) -> bool {
    [COMMON, STANDARD, TEMPLATED, DELIVERY_ID, WEBHOOK].iter().any(|fields| fields.contains(&name))
}
