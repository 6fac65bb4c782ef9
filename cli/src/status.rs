//! `spiral status`.

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use anyhow::Result;
use spiral_host::HostArgs;
use spiral_ops::{Text, fetch_status};

const WATCH_INTERVAL: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(clap::Args)]
pub struct Args {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Print it again every second, until Ctrl-C; with --json, one line each time
    #[arg(long)]
    watch: bool,
    #[command(flatten)]
    host: HostArgs,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let config = self.host.load()?;
        let mut out = io::stdout();
        let (before, after) = match self.watch && !self.json {
            true if out.is_terminal() => (CLEAR_SCREEN, ""),
            true => ("", "\n"),
            false => ("", ""),
        };
        loop {
            match crate::block_on(fetch_status(&config))? {
                Ok(status) if self.json => writeln!(out, "{}", status.to_json())?,
                Ok(status) => write!(out, "{before}{}{after}", Text(&status))?,
                Err(error) if self.watch => eprintln!("{before}spiral: {error}"),
                Err(error) => return Err(error.into()),
            }
            if !self.watch {
                return Ok(());
            }
            std::thread::sleep(WATCH_INTERVAL);
        }
    }
}
