//! The `keys` commands and their options.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use clap::{Args, Subcommand};

use crate::cli::database::{DatabaseArgs, future_time};
use crate::gateway;

pub const EXAMPLES: &str = "\
Exit status: 0 done, 1 no such key, 2 could not run.

Examples:
  waxseal keys create acme --config waxseal.toml --tier partner --scope orders:write
  waxseal keys rotate acme --config waxseal.toml --overlap 7d
  waxseal keys list --config waxseal.toml";

#[derive(Args)]
pub struct KeysArgs {
    #[command(subcommand)]
    pub action: Action,
    #[command(flatten)]
    pub database: DatabaseArgs,
    /// With --database, the variable that holds the master key. Repeat it during a change of keys
    #[arg(long, value_name = "VAR", global = true, default_value = "WAXSEAL_MASTER_KEY")]
    pub master_key_env: Vec<String>,
    /// Print JSON, with one object a line
    #[arg(long, global = true)]
    pub json: bool,
}

#[derive(Subcommand)]
pub enum Action {
    /// Create a key, and print its secret this once
    Create {
        /// The id that its requests will name
        id: String,
        #[command(flatten)]
        grant: GrantArgs,
    },
    /// Create a key with a secret that a sender or a partner already has
    #[command(group(clap::ArgGroup::new("secret").required(true)))]
    Import {
        /// The id that its requests will name, or its tenant in the path
        id: String,
        /// The environment variable that holds the secret
        #[arg(long, value_name = "VAR", group = "secret")]
        secret_env: Option<String>,
        /// The file that holds the secret
        #[arg(long, value_name = "FILE", group = "secret")]
        secret_file: Option<PathBuf>,
        /// Give the secret to a key that is there. Its older ones go on working for this long, or 0
        #[arg(long, value_name = "TIME", value_parser = overlap, conflicts_with_all = ["tier", "scopes", "allow_from", "expires"])]
        overlap: Option<Duration>,
        #[command(flatten)]
        grant: GrantArgs,
    },
    /// Give a key a new secret, and print it this once
    Rotate {
        /// The key's id
        id: String,
        /// How long its older secrets go on working. 0 ends them now
        #[arg(long, value_name = "TIME", default_value = "24h", value_parser = overlap)]
        overlap: Duration,
    },
    /// Change a key's tier, scopes, addresses or end. What is not given stays, and '' clears a list
    Update {
        /// The key's id
        id: String,
        #[command(flatten)]
        grant: GrantArgs,
    },
    /// End a key for good
    Revoke {
        /// The key's id
        id: String,
    },
    /// List the keys, with their last use and their use of a quota
    List,
    /// Encrypt every secret under the first master key, so that the others can go
    Reencrypt,
}

#[derive(Args)]
pub struct GrantArgs {
    /// A name from the file's [tiers]
    #[arg(long, value_name = "NAME")]
    pub tier: Option<String>,
    /// A scope that the key has. Repeat it, or separate several with commas
    #[arg(long = "scope", alias = "scopes", value_name = "SCOPE", value_delimiter = ',')]
    pub scopes: Option<Vec<String>>,
    /// An address or range that may use the key. Repeat it, or separate several with commas
    #[arg(long, value_name = "RANGE", value_delimiter = ',')]
    pub allow_from: Option<Vec<String>>,
    /// When the key stops working: a time in RFC 3339, a length such as 90d, or never
    #[arg(long, value_name = "TIME", value_parser = end)]
    pub expires: Option<End>,
}

#[derive(Clone, Copy)]
pub struct End(pub Option<SystemTime>);

fn end(text: &str) -> Result<End, &'static str> {
    if text.trim().eq_ignore_ascii_case("never") {
        Ok(End(None))
    } else {
        future_time(text).map(|time| End(Some(time)))
    }
}

fn overlap(text: &str) -> Result<Duration, &'static str> {
    let is_zero = text.trim().trim_end_matches(char::is_alphabetic).trim_end() == "0";
    let overlap = if is_zero { Some(Duration::ZERO) } else { gateway::parse_duration(text) };
    overlap.ok_or("give 0, or a time like 24h or 7d, of up to a year")
}
