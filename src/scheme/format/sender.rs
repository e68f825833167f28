//! Reads the `[sender]` table.

use bytes::Bytes;
use http::StatusCode;

use super::document::{Item, Result, header_name};
use super::fields::{positive_duration, success_status};
use crate::scheme::{Components, Definition, EqualBodies, Sender};
use crate::{clock, text};

const FACTS: &[&str] = &[
    "max_body",
    "max_batch",
    "retries",
    "retries_for",
    "keeps_timestamp",
    "timeout",
    "success",
    "equal_bodies",
    "id_header",
    "topic_headers",
    "keeps_nonce",
];
const EQUAL_BODIES: &[(&str, EqualBodies)] =
    &[("one-event", EqualBodies::OneEvent), ("may-differ", EqualBodies::MayDiffer)];

pub(super) fn read(item: &Item<'_>, definition: &Definition) -> Result<Sender> {
    if !definition.is_webhook {
        return Err(item.error("[sender] needs `kind = \"webhook\"`"));
    }
    let table = item.table(&[FACTS, &["needs_answer", "unconfirmed"]])?;
    let length = |item: &Item<'_>| positive_duration(item).map(clock::duration);
    let waits = |list: &Item<'_>| {
        list.list().iter().map(|wait| wait.duration().map(clock::duration)).collect()
    };
    let given = || FACTS.iter().copied().filter(|fact| table.get(fact).is_some());
    let given_fact = |name| {
        let unknown = || text::unknown("fact of this [sender]", name, given());
        given().find(|fact| *fact == name).ok_or_else(unknown)
    };
    let sender = Sender {
        max_body: table.optional("max_body", Item::size)?,
        max_batch: table.optional("max_batch", |item| item.number(1..=1_000_000))?,
        retries: table.optional("retries", waits)?,
        retries_for: table.optional("retries_for", length)?,
        keeps_timestamp: table.optional("keeps_timestamp", Item::flag)?,
        timeout: table.optional("timeout", length)?,
        acknowledgement: table.optional("success", acknowledgement)?,
        needs_answer: table.optional("needs_answer", |item| item.text().map(str::to_owned))?,
        id_header: table.optional("id_header", |item| item.parse(header_name))?,
        topic_headers: table.all("topic_headers", |item| item.parse(header_name))?,
        equal_bodies: table.optional("equal_bodies", |item| item.choice(EQUAL_BODIES))?,
        keeps_nonce: table.optional("keeps_nonce", Item::flag)?,
        unconfirmed: table.all("unconfirmed", |item| item.parse(given_fact))?,
    };
    if sender.retry_period() < sender.known_waits() {
        let message = "`retries_for` is shorter than the waits in `retries` together";
        return Err(table.required("retries_for")?.error(message));
    }
    if sender.retry_period() > Some(clock::duration(Item::LONGEST_DURATION)) {
        return Err(table.required("retries")?.error("the `retries` take over a year"));
    }
    let has_time = definition.always_signed.has(Components::TIMESTAMP)
        && definition.carried.has(Components::TIMESTAMP)
        && !definition.window.is_deadline;
    if sender.keeps_timestamp() && !(has_time && sender.retry_period().is_some()) {
        let message = "`keeps_timestamp` needs a signed [timestamp] that is no deadline, and `retries` or `retries_for`";
        return Err(table.required("keeps_timestamp")?.error(message));
    }
    if sender.keeps_nonce.is_some() && !definition.carried.has(Components::NONCE) {
        return Err(table.required("keeps_nonce")?.error("`keeps_nonce` needs a [nonce]"));
    }
    Ok(sender)
}

fn acknowledgement(item: &Item<'_>) -> Result<(StatusCode, Bytes)> {
    let table = item.table(&[&["status", "body"]])?;
    let (status, body) = (success_status(&table)?, table.text_or("body", "")?);
    if status == StatusCode::NO_CONTENT && !body.is_empty() {
        return Err(table.error("an answer with the status 204 cannot have a `body`"));
    }
    Ok((status, body.into()))
}
