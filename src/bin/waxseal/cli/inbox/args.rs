//! The `inbox` commands and their options.

use std::time::SystemTime;

use clap::{Args, Subcommand, ValueEnum};

use crate::cli::database::{DatabaseArgs, past_time};

pub const EXAMPLES: &str = "\
Exit status: 0 done, 1 no delivery has the id, 2 could not run.

Examples:
  waxseal inbox list --config waxseal.toml --state dead
  waxseal inbox show ID --database sqlite://app.db
  waxseal inbox retry --config waxseal.toml --state dead
  waxseal inbox replay --config waxseal.toml --event 'invoice.*' --since 3h --until 2h
  waxseal inbox delete --config waxseal.toml --key-id acme";

#[derive(Args)]
pub struct InboxArgs {
    #[command(subcommand)]
    pub action: InboxAction,
    #[command(flatten)]
    pub database: DatabaseArgs,
    /// Print JSON, with one object a line
    #[arg(long, global = true)]
    pub json: bool,
}

#[derive(Subcommand)]
pub enum InboxAction {
    /// List deliveries, newest first
    List {
        #[command(flatten)]
        selection: Selection,
        /// At most this many
        #[arg(long, value_name = "N")]
        limit: Option<u32>,
    },
    /// Print a delivery's raw request, and its attempts on standard error
    Show {
        /// The delivery's id, or its sender's, or the start of either
        id: String,
        /// Print what looks like a credential too, and not `[hidden]` in its place
        #[arg(long)]
        show_secrets: bool,
    },
    /// Print one JSON object a line, with each delivery's request and attempts
    Export {
        #[command(flatten)]
        selection: Selection,
        /// Print what looks like a credential too, and not `[hidden]` in its place
        #[arg(long)]
        show_secrets: bool,
    },
    /// List the refused requests that are put aside until a secret changes, newest first
    Aside(Selection),
    /// Run dead letters and pending deliveries now. Never one that is done
    Retry(Selection),
    /// Run deliveries again, also those that are done or unhandled and dead letters that were overtaken
    Replay(Confirmed),
    /// Delete deliveries, and erase refused requests that match
    Delete(Confirmed),
    /// Forward no more of a route's deliveries. They are still acknowledged and kept
    Pause {
        /// The route's path or `endpoint`
        route: String,
        /// Pause it even if no delivery has come for it yet
        #[arg(long, short)]
        yes: bool,
    },
    /// End a pause
    Resume {
        /// The route's path or `endpoint`
        route: String,
    },
}

#[derive(Clone, Copy, ValueEnum)]
pub enum StateName {
    Pending,
    Done,
    Dead,
    Unhandled,
}

/// A delivery must meet all that is given.
#[derive(Args)]
pub struct Selection {
    /// The deliveries' ids, or their senders', or the start of either
    #[arg(value_name = "ID")]
    pub ids: Vec<String>,
    /// Only those of the route with this path or `endpoint`
    #[arg(long, value_name = "PATH")]
    pub route: Option<String>,
    /// Only those in this state
    #[arg(long, ignore_case = true)]
    pub state: Option<StateName>,
    /// Only those that this key has signed
    #[arg(long, value_name = "ID")]
    pub key_id: Option<String>,
    /// Only those with this type of event, in which * stands for any text
    #[arg(long, value_name = "TYPE")]
    pub event: Option<String>,
    /// Only those received since this time, in RFC 3339 or such as 2h
    #[arg(long, value_name = "TIME", value_parser = past_time)]
    pub since: Option<SystemTime>,
    /// Only those received before this time
    #[arg(long, value_name = "TIME", value_parser = past_time)]
    pub until: Option<SystemTime>,
    /// Only those whose body has this text
    #[arg(long, value_name = "TEXT")]
    pub contains: Option<String>,
}

#[derive(Args)]
pub struct Confirmed {
    #[command(flatten)]
    pub selection: Selection,
    /// Do not ask first
    #[arg(long, short)]
    pub yes: bool,
}
