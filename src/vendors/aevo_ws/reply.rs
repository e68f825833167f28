//! The frames that the server writes.

use serde_json::{Value, json};

use crate::Refusal;
use crate::refusal::whole_seconds;

fn with_id(id: Option<i64>, mut frame: Value) -> String {
    if let Some(id) = id {
        frame["id"] = id.into();
    }
    frame.to_string()
}

pub(super) fn data(id: Option<i64>, data: Value) -> String {
    with_id(id, json!({ "data": data }))
}

pub(super) fn error(id: Option<i64>, error: &str) -> String {
    with_id(id, json!({ "error": error }))
}

pub(super) fn refusal(id: Option<i64>, refusal: &Refusal) -> String {
    let mut frame = json!({ "error": refusal.code(), "detail": refusal.detail() });
    if let Some(wait) = refusal.retry_after() {
        frame["retry_after"] = whole_seconds(wait).max(1).into();
    }
    with_id(id, frame)
}
