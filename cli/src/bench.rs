//! `spiral bench`.

use std::io::{Write, stdout};
use std::path::PathBuf;

use anyhow::Result;
use spiral_config::Period;
use spiral_lab::journal::{self, Plan};

#[derive(clap::Subcommand)]
pub enum Command {
    /// What SQLite's commits cost, by ext4's journaling and with and without a commit log
    Journal {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
        /// Fewer commits and set-ups, and no guest
        #[arg(long)]
        quick: bool,
        /// Leave out file-adaptive journaling, which is counted in a guest with Debian's kernel
        #[arg(long)]
        no_guest: bool,
        /// Add this to each flush of the node's disk and commit log, such as 2ms
        #[arg(long, value_name = "TIME")]
        flush_delay: Option<Period>,
    },
    /// The part of that benchmark that runs on the volume
    #[command(hide = true)]
    Transactions {
        volume: PathBuf,
        #[arg(long)]
        adaptive: bool,
    },
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Journal { json, quick, no_guest, flush_delay } => {
                let flush_delay = flush_delay.map(|delay| delay.0);
                let plan = Plan {
                    quick,
                    with_guest: !(quick || no_guest || flush_delay.is_some()),
                    flush_delay,
                };
                let report = journal::run(&std::env::current_exe()?, &plan)?;
                Ok(if json {
                    writeln!(stdout(), "{}", report.json())
                } else {
                    write!(stdout(), "{report}")
                }?)
            }
            Self::Transactions { volume, adaptive } => journal::serve(&volume, adaptive),
        }
    }
}
