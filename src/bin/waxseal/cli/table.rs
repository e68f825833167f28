//! Prints rows in columns, for a person to read.

use std::time::SystemTime;

use crate::failure::Failure;
use crate::terminal;

/// A longer cell pushes the rest of its own row along, and not every row.
const MAX_WIDTH: usize = 48;

/// A time in RFC 3339.
pub fn time(time: SystemTime) -> String {
    jiff::Timestamp::try_from(time).map_or(String::new(), |time| format!("{time:.3}"))
}

/// Text that someone else wrote must not be able to start a line of its own.
pub fn one_line(text: &str) -> String {
    terminal::escape_controls(text).replace('\n', "\\n")
}

/// The columns' names are printed only above the first page.
pub fn print_table<const N: usize>(
    names: [&str; N],
    is_first_page: bool,
    rows: impl Iterator<Item = [String; N]>,
) -> Result<(), Failure> {
    let rows = rows.map(|row| row.map(|cell| one_line(&cell)));
    let rows: Vec<_> = [names.map(String::from)].into_iter().chain(rows).collect();
    let widest = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: [_; N] = std::array::from_fn(|column| widest(column).unwrap_or(0).min(MAX_WIDTH));
    let lines = rows.iter().skip(usize::from(!is_first_page)).map(|row| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        cells.collect::<String>().trim_end().to_owned() + "\n"
    });
    terminal::print(lines.collect::<String>().as_bytes())
}

/// Prints what a command has done, as a sentence or as JSON.
pub fn print_outcome(
    sentence: &str,
    report: serde_json::Value,
    as_json: bool,
) -> Result<(), Failure> {
    if as_json {
        terminal::print_json(&report)
    } else {
        terminal::print((one_line(sentence) + "\n").as_bytes())
    }
}
