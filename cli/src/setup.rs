//! `spiral init`, `spiral node`, `spiral check` and `spiral volume add`.

use std::env::current_exe;
use std::path::PathBuf;

use anyhow::Result;
use spiral_config::{Clients, HostArgs, Network, Period, RemoteExport, Size, UrlPath, Volume};
use spiral_daemon::{eprintln, println};
use spiral_host::rights::Rights;
use spiral_run_dir::service::Service;
use spiral_setup::{Invitation, Members, NewVolume, Scope};
use spiral_volume::{FileSystem, Format};

#[derive(clap::Args)]
#[command(next_help_heading = "The token")]
pub struct TokenArgs {
    /// A name or address by which the node reaches this server; may be repeated [default: its own addresses]
    #[arg(long = "address", value_name = "HOST")]
    hosts: Vec<String>,
    /// The name by which this server is to reach the node [default: the address that it joins from]
    #[arg(long, value_name = "HOST")]
    name: Option<String>,
    /// How long the token holds
    #[arg(long, value_name = "TIME", default_value = "1h")]
    expires: Period,
}

#[derive(clap::Args)]
pub struct InviteArgs {
    #[command(flatten)]
    token: TokenArgs,
    #[command(flatten)]
    host: HostArgs,
}

#[derive(clap::Subcommand)]
pub enum NodeCommand {
    /// Print the line with which one more node can join
    Invite(InviteArgs),
    /// List the disks of the nodes that have joined, and their volumes
    List(HostArgs),
    /// Stop trusting a node at once, as after a theft. The others keep their credentials
    Revoke {
        /// Its address as it is listed, or the folder that `spiral keygen` has made for it
        node: String,
        #[command(flatten)]
        host: HostArgs,
    },
}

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

#[derive(clap::Args)]
pub struct AddArgs {
    /// Where to mount it [default: the first free one of /srv/vol0, /srv/vol1 and so on]
    mount: Option<PathBuf>,
    /// Its disks, as HOST[:PORT]/NAME. Several are striped [default: the disk that is in no volume]
    #[arg(value_name = "MEMBER", conflicts_with_all = ["all", "invite"])]
    members: Vec<RemoteExport>,
    /// Take all disks that are in no volume
    #[arg(long, conflicts_with = "invite")]
    all: bool,
    /// Print a join line, wait for a new node to use it, and take its disks
    #[arg(long, conflicts_with = "copies")]
    invite: bool,
    /// Make a new file system. Refused if a disk holds any data
    #[arg(long, value_name = "FILE_SYSTEM", num_args = 0..=1, default_missing_value = "ext4")]
    format: Option<FileSystem>,
    /// Let --format destroy existing data
    #[arg(long, requires = "format")]
    overwrite: bool,
    /// Keep each block on this many nodes [default: 1]
    #[arg(long, value_name = "N", requires = "format", value_parser = clap::value_parser!(u8).range(1..=i64::from(Volume::MAX_COPIES)))]
    copies: Option<u8>,
    /// The stripe size [default: 1MiB]
    #[arg(long, value_name = "SIZE", requires = "format")]
    stripe: Option<Size>,
    /// Write 64 MiB of random bytes to the file `sample`, for a first download
    #[arg(long)]
    sample: bool,
    /// Its path in URLs [default: the mount point's last name]
    #[arg(long, help_heading = "The export")]
    path: Option<UrlPath>,
    /// Serve it over HTTP only to this address or network; may be repeated [default: to anyone]
    #[arg(long, value_name = "CLIENTS", help_heading = "The export")]
    allow: Vec<Network>,
    /// Serve it over NFS too, to this address, network or host; may be repeated
    #[arg(long, value_name = "CLIENTS", help_heading = "The export")]
    nfs: Vec<Clients>,
    /// Let those clients write
    #[arg(long, requires = "nfs", help_heading = "The export")]
    writable: bool,
    /// Do not serve it over HTTP
    #[arg(long, requires = "nfs", conflicts_with = "allow", help_heading = "The export")]
    no_http: bool,
    #[command(flatten)]
    token: TokenArgs,
    #[command(flatten)]
    host: HostArgs,
}

impl From<TokenArgs> for Invitation {
    fn from(TokenArgs { hosts, name, expires }: TokenArgs) -> Self {
        Self { hosts, name, expires }
    }
}

impl InviteArgs {
    pub fn init(self) -> Result<()> {
        spiral_setup::init(&self.host, &self.token.into())
    }
}

impl NodeCommand {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Invite(InviteArgs { token, host }) => {
                Invitation::from(token).issue(&host).map(drop)
            }
            Self::List(host) => spiral_setup::list_nodes(&host.load()?),
            Self::Revoke { node, host } => spiral_setup::revoke(&host.load()?, &node),
        }
    }
}

impl CheckArgs {
    pub fn run(self) -> Result<()> {
        let config = self.host.load()?;
        let rights = Rights::find(&self.host, &config);
        let scope = Scope { only: self.only, is_reload: self.reload, rights, ..Scope::default() };
        let daemons = spiral_setup::check(&config, scope)?;
        for warning in spiral_setup::warnings(&config, scope) {
            eprintln!("spiral: warning: {warning}");
        }
        println!("{} is good for: {}.", self.host.path().display(), daemons.join(", "));
        Ok(())
    }
}

impl AddArgs {
    pub fn run(self) -> Result<()> {
        // A first word like 10.0.0.11/disk0 is a disk, and never a directory to make.
        let mut given = self.members;
        let mut mount = self.mount;
        let as_disk =
            |word: &PathBuf| word.to_str().filter(|word| !word.starts_with('.'))?.parse().ok();
        if let Some(disk) = mount.as_ref().and_then(as_disk) {
            given.insert(0, disk);
            mount = None;
        }
        let members = match (self.invite, self.all) {
            _ if !given.is_empty() => Members::Given(given),
            (true, _) => Members::Invited(self.token.into()),
            (_, true) => Members::AllUnused,
            _ => Members::Unused,
        };
        let volume = NewVolume {
            mount,
            members,
            format: self
                .format
                .map(|file_system| Format { file_system, overwrite: self.overwrite }),
            copies: self.copies.unwrap_or(1),
            stripe: self.stripe,
            path: self.path,
            http: !self.no_http,
            http_clients: self.allow,
            nfs_clients: self.nfs,
            writable: self.writable,
            sample: self.sample,
        };
        crate::block_on(volume.add(&current_exe()?, &self.host))?
    }
}
