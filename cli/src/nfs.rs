//! `spiral nfs`.

use std::io::{BufWriter, Write, stdout};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result};
use spiral_nfs_client::{Client, Entry, Kind, Options, Url};

use crate::transfer::{self, Source, interruptible, printable, with_client};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List a directory
    Ls {
        /// nfs://HOST[:PORT]/PATH
        url: Url,
        /// Show each entry's kind, mode, size and time too
        #[arg(short, long)]
        long: bool,
    },
    /// Write a file to standard output
    Cat {
        /// nfs://HOST[:PORT]/PATH
        url: Url,
        #[command(flatten)]
        transfer: transfer::Args,
    },
    /// Download a file. It appears whole or not at all
    Get {
        /// nfs://HOST[:PORT]/PATH
        url: Url,
        /// A file, or a directory to put it in
        #[arg(default_value = ".")]
        to: PathBuf,
        #[command(flatten)]
        transfer: transfer::Args,
    },
    /// Upload a file. It appears whole or not at all
    Put {
        /// A file, or - for standard input
        file: PathBuf,
        /// nfs://HOST[:PORT]/PATH of a file, or of a directory to put it in
        url: Url,
        #[command(flatten)]
        transfer: transfer::Args,
    },
}

impl Command {
    pub async fn run(self) -> Result<()> {
        let (url, options) = match &self {
            Self::Ls { url, .. } => (url, Options::default()),
            Self::Cat { url, transfer }
            | Self::Get { url, transfer, .. }
            | Self::Put { url, transfer, .. } => (url, transfer.options()),
        };
        let path = url.path();
        with_client(url, options, async |client| {
            match &self {
                Self::Ls { long, .. } => list(client, path, *long).await,
                Self::Cat { transfer, .. } => get(client, path, "-".as_ref(), transfer).await,
                Self::Get { to, transfer, .. } if to.is_dir() => {
                    get(client, path, &to.join(path.file_name().unwrap_or_default()), transfer)
                        .await
                }
                Self::Get { to, transfer, .. } => get(client, path, to, transfer).await,
                Self::Put { file, transfer, .. } => put(client, file, path, transfer).await,
            }
            .with_context(|| format!("{path:?}"))
        })
        .await
    }
}

async fn list(client: &Client, path: &Path, long: bool) -> Result<()> {
    let mut entries = Vec::new();
    let mut out = BufWriter::new(stdout());
    let keep = |entry| {
        entries.push(entry);
        Ok(())
    };
    client.list(path, keep).await?;
    entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
    for Entry { name, kind, size, mode, modified, .. } in entries {
        if long {
            let kind = [(Kind::File, '-'), (Kind::Directory, 'd'), (Kind::Link, 'l')]
                .into_iter()
                .find(|(known, _)| *known == kind);
            // The years that an HTTP date can spell.
            let modified =
                modified.clamp(UNIX_EPOCH, UNIX_EPOCH + Duration::from_secs(253_402_300_799));
            write!(
                out,
                "{} {mode:04o} {size:>13} {} ",
                kind.map_or('?', |(_, letter)| letter),
                &httpdate::fmt_http_date(modified)[5..]
            )?;
        }
        writeln!(out, "{}", printable(&name.to_string_lossy()))?;
    }
    Ok(out.flush()?)
}

async fn get(client: &Client, path: &Path, to: &Path, transfer: &transfer::Args) -> Result<()> {
    let file = client.open(path).await?;
    let saved = transfer.save(&file, to).await;
    // The file may be gone by now, which does not matter.
    drop(tokio::time::timeout(Duration::from_secs(2), file.close()).await);
    saved
}

async fn put(client: &Client, from: &Path, path: &Path, transfer: &transfer::Args) -> Result<()> {
    let source = Source::open(from)?;
    let path = match client.stat(path).await {
        Ok(Entry { kind: Kind::Directory, .. }) => {
            path.join(from.file_name().filter(|_| from != "-").context("it is a directory")?)
        }
        Err(error) if path.as_os_str().as_encoded_bytes().ends_with(b"/") => {
            return Err(error.into());
        }
        _ => path.into(),
    };
    let draft = path.with_file_name(format!(".spiral-{:016x}", fastrand::u64(..)));
    let file = client.create(&draft, source.mode).await?;
    let progress = transfer.progress(source.size)?;
    let upload = async {
        interruptible(file.upload(source.input, progress)).await??;
        anyhow::Ok(client.rename(&draft, &path).await?)
    };
    let result = upload.await;
    let clean_up = async {
        drop(file.close().await);
        if result.is_err() {
            drop(client.remove(&draft).await);
        }
    };
    drop(tokio::time::timeout(Duration::from_secs(5), clean_up).await);
    result
}
