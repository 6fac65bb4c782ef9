//! `spiral bucket`.

use std::path::PathBuf;

use anyhow::Result;
use spiral_config::{BucketName, HostArgs};
use spiral_setup::NewBucket;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Serve a directory over S3, with new keys
    Add {
        name: BucketName,
        /// It is made if need be
        dir: PathBuf,
        /// Make a key that may write, beside the one that reads
        #[arg(long)]
        writable: bool,
        /// Make it no bucket, but the directory for those that its key makes with CreateBucket
        #[arg(long)]
        parent: bool,
        #[command(flatten)]
        host: HostArgs,
    },
    /// Reload the server after an edit of s3.writers or uploads, and let its systemd unit write just there
    Apply(HostArgs),
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Add { name, dir, writable, parent, host } => {
                NewBucket { name, dir, writable, parent }.add(&host)
            }
            Self::Apply(host) => spiral_setup::apply_writes(&host),
        }
    }
}
