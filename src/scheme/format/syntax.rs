//! The syntax of a template: text, and `{name | filter | filter('argument')}`.

use crate::text::quoted;

pub(super) enum Piece<'a> {
    Text(String),
    Placeholder(&'a str, Vec<Call<'a>>),
}

pub(super) struct Call<'a> {
    pub(super) name: &'a str,
    pub(super) arguments: Vec<&'a str>,
}

pub(super) fn parse(template: &str) -> Result<Vec<Piece<'_>>, String> {
    let (mut pieces, mut text, mut rest) = (Vec::new(), String::new(), template);
    while let Some(at) = rest.find(['{', '}']) {
        text.push_str(&rest[..at]);
        let (brace, after) = rest[at..].split_at(1);
        if let Some(after) = after.strip_prefix(brace) {
            text.push_str(brace);
            rest = after;
        } else if brace == "}" {
            return Err("a `}` closes nothing: write `}}` for a brace".into());
        } else {
            pieces.extend((!text.is_empty()).then(|| Piece::Text(std::mem::take(&mut text))));
            let (piece, after) = placeholder(after)?;
            pieces.push(piece);
            rest = after;
        }
    }
    text.push_str(rest);
    pieces.extend((!text.is_empty()).then_some(Piece::Text(text)));
    Ok(pieces)
}

/// Parses the placeholder after a `{`, and returns it with the text after its `}`.
fn placeholder(text: &str) -> Result<(Piece<'_>, &str), String> {
    let unclosed =
        || format!("the placeholder at {} is not closed: write `{{{{` for a brace", quoted(text));
    let (name, mut rest) = text.split_at(text.find(['|', '}', '{']).ok_or_else(unclosed)?);
    let mut calls = Vec::new();
    while let Some(after) = rest.strip_prefix('|') {
        let (filter, after) = after.split_at(after.find(['|', '}', '(']).ok_or_else(unclosed)?);
        let (arguments, after) = match after.strip_prefix('(') {
            Some(list) => arguments(list).ok_or_else(|| {
                format!("write arguments in quotes, as in {}('text')", filter.trim().escape_debug())
            })?,
            None => (Vec::new(), after),
        };
        calls.push(Call { name: filter.trim(), arguments });
        rest = after.trim_start();
    }
    Ok((Piece::Placeholder(name.trim(), calls), rest.strip_prefix('}').ok_or_else(unclosed)?))
}

fn arguments(mut text: &str) -> Option<(Vec<&str>, &str)> {
    let mut all = Vec::new();
    loop {
        text = text.trim_start();
        let quote = text.chars().next().filter(|quote| matches!(quote, '\'' | '"'))?;
        let (argument, rest) = text[1..].split_once(quote)?;
        all.push(argument);
        match rest.trim_start().split_at_checked(1)? {
            (",", rest) => text = rest,
            (")", rest) => return Some((all, rest)),
            _ => return None,
        }
    }
}
