//! The agent alone, for disk nodes. `spiral agent` is the same program.

use std::process::ExitCode;

use clap::Parser;

/// Export disks over NBD, and send their blocks straight to a Spiral server's clients
#[derive(Parser)]
#[command(version)]
struct Command {
    #[command(flatten)]
    args: nad_agent::Args,
}

fn main() -> ExitCode {
    match Command::parse().args.into_config().and_then(|config| nad_agent::run(&config)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("nad-agent: {error}");
            ExitCode::FAILURE
        }
    }
}
