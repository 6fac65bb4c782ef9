//! `nad-agent borrow`: changes `agent.borrow`, and gives the agent's unit the rights that go with it.

use std::io;

use spiral_config::edit::Editor;
use spiral_config::{Config, HostArgs};
use spiral_daemon::println;
use spiral_host::manager::{self, AGENT_UNIT, Manager, Order};

use crate::error::Error;

pub const KEY: &[&str] = &["agent", "borrow"];
const DROP_IN: &str = "borrow.conf";
const DROP_IN_TEXT: &str = "# `nad-agent borrow` writes this file.
[Service]
AmbientCapabilities=CAP_NET_ADMIN
CapabilityBoundingSet=CAP_NET_ADMIN
LimitMEMLOCK=infinity
ExecStartPre=-+/usr/share/spiral-agent/raise-sysctl /usr/share/spiral-agent/sysctl-borrow.conf
";

#[derive(clap::Args)]
pub struct Args {
    /// With `on`, the agent's unit gets CAP_NET_ADMIN
    setting: Setting,
    #[command(flatten)]
    host: HostArgs,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Setting {
    On,
    Off,
}

impl Args {
    pub fn run(self) -> Result<(), Error> {
        let mut editor = Editor::open(&self.host)?;
        editor.set(KEY, self.setting == Setting::On)?;
        let config = editor.config()?;
        if config.agent.disks.is_empty() {
            return Err(Error::NoDisks);
        }
        editor.save()?;
        let manager = Manager::find(&self.host, &config, AGENT_UNIT);
        let news = match (&manager, self.setting) {
            (Manager::Systemd, setting) => {
                fit_unit(&config)?;
                manager.apply(&[(AGENT_UNIT, Order::Restart)])?;
                match setting {
                    Setting::On => {
                        "This node borrows connections. `spiral doctor` on the file server checks that."
                    }
                    Setting::Off => "This node borrows no connections.",
                }
            }
            (_, Setting::On) => "Restart the agent with CAP_NET_ADMIN, and it borrows connections.",
            (_, Setting::Off) => "Restart the agent, and it borrows no connections.",
        };
        println!("{news}");
        Ok(())
    }
}

/// Gives the unit what the setting needs, and no more, from its next start on.
pub fn fit_unit(config: &Config) -> io::Result<()> {
    manager::set_drop_in(AGENT_UNIT, DROP_IN, config.agent.borrow.then_some(DROP_IN_TEXT)).map(drop)
}
