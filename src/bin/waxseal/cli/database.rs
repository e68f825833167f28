//! The options that say which database a command works on, and the times that commands take.

use std::path::PathBuf;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use clap::Args;

use crate::failure::Failure;
use crate::gateway::{self, Database};

// clap cannot require an option that may come before or after the action.
#[derive(Args)]
pub struct DatabaseArgs {
    /// The gateway's settings. This or --database is required
    #[arg(long, value_name = "FILE", global = true)]
    pub config: Option<PathBuf>,
    /// An application's database, such as sqlite://app.db or postgres://app@db/shop
    #[arg(long, value_name = "URL", global = true)]
    pub database: Option<String>,
    /// With --database, what its tables' names start with, if that is not waxseal_
    #[arg(long, global = true)]
    pub prefix: Option<String>,
}

impl DatabaseArgs {
    pub fn open(&self) -> Result<Database, Failure> {
        match self {
            Self { config: Some(file), database: None, prefix: None } => gateway::database(file),
            Self { config: None, database: Some(url), prefix } => {
                Database::from_url(url, prefix.clone())
            }
            Self { config: None, .. } => Err("give --config FILE or --database URL".into()),
            _ => Err("--config names the database, so leave --database and --prefix out".into()),
        }
    }
}

/// A time in RFC 3339, a date in UTC, or a length such as `2h` that `from_now` turns into a time.
fn time(
    text: &str,
    from_now: fn(&SystemTime, Duration) -> Option<SystemTime>,
) -> Result<SystemTime, &'static str> {
    let text = text.trim().trim_matches(['"', '\'']);
    let whole =
        if text.len() == "2027-01-04".len() { format!("{text}T00:00Z") } else { text.into() };
    let length = || from_now(&SystemTime::now(), waxseal::internal::duration(text)?);
    let time = whole.parse::<jiff::Timestamp>().ok();
    let time = time
        .map(|it| UNIX_EPOCH + Duration::from_millis(it.as_millisecond().max(0).unsigned_abs()))
        .or_else(length);
    time.ok_or("give a time with its zone, like 2027-01-04T10:00:00Z, or a length like 2h or 30d")
}

pub fn past_time(text: &str) -> Result<SystemTime, &'static str> {
    time(text.trim().trim_end_matches(" ago"), SystemTime::checked_sub)
}

pub fn future_time(text: &str) -> Result<SystemTime, &'static str> {
    time(text, SystemTime::checked_add)
}
