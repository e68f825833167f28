//! Reads the fields of the search form into the inbox's `Filter`, for the list, exports and changes.

use std::time::SystemTime;

use axum::response::Response;
use http::StatusCode;
use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

use super::page::{Fields, Visit};
use super::words::{encode, time};
use crate::clock;
use crate::inbox::{Filter, Inbox, State};
use crate::store::StoreError;

/// A page, or one that says why there is none.
pub(super) type Shown<T = Response> = Result<T, Response>;

pub(super) const STATES: [State; 4] = [State::Pending, State::Done, State::Dead, State::Unhandled];

/// Where the text in the search box is looked for.
pub(super) struct Place {
    pub(super) name: &'static str,
    pub(super) label: &'static str,
    /// The words between "deliveries" and the text.
    words: &'static str,
    narrow: fn(Filter, &str) -> Filter,
}

/// Unless one is chosen, the first that has a match is taken.
pub(super) static PLACES: [Place; 6] = [
    Place { name: "id", label: "Ids", words: "with the id", narrow: |it, text| it.id(text) },
    Place {
        name: "key",
        label: "Keys",
        words: "signed by the key",
        narrow: |it, text| it.key_id(bare(text)),
    },
    Place {
        name: "event",
        label: "Event types",
        words: "with the event type",
        narrow: |it, text| it.event(bare(text)),
    },
    Place {
        name: "id-start",
        label: "Starts of ids",
        words: "whose id begins with",
        narrow: |it, text| it.id_start(text),
    },
    Place {
        name: "event-start",
        label: "Starts of event types",
        words: "whose event type begins with",
        narrow: |it, text| it.event(format!("{}*", bare(text))),
    },
    Place {
        name: "body",
        label: "Bodies",
        words: "whose body has",
        narrow: |it, text| it.contains(text),
    },
];

fn bare(text: &str) -> &str {
    text.trim_matches(['"', '\''])
}

impl Visit {
    #[allow(clippy::result_large_err, reason = "a page is made once for a person's click")]
    pub(super) fn inbox(&self) -> Shown<&Inbox> {
        let inbox = self.site.monitor.inbox.as_ref();
        inbox.ok_or_else(|| self.notice(StatusCode::NOT_FOUND, "No route has an inbox."))
    }

    pub(super) fn unavailable(&self, cause: StoreError) -> Response {
        let text = format!("The inbox cannot be reached: {cause}");
        self.notice(StatusCode::SERVICE_UNAVAILABLE, &text)
    }
}

pub(super) struct Search {
    /// The fields as they were given, with the place that was taken.
    pub(super) fields: Vec<(&'static str, String)>,
    pub(super) filter: Filter,
    pub(super) received: [Option<SystemTime>; 2],
    /// The conditions, as words that follow "deliveries".
    pub(super) words: String,
}

impl Search {
    pub(super) async fn read(visit: &Visit, given: &Fields) -> Shown<Self> {
        let inbox = visit.inbox()?;
        let mut search =
            Self::conditions(given).map_err(|why| visit.notice(StatusCode::BAD_REQUEST, &why))?;
        let (text, chosen) = match given.get("id") {
            "" => (given.get("q"), given.get("in")),
            id => (id, "id"),
        };
        if text.is_empty() {
            return Ok(search);
        }
        // A field of its own must not be overruled by the box.
        let is_free = |place: &&Place| {
            given.get(place.name.trim_end_matches("-start")).is_empty() || place.name == "id"
        };
        let places: Vec<_> = PLACES
            .iter()
            .filter(is_free)
            .filter(|it| chosen.is_empty() || it.name == chosen)
            .collect();
        let Some((mut place, others)) = places.split_last() else {
            let why = "The search box cannot look there. Choose another place, or empty the field for it.";
            return Err(visit.notice(StatusCode::BAD_REQUEST, why));
        };
        // A few hex digits begin some delivery's own id by chance.
        let is_chance = text.len() < 6 && text.bytes().all(|it| it.is_ascii_hexdigit());
        for other in others.iter().filter(|it| !is_chance || it.name != "id-start") {
            let filter = (other.narrow)(search.filter.clone(), text).limit(1);
            if !inbox.list(&filter).await.map_err(|it| visit.unavailable(it))?.is_empty() {
                place = other;
                break;
            }
        }
        search.filter = (place.narrow)(search.filter, text);
        search.words += &format!(" {} “{text}”", place.words);
        search.fields.extend([("q", text.to_owned()), ("in", place.name.to_owned())]);
        Ok(search)
    }

    fn conditions(given: &Fields) -> Result<Self, String> {
        let received = [parse_time(given.get("from"))?, parse_time(given.get("until"))?];
        if let [Some(from), Some(until)] = received
            && from >= until
        {
            return Err("From must be before Until, so nothing can match these times.".into());
        }
        let mut filter = Filter::default().received(received[0], received[1]);
        let (mut fields, mut words) = (Vec::new(), String::new());
        let shown = received.map(|it| it.map(clock::unix_millis).map(time).unwrap_or_default());
        for name in ["route", "state", "key", "event", "from", "until"] {
            let value = given.get(name);
            let condition;
            (filter, condition) = match name {
                _ if value.is_empty() => continue,
                "route" => (filter.endpoint(value), format!("to {value}")),
                "state" => {
                    let state =
                        STATES.into_iter().find(|it| it.to_string().eq_ignore_ascii_case(value));
                    let state =
                        state.ok_or("The state must be pending, done, dead or unhandled.")?;
                    (filter.state(state), format!("in the state {state}"))
                }
                "key" => (filter.key_id(value), format!("signed by the key “{value}”")),
                "event" => (filter.event(value), format!("with the event type “{value}”")),
                "from" => (filter, format!("received from {}", shown[0])),
                _ => (filter, format!("received before {}", shown[1])),
            };
            words += &format!(" {condition}");
            fields.push((name, value.to_owned()));
        }
        Ok(Self { fields, filter, received, words })
    }

    /// One of its two times, in the only form that a browser's field keeps.
    pub(super) fn local_time(&self, which: usize) -> String {
        let time = self.received[which].and_then(|it| Timestamp::try_from(it).ok());
        time.map(|it| Offset::UTC.to_datetime(it).to_string()).unwrap_or_default()
    }

    pub(super) fn query(&self) -> String {
        let pairs = self.fields.iter().map(|(name, value)| format!("{name}={}", encode(value)));
        pairs.collect::<Vec<_>>().join("&")
    }
}

/// A time with no zone is in UTC.
fn parse_time(text: &str) -> Result<Option<SystemTime>, String> {
    if text.is_empty() {
        return Ok(None);
    }
    let text = bare(text).trim_end_matches(" UTC");
    let time =
        text.parse::<Timestamp>().or_else(|_| Offset::UTC.to_timestamp(text.parse::<DateTime>()?));
    let time = time.map(|it| clock::from_unix_millis(it.as_millisecond().max(0).unsigned_abs()));
    time.map(Some).map_err(|_| format!("\"{text}\" is not a time like 2030-01-31 14:00."))
}
