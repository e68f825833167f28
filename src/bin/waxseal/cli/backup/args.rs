//! The options of `backup` and `restore`.

use std::path::PathBuf;

use clap::Args;

#[derive(Args)]
pub struct BackupArgs {
    #[command(flatten)]
    pub database: WhichDatabase,
    /// The file to write, which must not be there yet
    pub target: PathBuf,
}

#[derive(Args)]
pub struct RestoreArgs {
    #[command(flatten)]
    pub database: WhichDatabase,
    /// The backup, which is left as it is
    pub source: PathBuf,
}

#[derive(Args)]
#[group(required = true, multiple = false)]
pub struct WhichDatabase {
    /// The gateway's settings
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The database, such as sqlite://app.db, in place of a gateway's file
    #[arg(long = "database", value_name = "URL")]
    pub url: Option<String>,
}
