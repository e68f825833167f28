//! What a verified request remembers of its scheme.

use std::collections::BTreeMap;
use std::sync::Mutex;

use super::event::EventType;
use crate::sync::lock;

/// Labels are interned, so that giving one to each request needs no reference count that cores
/// contend for.
pub(crate) struct Label {
    pub(crate) name: &'static str,
    #[cfg_attr(not(feature = "axum"), allow(dead_code))]
    pub(crate) event: EventType,
}

static KNOWN: Mutex<BTreeMap<&str, Vec<&Label>>> = Mutex::new(BTreeMap::new());

impl Label {
    pub(crate) fn of(name: &str, event: &EventType) -> &'static Self {
        let (name, mut known) = (crate::text::intern(name), lock(&KNOWN));
        let namesakes = known.entry(name).or_default();
        let found = namesakes.iter().copied().find(|label| label.event == *event);
        found.unwrap_or_else(|| {
            namesakes.push_mut(Box::leak(Box::new(Self { name, event: event.clone() })))
        })
    }

    /// The label for a scheme of which only the name was stored.
    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub(crate) fn named(name: &str) -> &'static Self {
        let latest = lock(&KNOWN).get(name).and_then(|namesakes| namesakes.last().copied());
        latest.unwrap_or_else(|| Self::of(name, &EventType::default()))
    }
}
