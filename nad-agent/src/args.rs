//! The agent's flags, shared by both binaries.

#![expect(rustdoc::broken_intra_doc_links, reason = "the comments are help texts, with brackets")]

use std::net::SocketAddr;
use std::path::PathBuf;

use spiral_config::{Config, Disk, HostArgs, Network, Size};
use spiral_host::preflight;
use spiral_host::rights::Rights;

use crate::disks::Source;
use crate::{Error, join};

const EXAMPLES: &str = "Examples:
  nad-agent join TOKEN --disk /dev/sdb
  nad-agent --disk disk0=/srv/disk0.img";

// With no subcommand, it runs the agent. A doc comment here would replace the help text of whatever includes this.
#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true, after_help = EXAMPLES)]
pub struct Invocation {
    #[command(subcommand)]
    task: Option<Task>,
    #[command(flatten)]
    args: Args,
}

#[derive(clap::Subcommand)]
enum Task {
    /// Get credentials from a file server, add disks to the configuration, and start the agent
    Join(join::Args),
    /// Check that the agent would start with the configuration
    Check {
        /// Check only what a running agent reads again on SIGHUP
        #[arg(long)]
        reload: bool,
        #[command(flatten)]
        host: HostArgs,
    },
}

impl Invocation {
    pub fn run(self) -> Result<(), Error> {
        match self.task {
            None => crate::run(&self.args),
            Some(Task::Join(args)) => args.run(),
            Some(Task::Check { reload, host }) => {
                let config = host.load()?;
                let mut faults = crate::check(&config, Rights::find(&host, &config));
                if !reload {
                    faults.extend(preflight::ports(&[config.agent.listen]));
                }
                if faults.is_empty() { Ok(()) } else { Err(Error::Faults(faults)) }
            }
        }
    }
}

#[derive(Clone, Debug, clap::Args)]
pub struct Args {
    /// Export an image file or a block device; may be repeated
    #[arg(long = "disk", value_name = "NAME=PATH", value_parser = disk)]
    disks: Vec<Disk>,
    /// Give that disk a commit log, which is a file or a device; may be repeated
    #[arg(long = "commit-log", value_name = "NAME=PATH", value_parser = disk)]
    commit_logs: Vec<Disk>,
    /// Export every disk read-only
    #[arg(long)]
    read_only: bool,
    /// Where to listen [default: [::]:10809]
    #[arg(long, value_name = "ADDRESS:PORT")]
    listen: Option<SocketAddr>,
    /// Allow NBD without TLS from this address or network; may be repeated
    #[arg(long, value_name = "NETWORK")]
    plain_nbd_from: Vec<Network>,
    /// Where to remember each disk's last writer [default: /var/lib/spiral]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// Memory for each disk's saved block versions [default: 256MiB]
    #[arg(long, value_name = "SIZE")]
    saved_versions: Option<Size>,
    /// Cut segments and sum them in software
    #[arg(long)]
    no_offload: bool,
    #[command(flatten)]
    host: HostArgs,
}

impl Args {
    /// The host's configuration, with these flags over it.
    pub fn into_config(self) -> Result<Config, Error> {
        let mut config = self.host.load()?;
        let agent = &mut config.agent;
        if !self.disks.is_empty() {
            agent.disks = self.disks;
        }
        for Disk { name, path, .. } in self.commit_logs {
            let disk = agent.disks.iter_mut().find(|disk| disk.name == name);
            disk.ok_or_else(|| Error::NoSuchDisk(name.as_str().into()))?.commit_log =
                Some(std::path::absolute(path)?);
        }
        if !self.plain_nbd_from.is_empty() {
            agent.plain_nbd_from = self.plain_nbd_from;
        }
        if let Some(dir) = self.state_dir {
            agent.state_dir = dir;
        }
        agent.disks.iter_mut().for_each(|disk| disk.read_only |= self.read_only);
        agent.listen = self.listen.unwrap_or(agent.listen);
        agent.saved_versions = self.saved_versions.unwrap_or(agent.saved_versions);
        agent.offload &= !self.no_offload;
        Ok(config)
    }

    pub(crate) fn source_of_disks(&self) -> Source {
        if self.disks.is_empty() { Source::File } else { Source::Flags }
    }
}

fn disk(text: &str) -> Result<Disk, String> {
    let (name, path) = text.split_once('=').ok_or("write NAME=PATH")?;
    Ok(Disk::new(name.parse()?, path.into()))
}
