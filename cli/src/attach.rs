//! `spiral attach`.

use std::path::PathBuf;

use anyhow::{Result, anyhow, bail};
use spiral_config::{Driver, HostArgs, Period, RemoteExport, Size, Volume};
use spiral_volume::{FileSystem, Format, Task};

#[derive(clap::Args)]
#[command(override_usage = "spiral attach [OPTIONS] [HOST[:PORT]/NAME]... <MOUNT_POINT>")]
pub struct Args {
    /// The members in order, then the mount point. Several members make a striped volume; with none,
    /// the configuration's [[volume]] for that mount point is used
    #[arg(value_name = "EXPORTS AND MOUNT_POINT", required = true)]
    words: Vec<String>,
    /// Make a new file system first. Refused if an export holds any data
    #[arg(long, value_name = "FILE_SYSTEM")]
    format: Option<FileSystem>,
    /// Let --format destroy existing data
    #[arg(long, requires = "format")]
    overwrite: bool,
    /// Print the block device and keep it unmounted, for fsck. With --format, exit after formatting
    #[arg(long)]
    no_mount: bool,
    /// With --no-mount, take each damaged block that is read as it is, so that fsck can mend it
    #[arg(long, requires = "no_mount", conflicts_with_all = ["format", "read_only"])]
    accept: bool,
    /// Only find out whether the members hold a file system that could be mounted
    #[arg(long, conflicts_with_all = ["format", "no_mount"])]
    check: bool,
    /// The stripe size of a new volume [default: 1MiB]
    #[arg(long, value_name = "SIZE")]
    stripe: Option<Size>,
    /// How many of a new volume's members in a row hold the same bytes [default: 1]
    #[arg(long, value_name = "N", requires = "format", value_parser = clap::value_parser!(u8).range(1..=i64::from(Volume::MAX_COPIES)))]
    copies: Option<u8>,
    /// Start without the copies that are missing. Writes that only they have are lost
    #[arg(long, conflicts_with = "format")]
    degraded: bool,
    /// Mount read-only. Any number of servers can, while none writes
    #[arg(long)]
    read_only: bool,
    /// Further mount options, with commas between
    #[arg(short, long)]
    options: Option<String>,
    /// How to make the block device [default: auto]
    #[arg(long)]
    driver: Option<Driver>,
    /// How long I/O waits for a node before the volume fails [default: 120s]
    #[arg(long, value_name = "TIME")]
    node_timeout: Option<Period>,
    #[command(flatten)]
    host: HostArgs,
}

impl Args {
    pub fn run(mut self) -> Result<()> {
        let config = self.host.load()?;
        let last = self.words.pop().unwrap_or_default();
        let mount: PathBuf = std::path::absolute(&last)?;
        let members = self
            .words
            .iter()
            .map(|word| word.parse())
            .collect::<Result<Vec<_>, String>>()
            .map_err(|why| anyhow!(why))?;
        if is_surely_an_export(&last, &members, self.format.is_some()) {
            bail!(
                "the mount point is missing after {last}; if that is a directory, write ./{last}"
            );
        }
        let mut volume = match config.volumes.iter().find(|volume| volume.mount == mount) {
            Some(configured) if members.is_empty() => configured.clone(),
            Some(configured) => Volume { members, ..configured.clone() },
            None if members.is_empty() => {
                bail!(
                    "no [[volume]] is mounted at {}; give an export and a mount point: spiral attach HOST/NAME DIR",
                    mount.display()
                )
            }
            None => Volume::new(mount, members),
        };
        volume.stripe = self.stripe.or(volume.stripe);
        volume.copies = self.copies.unwrap_or(volume.copies);
        volume.read_only |= self.read_only;
        volume.options = self.options.unwrap_or(volume.options);
        volume.driver = self.driver.unwrap_or(volume.driver);
        volume.node_timeout = self.node_timeout.unwrap_or(volume.node_timeout);
        let format =
            self.format.map(|file_system| Format { file_system, overwrite: self.overwrite });
        let task = if self.check {
            Task::Check
        } else if self.accept {
            Task::Salvage
        } else if self.no_mount {
            format.map_or(Task::Device, Task::Format)
        } else {
            Task::Mount(format)
        };
        Ok(spiral_volume::run(&config, &volume, task, self.degraded)?)
    }
}

/// A relative path can have the form of an export. Before a format, any doubt is too much.
fn is_surely_an_export(word: &str, members: &[RemoteExport], will_format: bool) -> bool {
    let Ok(RemoteExport { node, .. }) = word.parse() else { return false };
    let is_node = node.host.parse::<std::net::IpAddr>().is_ok()
        || members.iter().any(|member| member.node.host == node.host);
    !word.starts_with('.') && (is_node || will_format && !members.is_empty())
}
