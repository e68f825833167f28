//! One delivery in a table.

#[cfg_attr(not(any(feature = "postgres", feature = "sqlite")), allow(dead_code))]
pub(super) struct DeliveryRow {
    pub(super) id: String,
    pub(super) sender_id: String,
    pub(super) event: String,
    pub(super) route: String,
    pub(super) key_id: String,
    pub(super) state: String,
    pub(super) waits_for: String,
    pub(super) attempts: u64,
    pub(super) received: String,
    pub(super) last_error: String,
    pub(super) last_answer: String,
}

#[cfg(any(feature = "postgres", feature = "sqlite"))]
mod of_entries {
    use std::collections::HashMap;

    use super::DeliveryRow;
    use crate::clock::unix_millis;
    use crate::console::redact::Redaction;
    use crate::console::site::Site;
    use crate::console::words::time;
    use crate::inbox::Entry;

    impl DeliveryRow {
        pub(crate) fn all(site: &Site, entries: &[Entry]) -> Vec<Self> {
            let mut redactions = HashMap::new();
            let row = |entry: &Entry| {
                let of_route = || Redaction::of_name(site, &entry.endpoint);
                Self::under(
                    redactions.entry(entry.endpoint.clone()).or_insert_with(of_route),
                    entry,
                )
            };
            entries.iter().map(row).collect()
        }

        pub(crate) fn under(redaction: &Redaction, entry: &Entry) -> Self {
            let hide = |text: &Option<String>| redaction.hide(text.as_deref().unwrap_or_default());
            Self {
                id: entry.id.clone(),
                sender_id: redaction.hide(entry.sender_id.as_ref().unwrap_or(&entry.id)),
                event: hide(&entry.event_type),
                route: entry.endpoint.clone(),
                key_id: entry.key_id.clone(),
                state: entry.state.to_string(),
                waits_for: entry.waits_for.as_ref().map(ToString::to_string).unwrap_or_default(),
                attempts: entry.attempts,
                received: time(unix_millis(entry.received_at)),
                last_error: hide(&entry.last_error),
                last_answer: hide(&entry.last_answer),
            }
        }
    }
}
