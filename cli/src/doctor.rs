//! `spiral doctor` and `spiral explain`.

use std::io::{Write, stdout};
use std::net::{IpAddr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use spiral_config::HostArgs;
use spiral_ops::doctor::{DEFAULT_PORT, Finding, Level};

use crate::block_on;

#[derive(clap::Args)]
pub struct Args {
    /// On the server: prove that each node's packets reach this client, which runs --listen
    #[arg(long, value_name = "HOST")]
    client: Option<String>,
    /// On a client: wait for the server's probes, until Ctrl-C
    #[arg(long, conflicts_with = "client")]
    listen: bool,
    /// The listener's TCP and UDP port
    #[arg(long, default_value_t = DEFAULT_PORT)]
    port: u16,
    #[command(flatten)]
    host: HostArgs,
}

#[derive(clap::Args)]
pub struct ExplainArgs {
    /// A regular file
    file: PathBuf,
    #[command(flatten)]
    host: HostArgs,
}

impl Args {
    pub fn run(self) -> Result<()> {
        if self.listen {
            let listen =
                spiral_ops::doctor::listen((Ipv6Addr::UNSPECIFIED, self.port).into(), |line| {
                    drop(writeln!(stdout(), "{line}"))
                });
            return block_on(listen)?
                .with_context(|| format!("cannot listen on port {}", self.port));
        }
        let config = self.host.load()?;
        let mut failures = 0;
        let client = self
            .client
            .map(|host| {
                resolve(&host, self.port)
                    .with_context(|| format!("cannot find the client {host:?}"))
            })
            .transpose()?;
        block_on(spiral_ops::doctor::examine(&config, client, &mut |finding: Finding| {
            failures += usize::from(finding.level == Level::Failure);
            // The exit status still tells.
            drop(writeln!(stdout(), "{finding}"));
        }))?;
        ensure!(failures == 0, "{failures} of the checks failed");
        Ok(())
    }
}

impl ExplainArgs {
    pub fn run(self) -> Result<()> {
        let lines = block_on(spiral_ops::doctor::explain(&self.host.load()?, &self.file))?
            .with_context(|| format!("{:?}", self.file))?;
        Ok(writeln!(stdout(), "{}", lines.join("\n"))?)
    }
}

fn resolve(host: &str, port: u16) -> Result<SocketAddr> {
    match host.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(ip) => Ok((ip.to_canonical(), port).into()),
        Err(_) => (host, port).to_socket_addrs()?.next().context("it has no address"),
    }
}
