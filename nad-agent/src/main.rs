//! The agent alone, for disk nodes. `spiral agent` is the same program.

use std::process::ExitCode;

use clap::Parser;
use spiral_daemon::eprintln;

#[derive(Parser)]
#[command(version, about = nad_agent::ABOUT)]
struct Command {
    #[command(flatten)]
    invocation: nad_agent::Invocation,
}

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("nad-agent: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run() -> Result<(), Box<dyn std::error::Error>> {
    Command::parse().invocation.run()?;
    Ok(spiral_daemon::output::finish()?)
}
