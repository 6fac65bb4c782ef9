//! `spiral nfs`.

use std::ffi::OsString;
use std::io::{BufWriter, Write, stdout};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, bail, ensure};
use spiral_nfs_client::{Client, Entry, Kind, Options, Url};

use crate::transfer::{self, Local, Source, interruptible, printable, with_client};

const DIRECTORY_MODE: u32 = 0o755;
/// A directory that is uploaded must let its files in.
const OWNER_RIGHTS: u32 = 0o700;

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
    /// Download files. Each appears whole or not at all
    #[command(override_usage = "spiral nfs get [OPTIONS] <URL>... [TO]")]
    Get {
        /// Each nfs://HOST[:PORT]/PATH, and then a file or a directory to put them in [default: .]
        #[arg(value_name = "URLS AND TO", required = true)]
        words: Vec<OsString>,
        /// Download directories too, with all that is in them
        #[arg(short, long)]
        recursive: bool,
        #[command(flatten)]
        transfer: transfer::Args,
    },
    /// Upload files. Each appears whole or not at all
    Put {
        /// Each a file, or - for standard input
        #[arg(value_name = "FILE", required = true)]
        files: Vec<PathBuf>,
        /// nfs://HOST[:PORT]/PATH of a file, or of a directory to put them in
        url: Url,
        /// Upload directories too, with all that is in them
        #[arg(short, long)]
        recursive: bool,
        #[command(flatten)]
        transfer: transfer::Args,
    },
    /// Make directories
    Mkdir {
        /// nfs://HOST[:PORT]/PATH
        #[arg(value_name = "URL", required = true)]
        urls: Vec<Url>,
        /// Make those above it too, and take one that exists
        #[arg(short, long)]
        parents: bool,
    },
    /// Remove files, or empty directories
    Rm {
        /// nfs://HOST[:PORT]/PATH
        #[arg(value_name = "URL", required = true)]
        urls: Vec<Url>,
        /// Remove all that is in a directory too
        #[arg(short, long)]
        recursive: bool,
    },
}

impl Command {
    pub async fn run(self) -> Result<()> {
        let usual = Options::default();
        match self {
            Self::Ls { url, long } => {
                each(&[url], &usual, async |client, path| list(client, path, long).await).await
            }
            Self::Cat { url, transfer } => {
                each(&[url], &transfer.options(), async |client, path| {
                    get(client, path, "-".as_ref(), &transfer).await
                })
                .await
            }
            Self::Get { words, recursive, transfer } => {
                let (urls, to) = split_destination(words)?;
                each(&urls, &transfer.options(), async |client, path| {
                    let to = if to.is_dir() {
                        to.join(path.file_name().unwrap_or_default())
                    } else {
                        to.clone()
                    };
                    if client.stat(path).await?.kind != Kind::Directory {
                        return get(client, path, &to, &transfer).await;
                    }
                    ensure!(recursive, "it is a directory; add -r to download all that is in it");
                    get_tree(client, path, &to, &transfer).await
                })
                .await
            }
            Self::Put { files, url, recursive, transfer } => {
                if let Some(directory) =
                    files.iter().find(|file| !recursive && *file != "-" && file.is_dir())
                {
                    bail!(
                        "cannot read {directory:?}: it is a directory; add -r to upload all that is in it"
                    );
                }
                each(&[url], &transfer.options(), async |client, path| {
                    put_all(client, &files, path, &transfer).await
                })
                .await
            }
            Self::Mkdir { urls, parents: false } => {
                each(&urls, &usual, async |client, path| {
                    Ok(client.create_directory(path, DIRECTORY_MODE).await?)
                })
                .await
            }
            Self::Mkdir { urls, parents: true } => each(&urls, &usual, make_with_parents).await,
            Self::Rm { urls, recursive } => {
                each(&urls, &usual, async |client, path| remove(client, path, recursive).await)
                    .await
            }
        }
    }
}

/// It stops at the first failure.
async fn each(
    urls: &[Url],
    options: &Options,
    work: impl AsyncFn(&Client, &Path) -> Result<()>,
) -> Result<()> {
    for url in urls {
        let path = url.path();
        with_client(url, options.clone(), async |client| {
            work(client, path).await.with_context(|| format!("{path:?}"))
        })
        .await?;
    }
    Ok(())
}

fn split_destination(mut words: Vec<OsString>) -> Result<(Vec<Url>, PathBuf)> {
    let has_destination = words.len() > 1;
    let to =
        words.pop_if(|last| has_destination && !last.as_encoded_bytes().starts_with(b"nfs://"));
    let to = to.map_or(".".into(), PathBuf::from);
    let urls =
        words.iter().map(|word| word.to_string_lossy().parse()).collect::<Result<Vec<Url>, _>>()?;
    ensure!(
        urls.len() == 1 || to.is_dir(),
        "{to:?} is not a directory, so it cannot take several files"
    );
    Ok((urls, to))
}

/// All that lies below a directory, each after its own directory, with its path from there.
async fn walk(client: &Client, root: &Path) -> Result<Vec<(PathBuf, Kind)>> {
    let mut found = Vec::new();
    let mut unlisted = vec![PathBuf::new()];
    while let Some(directory) = unlisted.pop() {
        let mut entries = Vec::new();
        let keep = |entry| {
            entries.push(entry);
            Ok(())
        };
        client
            .list(&root.join(&directory), keep)
            .await
            .with_context(|| format!("{directory:?}"))?;
        for Entry { name, kind, .. } in entries {
            let path = transfer::inside(&directory, name.as_ref())?;
            unlisted.extend((kind == Kind::Directory).then(|| path.clone()));
            found.push((path, kind));
        }
    }
    Ok(found)
}

async fn get_tree(
    client: &Client,
    root: &Path,
    to: &Path,
    transfer: &transfer::Args,
) -> Result<()> {
    let make =
        |dir: &Path| std::fs::create_dir_all(dir).with_context(|| format!("cannot make {dir:?}"));
    make(to)?;
    for (path, kind) in walk(client, root).await? {
        match kind {
            Kind::Directory => make(&to.join(&path))?,
            Kind::File => get(client, &root.join(&path), &to.join(&path), transfer)
                .await
                .with_context(|| format!("{path:?}"))?,
            _ => transfer::note_skipped(&root.join(&path)),
        }
    }
    Ok(())
}

async fn put_all(
    client: &Client,
    files: &[PathBuf],
    to: &Path,
    transfer: &transfer::Args,
) -> Result<()> {
    if let [file] = files
        && (file == "-" || !file.is_dir())
    {
        return put(client, file, to, transfer).await;
    }
    ensure!(
        client.stat(to).await?.kind == Kind::Directory,
        "it is not a directory, so it cannot take several files"
    );
    ensure!(
        files.iter().all(|file| file != "-"),
        "standard input has no name, so it must be uploaded alone"
    );
    for file in files {
        for Local { path, name, is_directory } in transfer::walk(file)? {
            let uploaded = match is_directory {
                true => {
                    make_unless_there(
                        client,
                        &to.join(&name),
                        path.metadata()?.mode() & 0o777 | OWNER_RIGHTS,
                    )
                    .await
                }
                false => put(client, &path, &to.join(&name), transfer).await,
            };
            uploaded.with_context(|| format!("{name:?}"))?;
        }
    }
    Ok(())
}

async fn make_with_parents(client: &Client, path: &Path) -> Result<()> {
    let above: Vec<_> = path.ancestors().collect();
    for directory in above.into_iter().rev() {
        make_unless_there(client, directory, DIRECTORY_MODE).await?;
    }
    Ok(())
}

async fn make_unless_there(client: &Client, path: &Path, mode: u32) -> Result<()> {
    let is_there =
        async || client.stat(path).await.is_ok_and(|entry| entry.kind == Kind::Directory);
    if is_there().await {
        return Ok(());
    }
    match client.create_directory(path, mode).await {
        // Another client may have been quicker.
        Err(error) if !is_there().await => Err(error.into()),
        _ => Ok(()),
    }
}

async fn remove(client: &Client, path: &Path, recursive: bool) -> Result<()> {
    ensure!(path.file_name().is_some(), "name a file or a directory to remove");
    if recursive && client.stat(path).await?.kind == Kind::Directory {
        for (inner, _) in walk(client, path).await?.into_iter().rev() {
            client.remove(&path.join(&inner)).await.with_context(|| format!("{inner:?}"))?;
        }
    }
    Ok(client.remove(path).await?)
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
