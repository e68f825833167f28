//! Mistakes in the method, the timestamp, and the way the parts are put together.

use super::attempt::{Attempt, Candidates, set};
use crate::scheme::{Definition, Unit};
use crate::text::{self, quoted};

const SEPARATORS: [&str; 9] = [".", ":", ",", ";", "|", "\n", " ", "&", "\r\n"];

type Piece = (String, Vec<u8>);

/// `pieces` is the correct message.
pub(super) fn add(
    candidates: &mut Candidates,
    scheme: &Definition,
    baseline: &Attempt,
    pieces: &[Piece],
) {
    candidates.edit_request(
        "method-case",
        "The method was signed in lower case. Sign it in upper case.",
        |attempt| {
            attempt.draft.method.make_ascii_lowercase();
            Some(())
        },
    );
    let (method, lower) =
        (baseline.draft.method.clone(), baseline.draft.method.to_ascii_lowercase());
    candidates.edit_message(
        "method-case",
        "The method was signed in upper case. This scheme wants lower case.",
        move |pieces| {
            let (_, bytes) = pieces
                .iter_mut()
                .find(|(label, bytes)| !label.is_empty() && bytes.starts_with(lower.as_bytes()))?;
            bytes.splice(..lower.len(), method.bytes());
            Some(())
        },
    );
    for (name, value) in scheme.params.iter().filter(|(_, value)| !value.trim().is_empty()).take(8)
    {
        let (stand_in, value) = (name.to_ascii_uppercase(), value.trim().to_owned());
        let sentence = format!(
            "The signature is over the text `{stand_in}` in place of your `{name}`, as a sender's simulator makes it. Real deliveries have your own value. To check this one, set `{name}` to `{stand_in}`."
        );
        candidates.edit_message("simulator", sentence, move |pieces| {
            for (_, bytes) in pieces.iter_mut().filter(|(label, _)| label.is_empty()) {
                *bytes = text::replace(bytes, value.as_bytes(), stand_in.as_bytes()).into_owned();
            }
            Some(())
        });
    }
    let view = baseline.draft.view();
    if let Some(timestamp) =
        scheme.engine.read(&view).ok().and_then(|credentials| credentials.timestamp)
    {
        // The timestamp that was sent may itself be in the wrong unit, so its size decides its
        // unit.
        let is_plausible = |millis: &i64| (1_000_000_000_000..10_000_000_000_000).contains(millis);
        let mut readings = Unit::COUNTS.into_iter().filter_map(|unit| {
            Some((unit.parse(&timestamp.text, false).filter(is_plausible)?, unit))
        });
        let (millis, unit) = readings.next().unwrap_or((timestamp.millis, timestamp.unit));
        timestamps(candidates, millis, unit);
    }
    // The pieces are limited, because in a standard the sender chooses how many there are.
    if pieces.len() <= 40 {
        separators(candidates, pieces);
        parts(candidates, pieces);
    }
}

fn timestamps(candidates: &mut Candidates, millis: i64, sent: Unit) {
    let add = |candidates: &mut Candidates, unit: Unit, millis| {
        let sentence = format!(
            "The timestamp was signed in another unit than it was sent in, as {}. Sign the very text that is sent.",
            unit.describe()
        );
        let text = unit.format(millis);
        candidates.edit_request("timestamp-unit", sentence, move |attempt| {
            set(&mut attempt.timestamp, text.clone())
        });
    };
    Unit::COUNTS
        .into_iter()
        .filter(|unit| *unit != sent)
        .for_each(|unit| add(candidates, unit, millis));
    if sent == Unit::Seconds {
        candidates.add_unlikely(|candidates| {
            (1..1000).for_each(|part| add(candidates, Unit::Millis, millis.saturating_add(part)))
        });
    }
}

fn shown(bytes: &[u8]) -> String {
    quoted(&String::from_utf8_lossy(bytes))
}

/// Describes where a piece is, by naming the nearest labelled piece before it.
fn place(pieces: &[Piece], index: usize) -> String {
    let label = pieces[..index].iter().rev().find(|(label, _)| !label.is_empty());
    label.map_or("at the start".into(), |(label, _)| format!("after the {}", label.escape_debug()))
}

fn separators(candidates: &mut Candidates, pieces: &[Piece]) {
    let mut fixed: Vec<&[u8]> =
        pieces.iter().filter(|(label, _)| label.is_empty()).map(|(_, bytes)| &**bytes).collect();
    fixed.sort_unstable();
    fixed.dedup();
    for (index, (_, bytes)) in pieces.iter().enumerate().filter(|(_, (label, _))| label.is_empty())
    {
        let sentence = format!(
            "The separator {} {} is missing from what was signed. Put it in.",
            shown(bytes),
            place(pieces, index)
        );
        candidates.edit_message("separator", sentence, move |pieces| {
            pieces
                .get_mut(index)
                .filter(|(label, _)| label.is_empty())
                .map(|(_, bytes)| bytes.clear())
        });
    }
    let replace_all = |candidates: &mut Candidates, own: &[u8], other: &'static str| {
        let used = if other.is_empty() { "nothing".to_owned() } else { format!("{other:?}") };
        let (own, sentence) = (
            own.to_vec(),
            format!(
                "The parts were signed with {used} between them. The separator is {}.",
                shown(own)
            ),
        );
        candidates.edit_message("separator", sentence, move |pieces| {
            pieces
                .iter_mut()
                .filter(|(label, bytes)| label.is_empty() && *bytes == own)
                .for_each(|(_, bytes)| *bytes = other.into());
            Some(())
        });
    };
    let own: Vec<&[u8]> = fixed.into_iter().filter(|text| text.len() <= 2).collect();
    for text in &own {
        ["", "\\n"]
            .into_iter()
            .chain(SEPARATORS)
            .for_each(|other| replace_all(candidates, text, other));
    }
    for separator in SEPARATORS.into_iter().filter(|_| own.is_empty()) {
        let sentence = format!(
            "The parts were signed with an extra separator, {separator:?}, between them. Join them with nothing."
        );
        candidates.edit_message("separator", sentence, move |pieces| {
            pieces
                .iter_mut()
                .skip(1)
                .for_each(|(_, bytes)| drop(bytes.splice(..0, separator.bytes())));
            Some(())
        });
    }
    let insert = |candidates: &mut Candidates, index: usize, separator: &[u8]| {
        let sentence = format!(
            "An extra separator, {}, was signed {}. Leave it out.",
            shown(separator),
            place(pieces, index)
        );
        let separator = separator.to_vec();
        candidates.edit_message("separator", sentence, move |pieces| {
            (index <= pieces.len())
                .then(|| pieces.insert(index, (String::new(), separator.clone())))
        });
    };
    let gaps = || (0..=pieces.len()).filter(|index| *index == 0 || !pieces[index - 1].0.is_empty());
    gaps().for_each(|index| own.iter().for_each(|separator| insert(candidates, index, separator)));
    insert(candidates, pieces.len(), b"\n");
    candidates.add_unlikely(|candidates| {
        gaps().for_each(|index| {
            SEPARATORS.iter().for_each(|other| insert(candidates, index, other.as_bytes()))
        })
    });
}

fn parts(candidates: &mut Candidates, pieces: &[Piece]) {
    let labelled: Vec<(usize, String)> = pieces
        .iter()
        .enumerate()
        .filter(|(_, (label, _))| !label.is_empty())
        .map(|(index, (label, _))| (index, label.escape_debug().to_string()))
        .collect();
    candidates.edit_message(
        "part-left-out",
        "Only the body was signed. Sign the scheme's whole message.",
        |pieces| {
            pieces.retain(|(label, _)| label == "body");
            (!pieces.is_empty()).then_some(())
        },
    );
    for (index, label) in labelled.iter().cloned() {
        let code = if label == "body" { "body-left-out" } else { "part-left-out" };
        let separator = if index + 1 < pieces.len() { index + 1 } else { index.saturating_sub(1) };
        candidates.edit_message(
            code,
            format!("The {label} was left out of the signature. Sign it too."),
            move |pieces| {
                pieces.get_mut(index)?.1.clear();
                pieces
                    .get_mut(separator)
                    .filter(|(label, _)| label.is_empty())
                    .into_iter()
                    .for_each(|(_, bytes)| bytes.clear());
                Some(())
            },
        );
    }
    for pair in labelled.windows(2) {
        let [(first, left), (second, right)] = [pair[0].clone(), pair[1].clone()];
        candidates.edit_message(
            "part-order",
            format!("The {right} was signed before the {left}. It comes after."),
            move |pieces| (second < pieces.len()).then(|| pieces.swap(first, second)),
        );
    }
}
