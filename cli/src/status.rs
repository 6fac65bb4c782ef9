//! `spiral status`.

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use anyhow::{Result, ensure};
use spiral_config::HostArgs;
use spiral_daemon::eprintln;
use spiral_ops::{Overview, Text, is_server};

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
            let overview = crate::block_on(Overview::of(&config))?;
            ensure!(
                overview.redirector_error.is_none() || is_server(&config),
                "this host is a disk node; run `spiral status` on the file server, or `spiral doctor` here"
            );
            match (self.json, overview.redirector_error.is_none()) {
                (true, true) => writeln!(out, "{}", overview.status.to_json())?,
                (true, false) => {}
                (false, _) => write!(out, "{before}{}{after}", Text(&overview))?,
            }
            match overview.redirector_error {
                Some(error) if !self.watch => return Err(error.into()),
                Some(error) if self.json => eprintln!("spiral: {error}"),
                _ => {}
            }
            if !self.watch {
                return Ok(());
            }
            std::thread::sleep(WATCH_INTERVAL);
        }
    }
}
