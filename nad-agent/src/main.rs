//! The agent alone, for disk nodes. `spiral agent` is the same program.

use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
#[command(version, about = nad_agent::ABOUT)]
struct Command {
    #[command(flatten)]
    args: nad_agent::Args,
}

fn main() -> ExitCode {
    match nad_agent::run(&Command::parse().args) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("nad-agent: {error}");
            ExitCode::FAILURE
        }
    }
}
