//! The `inbox` commands and their options.

use std::path::PathBuf;

use clap::{Args, Subcommand, ValueEnum};

pub const EXAMPLES: &str = "\
Exit status: 0 done, 1 no delivery has the id, 2 could not run.

Examples:
  waxseal inbox list --config waxseal.toml --state dead
  waxseal inbox show ID --config waxseal.toml
  waxseal inbox retry --config waxseal.toml --state dead";

#[derive(Args)]
pub struct InboxArgs {
    #[command(subcommand)]
    pub action: InboxAction,
    /// The gateway's settings. Required
    // clap cannot require an option that may come before or after the action.
    #[arg(long, value_name = "FILE", global = true)]
    pub config: Option<PathBuf>,
}

#[derive(Subcommand)]
pub enum InboxAction {
    /// List deliveries, newest first
    List {
        /// Only those in this state
        #[arg(long, ignore_case = true)]
        state: Option<StateName>,
        /// Only those of the route with this path or `endpoint`
        #[arg(long, value_name = "PATH")]
        route: Option<String>,
        /// At most this many
        #[arg(long, value_name = "N")]
        limit: Option<u32>,
        /// Print one JSON object a line
        #[arg(long)]
        json: bool,
    },
    /// Print a delivery's raw request, and its attempts on standard error
    Show {
        /// The delivery's id, as in the list and in Waxseal-Delivery-Id
        id: String,
        /// Print what looks like a credential too, and not `[hidden]` in its place
        #[arg(long)]
        show_secrets: bool,
        /// Print both as one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Run dead letters and pending deliveries now. Never one that is done
    Retry(Selection),
    /// Run deliveries again by force: those that are done, and dead letters that were overtaken
    Replay {
        /// The deliveries' ids
        #[arg(value_name = "ID", required = true)]
        ids: Vec<String>,
    },
    /// Delete deliveries
    Delete(Selection),
}

#[derive(Clone, Copy, ValueEnum)]
pub enum StateName {
    Pending,
    Done,
    Dead,
}

#[derive(Args)]
pub struct Selection {
    /// The deliveries' ids
    #[arg(value_name = "ID", required_unless_present = "state", conflicts_with_all = ["state", "route"])]
    pub ids: Vec<String>,
    /// All in this state, in place of ids: dead, or for `delete` also pending
    #[arg(long, ignore_case = true, hide_possible_values = true)]
    pub state: Option<StateName>,
    /// With --state, only those of the route with this path or `endpoint`
    #[arg(long, value_name = "PATH")]
    pub route: Option<String>,
}
