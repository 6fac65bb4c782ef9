//! The flags of a running agent.

#![expect(rustdoc::broken_intra_doc_links, reason = "the comments are help texts, with brackets")]

use std::net::SocketAddr;
use std::path::PathBuf;

use spiral_config::{Config, Disk, HostArgs, Network, Size};

use crate::error::Error;
use crate::reconcile::Source;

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
    /// Borrow connections for long downloads, which needs CAP_NET_ADMIN
    #[arg(long)]
    borrow: bool,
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
        for disk in &mut agent.disks {
            disk.read_only |= self.read_only;
        }
        agent.listen = self.listen.unwrap_or(agent.listen);
        agent.saved_versions = self.saved_versions.unwrap_or(agent.saved_versions);
        agent.borrow |= self.borrow;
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
