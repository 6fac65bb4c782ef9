//! `spiral import-exports`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;
use spiral_daemon::eprintln;
use spiral_setup::kernel_exports::Conversion;

#[derive(clap::Args)]
pub struct Args {
    /// Files in the form of exports(5) [default: /etc/exports and /etc/exports.d/*.exports]
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Have each rule look its users' groups up on this host, as mountd's manage-gids does
    #[arg(long)]
    server_groups: bool,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let conversion = Conversion::of(&self.files, self.server_groups)?;
        write!(io::stdout(), "{conversion}")?;
        conversion.remarks().for_each(|remark| eprintln!("spiral: {remark}"));
        Ok(())
    }
}
