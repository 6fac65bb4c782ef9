//! `spiral journal`.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{Write, stdout};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use spiral_config::JournalMode;
use spiral_daemon::eprintln;

use crate::transfer::printable;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print each file's or directory's mode
    Get {
        #[arg(value_name = "PATH", required = true)]
        paths: Vec<PathBuf>,
    },
    /// Set it; a directory hands it down to new files. That needs CAP_SYS_RESOURCE
    Set {
        mode: JournalMode,
        #[arg(value_name = "PATH", required = true)]
        paths: Vec<PathBuf>,
    },
}

impl Command {
    pub fn run(self) -> Result<()> {
        let (paths, wanted) = match self {
            Self::Get { paths } => (paths, None),
            Self::Set { mode, paths } => (paths, Some(mode)),
        };
        let mut said = BTreeSet::new();
        let mut failed = 0;
        for path in &paths {
            let name = printable(&path.to_string_lossy());
            let result = apply(path, wanted);
            let complaint = match &result {
                Ok((_, obstacle)) => obstacle.map(str::to_owned),
                Err(error) => Some(error.to_string()),
            };
            // A missing capability or a mount's option is the same for all.
            let is_general = result.is_ok()
                || complaint.as_ref().is_some_and(|complaint| complaint.contains("CAP_"));
            if let Some(complaint) =
                complaint.filter(|complaint| said.insert(complaint.clone()) || !is_general)
            {
                eprintln!("spiral: {name}: {complaint}");
            }
            match (result, wanted) {
                (Ok((mode, _)), None) => {
                    writeln!(stdout(), "{}\t{name}", format!("{mode:?}").to_lowercase())?
                }
                (result, _) => failed += usize::from(result.is_err()),
            }
        }
        ensure!(failed == 0, "{failed} of {} were skipped", paths.len());
        Ok(())
    }
}

/// Returns its mode, and what makes that idle.
fn apply(path: &Path, wanted: Option<JournalMode>) -> Result<(JournalMode, Option<&'static str>)> {
    // Opening a named pipe would wait.
    ensure!(
        path.metadata().map(|metadata| metadata.is_file() || metadata.is_dir())?,
        "neither a regular file nor a directory"
    );
    let file = File::open(path)?;
    wanted.map(|mode| mode.set(&file)).transpose()?;
    let mode = JournalMode::of(&file)?;
    Ok((mode, mode.obstacle(&file)))
}
