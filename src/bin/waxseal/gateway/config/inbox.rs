//! Builds a route's endpoint in the inbox.

use std::time::Duration;

use waxseal::inbox::{Endpoint, Inbox};

use super::format::InboxTable;
use super::values::{OptionalSettings, Time};

pub fn endpoint(inbox: &Inbox, name: &str, table: &InboxTable) -> Endpoint {
    // The upstream's own timeouts end an attempt.
    inbox
        .endpoint(name)
        .timeout(Duration::from_hours(366 * 24))
        .set(table.retry.as_deref(), |it, waits: &[Time]| it.retry(waits.iter().map(|wait| wait.0)))
        .set(table.concurrency.map(|it| it.0), Endpoint::concurrency)
        .set(table.rate, Endpoint::rate)
        .set(table.keep_done, Endpoint::keep_done)
        .set(table.max_size.map(|it| it.0 as u64), Endpoint::max_size)
        .set(table.order_by.as_deref(), |it, members: &[String]| it.order_by(members))
}
