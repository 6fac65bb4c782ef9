//! `spiral tp`.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use spiral_daemon::{eprintln, println};
use spiral_tp::Policy;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Action {
    /// Send third-party at any size
    On,
    /// Always send the ordinary way
    Off,
    /// Go by the size threshold
    Auto,
    /// Print each file's setting
    Show,
}

#[derive(clap::Args)]
pub struct Args {
    action: Action,
    /// Regular files
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let failures =
            self.paths.iter().filter_map(|path| Some((path, apply(self.action, path).err()?)));
        let failed = failures
            .inspect(|(path, error)| eprintln!("spiral: {}: {error}", path.display()))
            .count();
        ensure!(failed == 0, "{failed} of {} files were skipped", self.paths.len());
        Ok(())
    }
}

fn apply(action: Action, path: &Path) -> Result<()> {
    ensure!(
        path.metadata()?.is_file(),
        "not a regular file; for a tree, use find DIR -type f -exec spiral tp ... {{}} +"
    );
    let file = File::open(path)?;
    match action {
        Action::On => Policy::On.set(&file)?,
        Action::Off => Policy::Off.set(&file)?,
        Action::Auto => Policy::Auto.set(&file)?,
        Action::Show => {
            println!("{}\t{}", format!("{:?}", Policy::of(&file)).to_lowercase(), path.display())
        }
    }
    Ok(())
}
