//! `spiral sign`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::Result;
use spiral_config::{HostArgs, Period};
use spiral_http_front::{Right, Signer};

#[derive(clap::Args)]
pub struct Args {
    /// The URL to sign, or just its path for a link that holds under any host name
    #[arg(value_name = "URL", required = true)]
    urls: Vec<String>,
    /// How long the link holds
    #[arg(long, value_name = "TIME", default_value = "1h")]
    expires: Period,
    /// Also open all that lies in the URL's directory and below, such as a playlist's segments
    #[arg(long)]
    prefix: bool,
    /// Make a link for PUT and DELETE, and not for reading
    #[arg(long)]
    write: bool,
    /// Sign with the first key in this file [default: that of the URL's export]
    #[arg(long, value_name = "FILE")]
    signing_keys: Option<PathBuf>,
    #[command(flatten)]
    host: HostArgs,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let expires = SystemTime::now() + self.expires.0;
        let right = if self.write { Right::Write } else { Right::Read };
        for url in &self.urls {
            let signer = match &self.signing_keys {
                Some(path) => Signer::read(path, right)?,
                None => Signer::for_url(&self.host.load()?, url, right)?,
            };
            writeln!(io::stdout(), "{}", signer.sign(url, self.prefix, expires)?)?;
        }
        Ok(())
    }
}
