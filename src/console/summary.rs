//! What the first page shows of problems and of the inbox.

pub(super) const NEARLY_FULL: u8 = 80;

pub(super) fn percent(fill: f64) -> u8 {
    (fill * 100.0) as u8
}

/// A sentence, and the page that says more.
pub(super) struct Problem(pub(super) String, pub(super) String);

#[derive(Default)]
pub(super) struct InboxView {
    pub(super) backlogs: Vec<BacklogRow>,
    pub(super) deliveries: Vec<DeliveryRow>,
}

#[cfg_attr(not(any(feature = "postgres", feature = "sqlite")), allow(dead_code))]
pub(super) struct BacklogRow {
    pub(super) route: String,
    pub(super) pending: u64,
    pub(super) oldest: String,
    pub(super) dead: u64,
    pub(super) fill: Option<u8>,
}

#[cfg_attr(not(any(feature = "postgres", feature = "sqlite")), allow(dead_code))]
pub(super) struct DeliveryRow {
    pub(super) id: String,
    pub(super) sender_id: String,
    pub(super) route: String,
    pub(super) state: String,
    pub(super) attempts: u64,
    pub(super) received: String,
    pub(super) last_error: String,
}
