//! `spiral serve`.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::Result;
use spiral_config::{Export, HostArgs, Period};

#[derive(clap::Args)]
pub struct Args {
    /// A directory to serve at /, or at /PATH. These replace the configuration's exports
    #[arg(value_name = "[/PATH=]DIR", value_parser = export)]
    exports: Vec<Export>,
    /// Where to listen; may be repeated [default: [::]:8080]
    #[arg(long, value_name = "ADDRESS:PORT")]
    listen: Vec<SocketAddr>,
    /// List directories that have no index file
    #[arg(long)]
    listing: bool,
    /// Append a line for each request to this file; - is standard output
    #[arg(long, value_name = "FILE")]
    access_log: Option<PathBuf>,
    /// Never ask the redirector
    #[arg(long)]
    no_third_party: bool,
    /// Further connections are refused [default: 16384]
    #[arg(long, value_name = "COUNT")]
    max_connections: Option<NonZeroUsize>,
    /// How long to wait for a request [default: 30s]
    #[arg(long, value_name = "TIME")]
    idle_timeout: Option<Period>,
    /// How long to wait for a client that reads nothing [default: 60s]
    #[arg(long, value_name = "TIME")]
    send_timeout: Option<Period>,
    #[command(flatten)]
    host: HostArgs,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let mut config = self.host.load()?;
        if !self.exports.is_empty() {
            config.exports = self.exports;
        }
        config.exports.iter_mut().for_each(|export| export.listing |= self.listing);
        let http = &mut config.http;
        if !self.listen.is_empty() {
            http.listen = self.listen;
        }
        http.access_log = self.access_log.or(http.access_log.take());
        http.third_party &= !self.no_third_party;
        http.max_connections = self.max_connections.unwrap_or(http.max_connections);
        http.idle_timeout = self.idle_timeout.unwrap_or(http.idle_timeout);
        http.send_timeout = self.send_timeout.unwrap_or(http.send_timeout);
        Ok(spiral_http::run(&config)?)
    }
}

fn export(text: &str) -> Result<Export, String> {
    // A directory's own name may hold an equals sign.
    let (path, dir) = text
        .split_once('=')
        .filter(|_| !std::path::Path::new(text).is_dir())
        .unwrap_or(("/", text));
    Ok(Export::new(path.parse()?, dir.into()))
}
