//! `waxseal schemes`.

use std::path::Path;

use waxseal::{Scheme, internal, schemes};

use crate::failure::Failure;
use crate::{load, terminal};

pub fn run(name: Option<&str>, coverage: bool) -> Result<(), Failure> {
    let text = match name {
        Some(name) if coverage => {
            let scheme = load::scheme(name, Path::new(""))?;
            format!("scheme: {}\n{}", scheme.name(), scheme.coverage())
        }
        Some(name) if load::is_file(name) => {
            Scheme::from_file(name)?.toml().unwrap_or_default().to_owned()
        }
        Some(name) => schemes::by_name(name)?.toml().unwrap_or_default().to_owned(),
        None => schemes::names().map(summary_line).collect::<Result<_, _>>()?,
    };
    terminal::print(text.as_bytes())
}

fn summary_line(name: &str) -> Result<String, Failure> {
    let scheme = schemes::by_name(name)?;
    let width = schemes::names().map(str::len).max().unwrap_or_default();
    let kind = if scheme.is_webhook() { "webhook" } else { "api" };
    let about = internal::description(&scheme);
    let report = scheme.coverage().to_string();
    let equal_bodies = report.lines().find(|line| line.starts_with("equal bodies: "));
    let fact = equal_bodies.map(|line| format!("; {line}")).unwrap_or_default();
    Ok(format!("{name:width$}  {kind:7}  {about}{fact}\n"))
}
