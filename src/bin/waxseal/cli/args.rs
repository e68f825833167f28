//! The commands and their options.

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::{ArgGroup, Args, Parser, Subcommand};
use waxseal::Allow;
use waxseal::store::DeliveryName;

use super::{backup, inbox, keys};

const EXAMPLES: &str = "\
Examples:
  waxseal schemes stripe
  waxseal verify --scheme stripe --secret-env STRIPE_SECRET captured.http
  waxseal sign --scheme github --secret-file hook.key --curl POST http://localhost:3000/hook --body event.json
  waxseal serve --config waxseal.toml";

const VERIFY_EXAMPLES: &str = "\
Exit status: 0 accepted, 1 refused, 2 could not run.

Examples:
  waxseal verify --scheme stripe --secret-env STRIPE_SECRET captured.http
  waxseal verify --scheme twilio --secret-file token --public-url https://shop.example --json - < call.http
  waxseal verify --scheme aws-sigv4 --param region=eu-west-1 --param service=s3 --secret-env AWS_SECRET put.http";

const SIGN_EXAMPLES: &str = "\
Examples:
  waxseal sign --scheme hashdit --key-id app-1 --secret-env SECRET --curl GET 'https://api.example/v1/orders?page=2'
  waxseal sign --scheme stripe --secret-env SECRET POST https://shop.example/hook --body event.json > signed.http";

const SEND_EXAMPLES: &str = "\
Exit status: 0 for a 2xx, 1 for any other answer, 2 could not run or no answer.

Examples:
  waxseal send --scheme stripe --secret-env SECRET --sample invoice.paid http://localhost:3000/hook
  waxseal send --scheme github --secret-env SECRET --capture delivery.http http://localhost:3000/hook";

const SERVE_EXAMPLES: &str = "\
SIGHUP reloads the file. SIGTERM and SIGINT finish the requests in flight, and then stop.

Examples:
  waxseal serve --config waxseal.toml
  waxseal serve --config waxseal.toml --check
  waxseal serve --config waxseal.toml --check --no-secrets";

/// Verifies and signs HTTP requests, and guards any server as a gateway.
#[derive(Parser)]
#[command(name = "waxseal", version, after_help = EXAMPLES)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// List the built-in schemes, or print one's definition
    #[command(
        after_help = "Examples:\n  waxseal schemes stripe > my-scheme.toml\n  waxseal schemes my-scheme.toml --coverage"
    )]
    Schemes {
        /// The scheme whose TOML to print: its name, its sender's name, or a file
        name: Option<String>,
        /// Print what the scheme signs and what it leaves open, in place of its TOML
        #[arg(long, requires = "name")]
        coverage: bool,
    },
    /// Check a captured request, and say why it is refused
    #[command(after_help = VERIFY_EXAMPLES)]
    Verify(VerifyArgs),
    /// Print a signed request, raw or as a curl command
    #[command(after_help = SIGN_EXAMPLES)]
    Sign(SignArgs),
    /// Sign a sample, a body or a captured request, send it, and print the answer
    #[command(after_help = SEND_EXAMPLES)]
    Send(SendArgs),
    /// Run a reverse proxy that lets only verified requests through
    #[command(after_help = SERVE_EXAMPLES)]
    Serve {
        /// The gateway's settings
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
        /// Check the file and its secrets, and exit
        #[arg(long)]
        check: bool,
        /// Check without reading any secret, as in CI
        #[arg(long, requires = "check")]
        no_secrets: bool,
    },
    /// Make a gateway forget one delivery, so that its next copy is forwarded
    #[command(after_help = "Exit status: 0 forgotten, 1 no such record, 2 could not run.")]
    Forget {
        /// The `delivery` field in the log's line about a duplicate or a delivery in progress
        delivery: DeliveryName,
        /// The gateway's settings
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
        /// The gateway's admin address, in place of the file's `admin_listen`
        #[arg(long, value_name = "IP:PORT")]
        admin: Option<SocketAddr>,
    },
    /// List, export, retry, replay or delete the deliveries in an inbox, or pause a route
    #[command(after_help = inbox::args::EXAMPLES)]
    Inbox(inbox::args::InboxArgs),
    /// Create, import, rotate, change, revoke or list the keys in a database
    #[command(after_help = keys::args::EXAMPLES)]
    Keys(keys::args::KeysArgs),
    /// Copy an SQLite database to a new file, also while it is in use
    #[command(after_help = "Example:\n  waxseal backup --config waxseal.toml backups/monday.db")]
    Backup(backup::args::BackupArgs),
    /// Put a backup in the place of a stopped gateway's SQLite database, which is kept
    #[command(after_help = "Example:\n  waxseal restore --config waxseal.toml backups/monday.db")]
    Restore(backup::args::RestoreArgs),
    /// Print the SQL that makes the tables in a gateway's database
    Migrations {
        /// The gateway's settings
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
    },
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(waxseal completions bash)")]
    Completions {
        /// The shell to complete for
        shell: clap_complete::Shell,
    },
}

impl Command {
    pub fn wants_json(&self) -> bool {
        match self {
            Self::Verify(VerifyArgs { options, .. })
            | Self::Sign(SignArgs { options, .. })
            | Self::Send(SendArgs { options, .. }) => options.json,
            _ => false,
        }
    }
}

#[derive(Args)]
pub struct VerifyArgs {
    #[command(flatten)]
    pub options: Options,
    /// Which request to check, from 1, if the file has several
    #[arg(long, value_name = "N")]
    pub entry: Option<std::num::NonZero<usize>>,
    /// A raw request, curl command, HAR file, cloud function's event or dashboard's text; or - for standard input
    pub file: PathBuf,
}

#[derive(Args)]
pub struct SignArgs {
    #[command(flatten)]
    pub options: Options,
    /// The method, such as POST
    pub method: String,
    /// The full URL, such as https://api.example/orders
    pub url: String,
    /// The file that holds the body, or - for standard input
    #[arg(long, value_name = "FILE")]
    pub body: Option<PathBuf>,
    /// A header to send. Content-Type is set for a JSON or form body unless it is given here
    #[arg(short = 'H', long = "header", value_name = "NAME: VALUE")]
    pub headers: Vec<String>,
    /// Print a curl command for a POSIX shell
    #[arg(long, conflicts_with = "json")]
    pub curl: bool,
    /// Print to a terminal even if the scheme sends the secret or passphrase itself
    #[arg(long)]
    pub show_secrets: bool,
}

#[derive(Args)]
#[command(group(ArgGroup::new("what").required(true)))]
pub struct SendArgs {
    #[command(flatten)]
    pub options: Options,
    /// A made-up event of this type, for 0xpay-webhook, github, shopify, slack or stripe
    #[arg(long, value_name = "EVENT", group = "what")]
    pub sample: Option<String>,
    /// A captured request, in any form that `verify` reads, or - for standard input
    #[arg(long, value_name = "FILE", group = "what")]
    pub capture: Option<PathBuf>,
    /// The file that holds the body of a POST, or - for standard input
    #[arg(long, value_name = "FILE", group = "what")]
    pub body: Option<PathBuf>,
    /// Which request of the capture to send, from 1, if it has several
    #[arg(long, value_name = "N", requires = "capture")]
    pub entry: Option<std::num::NonZero<usize>>,
    /// Replace the id in the body, so that the receiver handles it as a new event
    #[arg(long)]
    pub new_id: bool,
    /// A header to send, in place of any that has its name
    #[arg(short = 'H', long = "header", value_name = "NAME: VALUE")]
    pub headers: Vec<String>,
    /// The full URL, such as http://localhost:3000/hook
    pub url: String,
}

/// The options that `verify`, `sign` and `send` share, so that the same ones can be passed to all.
#[derive(Args)]
#[command(group(ArgGroup::new("secret").required(true)))]
pub struct Options {
    /// A built-in scheme (see `waxseal schemes`) or a file that defines one
    #[arg(long, value_name = "NAME|FILE.toml")]
    pub scheme: String,
    /// The environment variable that holds the secret, or the public or private key
    #[arg(long, value_name = "VAR", group = "secret")]
    pub secret_env: Option<String>,
    /// The file that holds the secret, or the public or private key
    #[arg(long, value_name = "FILE", group = "secret")]
    pub secret_file: Option<PathBuf>,
    /// The key's id. Without it, `verify` tries the secret whichever id the request names
    #[arg(long, value_name = "ID")]
    pub key_id: Option<String>,
    /// The environment variable that holds the key's passphrase
    #[arg(long, value_name = "VAR")]
    pub passphrase_env: Option<String>,
    /// The origin that the sender addresses, with a path prefix if a proxy strips one
    #[arg(long, value_name = "URL")]
    pub public_url: Option<String>,
    /// The time in Unix milliseconds, in place of the system's clock
    #[arg(long, value_name = "N")]
    pub now_ms: Option<u64>,
    /// Accept what is refused by default: unsigned-query, unsigned-body or unsigned-target
    #[arg(long, value_name = "OPT-IN")]
    pub allow: Vec<Allow>,
    /// A parameter of the scheme, such as region or webhook_id. `schemes NAME --coverage` lists them
    #[arg(long = "param", value_name = "NAME=VALUE")]
    pub params: Vec<String>,
    /// Print the result as one JSON object
    #[arg(long)]
    pub json: bool,
}
