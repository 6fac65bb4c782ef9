//! `spiral check`.

use anyhow::Result;
use spiral_host::HostArgs;
use spiral_host::service::Service;
use spiral_setup::Scope;

#[derive(clap::Args)]
pub struct CheckArgs {
    /// Check only what `spiral serve --only` needs
    #[arg(long, value_name = "PROTOCOL")]
    only: Option<Service>,
    /// Leave the ports out, as the daemons do when they read the file again
    #[arg(long)]
    reload: bool,
    #[command(flatten)]
    host: HostArgs,
}

impl CheckArgs {
    pub fn run(self) -> Result<()> {
        let scope = Scope { only: self.only, is_reload: self.reload };
        let daemons = spiral_setup::check(&self.host.load()?, scope)?;
        println!("{} is good for: {}.", self.host.path().display(), daemons.join(", "));
        Ok(())
    }
}
