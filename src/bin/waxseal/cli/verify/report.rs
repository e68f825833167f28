//! The result of `verify`, as text or JSON. The JSON field names are a stable interface.

use std::io;
use std::time::{SystemTime, UNIX_EPOCH};

use serde::Serialize;
use waxseal::{Diagnosis, Reason, Refusal, Verified};

use crate::failure::Failure;
use crate::terminal::{self, Colour};

/// A sender's test passes without reaching a handler, and so has no `Verified`.
pub type Verdict = Result<Option<Verified>, Refusal>;

#[derive(Default, Serialize)]
pub struct Report {
    verdict: &'static str,
    scheme: String,
    key_id: Option<String>,
    timestamp_ms: Option<u64>,
    code: Option<&'static str>,
    status: Option<u16>,
    detail: Option<String>,
    cause: Option<String>,
    diagnosis: Option<DiagnosisJson>,
    when_fresh: Option<WhenFreshJson>,
    notes: Vec<String>,
}

#[derive(Serialize)]
struct DiagnosisJson {
    text: String,
    mistakes: Vec<FindingJson>,
    signed_parts: Vec<SignedPartJson>,
}

#[derive(Serialize)]
struct FindingJson {
    code: String,
    text: String,
}

#[derive(Serialize)]
struct SignedPartJson {
    label: String,
    text: String,
}

#[derive(Serialize)]
struct WhenFreshJson {
    now_ms: u64,
    code: Option<&'static str>,
}

impl Report {
    pub fn new(scheme: &str, notes: Vec<String>) -> Self {
        Self { scheme: scheme.to_owned(), notes, ..Self::default() }
    }

    pub fn accept(&mut self, verified: Option<&Verified>) {
        self.verdict = "accepted";
        let Some(verified) = verified else {
            self.notes.push(
                "This is the sender's test: a server answers it, and runs no handler.".into(),
            );
            return;
        };
        self.key_id = Some(verified.key_id().to_owned());
        self.timestamp_ms = verified.timestamp().map(unix_millis);
    }

    pub fn refuse(&mut self, refusal: &Refusal) {
        self.verdict = "refused";
        (self.code, self.status) = (Some(refusal.code()), Some(refusal.status().as_u16()));
        self.detail = Some(refusal.detail().to_owned());
        self.cause = refusal.cause().map(str::to_owned);
        if let Reason::UnsignedQuery | Reason::UnsignedBody | Reason::UnsignedTarget =
            refusal.reason()
        {
            self.notes.push(format!("To check the rest, add `--allow {}`.", refusal.code()));
        }
    }

    pub fn when_fresh(&mut self, found: Option<(u64, Verdict)>) {
        self.notes.push(match &found {
            None => "To check a captured request, set the clock with `--now-ms`.".to_owned(),
            Some((now, Ok(_))) => {
                format!("The signature is right: with `--now-ms {now}` the request is accepted.")
            }
            Some((now, Err(refusal))) => {
                format!("With `--now-ms {now}` it is in time, and still refused: {refusal}")
            }
        });
        self.when_fresh = found.map(|(now_ms, verdict)| WhenFreshJson {
            now_ms,
            code: verdict.err().map(|it| it.code()),
        });
    }

    pub fn explain(&mut self, diagnosis: &Diagnosis) {
        let mistakes = diagnosis.mistakes().iter();
        let parts = diagnosis.signed_parts();
        self.diagnosis = Some(DiagnosisJson {
            text: diagnosis.to_string(),
            mistakes: mistakes
                .map(|it| FindingJson { code: it.code().to_owned(), text: it.to_string() })
                .collect(),
            signed_parts: parts
                .map(|(label, text)| SignedPartJson {
                    label: label.to_owned(),
                    text: text.to_owned(),
                })
                .collect(),
        });
    }

    pub fn print(&self, as_json: bool) -> Result<(), Failure> {
        if as_json {
            return terminal::print_json(self);
        }
        let (colour, headline) = match (self.code, &self.detail) {
            (Some(code), Some(detail)) => (Colour::Red, format!("{code}: {detail}")),
            _ => (Colour::Green, format!("the request is rightly signed in {}", self.scheme)),
        };
        let diagnosis = self.diagnosis.iter().map(|diagnosis| diagnosis.text.clone());
        // The cause is left out beside a diagnosis, which repeats it in more detail.
        let cause = self.cause.as_ref().filter(|_| self.diagnosis.is_none());
        let lines: Vec<String> = std::iter::once(headline)
            .chain(cause.map(|cause| format!("cause: {cause}")))
            .chain(diagnosis)
            .chain(self.notes.iter().map(|note| format!("note: {note}")))
            .collect();
        let verdict = terminal::paint(self.verdict, colour, &io::stdout());
        terminal::print(
            format!("{verdict}: {}\n", terminal::escape_controls(&lines.join("\n"))).as_bytes(),
        )
    }
}

pub fn unix_millis(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}
