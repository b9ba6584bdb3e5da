//! The `floe` command: a client, a node, a gateway and a testnet in one program.
//!
//! It turns arguments into calls on the other crates, and their results into text, JSON and exit codes.
//! It assumes a Unix system. It trusts its user, and neither the names in a quilt nor what a node says:
//! those never become a path outside the target, or reach a terminal with control characters.

mod args;
mod bars;
mod catalog;
mod commands;
mod failure;
mod heap;
mod limits;
mod output;
mod report;
mod signals;
mod sources;
mod target;
mod terminal;

use std::{
    env,
    ffi::OsString,
    io::{self, IsTerminal as _},
    path::Path,
    process::ExitCode,
};

use clap::{Parser as _, error::ErrorKind};
use floe_codec::AnyId;
use tracing_subscriber::EnvFilter;

use crate::{args::Cli, failure::Failure};

fn main() -> ExitCode {
    let cli = match Cli::try_parse_from(arguments()) {
        Ok(cli) => cli,
        Err(error) => return refuse(&error),
    };
    heap::configure(cli.command.is_server());
    // `s3s` logs each refused request as an error.
    let level = if cli.command.is_server() { "error,s3s=off,floe=info" } else { "off,floe=warn" };
    tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::try_from_default_env().unwrap_or_else(|_| level.into()))
        .with_writer(|| terminal::Stderr)
        .with_ansi(io::stderr().is_terminal())
        .log_internal_errors(false)
        .init();

    floe_testnet::end_with_testnet();

    let json = cli.global.json;
    let outcome = tokio::runtime::Runtime::new().map_err(Failure::failed).and_then(|runtime| {
        let outcome = runtime.block_on(commands::run(cli));
        // Checks of slivers that are no longer needed may still be running.
        runtime.shutdown_background();
        outcome
    });
    match outcome.and_then(|report| report.print(json)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.print(json),
    }
}

/// `upkeep` takes any number of IDs, so clap would take one that starts with `-` for an option. A space before it
/// prevents that, and is no part of the ID.
fn arguments() -> Vec<OsString> {
    let mut all = Vec::from_iter(env::args_os());
    let start = all.iter().position(|word| word == "upkeep").unwrap_or(all.len());
    for word in &mut all[start..] {
        let is_id = |text: &&str| {
            text.starts_with('-') && text.parse::<AnyId>().is_ok() && !Path::new(text).exists()
        };
        if let Some(id) = word.to_str().filter(is_id) {
            *word = format!(" {id}").into();
        }
    }
    all
}

/// Prints help, or what is wrong with the arguments.
fn refuse(error: &clap::Error) -> ExitCode {
    let is_help = matches!(error.kind(), ErrorKind::DisplayHelp | ErrorKind::DisplayVersion);
    if is_help || !env::args_os().any(|argument| argument == "--json") {
        error.exit();
    }
    let text = error.render().to_string();
    let cause: Vec<&str> =
        text.lines().take_while(|line| !line.is_empty()).map(str::trim).collect();
    Failure::usage(format_args!("{}; see --help", cause.join(" ").trim_start_matches("error: ")))
        .print(true)
}
