//! Writes to standard output and standard error, which may be terminals or pipes.

use std::fmt::Write as _;
use std::io::{self, IsTerminal, Write};

use crate::failure::Failure;

#[derive(Clone, Copy)]
pub enum Colour {
    Red = 31,
    Green = 32,
    Yellow = 33,
}

/// Colours `text` if `stream` is a terminal and the environment does not disable colour.
pub fn paint(text: &str, colour: Colour, stream: &impl IsTerminal) -> String {
    let is_disabled = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty())
        || std::env::var_os("TERM").is_some_and(|value| value == "dumb");
    match stream.is_terminal() && !is_disabled {
        true => format!("\x1b[1;{}m{text}\x1b[0m", colour as u8),
        false => text.to_owned(),
    }
}

/// Whether this is a control character other than a line feed, or one that reorders text on screen.
fn is_terminal_control(character: char) -> bool {
    (character.is_control() && character != '\n')
        || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Escapes every character that a terminal would act on. The escapes are also valid in JSON.
pub fn escape_controls(text: &str) -> String {
    text.chars().fold(String::with_capacity(text.len()), |mut escaped, character| {
        if is_terminal_control(character) {
            // Writing to a string cannot fail.
            let _ = write!(escaped, "\\u{:04x}", u32::from(character));
        } else {
            escaped.push(character);
        }
        escaped
    })
}

/// Writes to standard output. A closed pipe, as after `| head`, is not an error.
pub fn print(bytes: &[u8]) -> Result<(), Failure> {
    let mut out = io::stdout().lock();
    match out.write_all(bytes).and_then(|()| out.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(format!("cannot write to standard output: {error}").into())
        }
        _ => Ok(()),
    }
}

pub fn print_json(value: &impl serde::Serialize) -> Result<(), Failure> {
    print((escape_controls(&serde_json::to_string(value)?) + "\n").as_bytes())
}

pub fn error(message: &str) {
    print_labelled("error", Colour::Red, message);
}

pub fn warn(message: &str) {
    print_labelled("warning", Colour::Yellow, message);
}

pub fn note(message: &str) {
    print_labelled("note", Colour::Green, message);
}

fn print_labelled(label: &str, colour: Colour, message: &str) {
    let label = paint(label, colour, &io::stderr());
    // A failure to write to standard error cannot be reported anywhere.
    let _ = writeln!(io::stderr(), "{label}: {}", escape_controls(message));
}
