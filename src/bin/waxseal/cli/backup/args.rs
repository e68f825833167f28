//! The options of `backup` and `restore`.

use std::path::PathBuf;

use clap::Args;

use crate::cli::database::DatabaseArgs;

#[derive(Args)]
pub struct BackupArgs {
    #[command(flatten)]
    pub database: DatabaseArgs,
    /// The file to write, which must not be there yet
    pub target: PathBuf,
}

#[derive(Args)]
pub struct RestoreArgs {
    #[command(flatten)]
    pub database: DatabaseArgs,
    /// The backup, which is left as it is
    pub source: PathBuf,
}
