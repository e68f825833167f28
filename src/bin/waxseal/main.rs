//! The `waxseal` program: the command line and the gateway.
#![forbid(unsafe_code)]

mod cli;
mod failure;
mod gateway;
mod load;
mod terminal;
#[cfg(test)]
mod test_support;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use crate::cli::args::{Cli, Command};
use crate::failure::Failure;

const REFUSED: u8 = 1;
const NO_RECORD: u8 = 1;
const COULD_NOT_RUN: u8 = 2;

fn main() -> ExitCode {
    let command = Cli::parse().command;
    let wants_json = command.wants_json();
    run(command).unwrap_or_else(|failure| {
        terminal::error(&failure.to_string());
        if wants_json {
            let report = serde_json::json!({ "verdict": "error", "detail": failure.to_string() });
            // A write error is ignored, because standard error and the exit status already report
            // the failure.
            let _ = terminal::print_json(&report);
        }
        ExitCode::from(COULD_NOT_RUN)
    })
}

fn run(command: Command) -> Result<ExitCode, Failure> {
    match command {
        Command::Verify(args) => {
            if !cli::verify::run(&args)? {
                return Ok(ExitCode::from(REFUSED));
            }
        }
        Command::Schemes { name, coverage } => cli::schemes::run(name.as_deref(), coverage)?,
        Command::Sign(args) => cli::sign::run(&args)?,
        Command::Send(args) => {
            if !cli::send::run(&args)? {
                return Ok(ExitCode::from(REFUSED));
            }
        }
        Command::Serve { config, check: true, no_secrets } => gateway::check(&config, !no_secrets)?,
        Command::Serve { config, .. } => gateway::run(&config)?,
        Command::Forget { delivery, config, admin } => {
            if !gateway::forget(&config, &delivery, admin)? {
                return Ok(ExitCode::from(NO_RECORD));
            }
        }
        Command::Inbox(args) => {
            if !cli::inbox::run(&args)? {
                return Ok(ExitCode::from(NO_RECORD));
            }
        }
        Command::Keys(args) => {
            if !cli::keys::run(&args)? {
                return Ok(ExitCode::from(NO_RECORD));
            }
        }
        Command::Backup(args) => cli::backup::back_up(&args)?,
        Command::Restore(args) => cli::backup::restore(&args)?,
        Command::Migrations { config } => {
            terminal::print(gateway::database(&config)?.store.migrations().join("\n").as_bytes())?;
        }
        Command::Completions { shell } => {
            // The script goes to memory first, because the generator panics on a closed pipe.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "waxseal", &mut script);
            terminal::print(&script)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}
