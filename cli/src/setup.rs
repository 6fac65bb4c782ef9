//! `spiral init`, `spiral node` and `spiral check`.

use anyhow::Result;
use spiral_host::service::Service;
use spiral_host::{HostArgs, Period};
use spiral_setup::{Invitation, Scope};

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
        let scope = Scope { only: self.only, is_reload: self.reload };
        let daemons = spiral_setup::check(&self.host.load()?, scope)?;
        println!("{} is good for: {}.", self.host.path().display(), daemons.join(", "));
        Ok(())
    }
}
