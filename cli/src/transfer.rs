//! What the client's commands share: their flags, the local end of a transfer, and its progress.

use std::fs::{File, Permissions};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Mutex;

use anyhow::{Context, Result, anyhow, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use spiral_config::Period;
use spiral_daemon::{StopSignals, eprintln};
use spiral_nfs_client::{Client, Error, Options, Url};
use spiral_nfs_proto::names::status;
use spiral_sys::lock;
use tokio::task::JoinHandle;

#[derive(clap::Args)]
pub struct Args {
    /// Use asynchronous reads and writes, if the server has them
    #[arg(long = "async")]
    asynchronous: bool,
    /// How many requests to keep in flight [default: 16]
    #[arg(long, alias = "queue-depth", value_name = "COUNT", value_parser = clap::value_parser!(u8).range(1..=64))]
    depth: Option<u8>,
    /// When to send an asynchronous request again [default: 5s]
    #[arg(long, value_name = "TIME")]
    timeout: Option<Period>,
    /// Show no progress. It is shown only on a terminal
    #[arg(short, long)]
    quiet: bool,
}

/// What an upload reads.
pub struct Source {
    pub input: tokio::fs::File,
    pub size: Option<u64>,
    pub mode: u32,
}

#[derive(Clone)]
pub struct Local {
    pub path: PathBuf,
    pub name: PathBuf,
    pub is_directory: bool,
}

impl Args {
    pub fn options(&self) -> Options {
        let options = Options::default().asynchronous(self.asynchronous);
        let options =
            self.depth.into_iter().fold(options, |options, depth| options.depth(depth.into()));
        self.timeout.into_iter().fold(options, |options, Period(timeout)| options.timeout(timeout))
    }

    pub fn progress(&self, size: Option<u64>) -> Result<impl Fn(u64) + use<>> {
        let (bar, template) = match size {
            _ if self.quiet => (ProgressBar::hidden(), ""),
            Some(size) => (
                ProgressBar::new(size),
                "{wide_bar} {bytes}/{total_bytes}, {bytes_per_sec}, {eta} left",
            ),
            None => (ProgressBar::no_length(), "{bytes}, {bytes_per_sec}"),
        };
        let bar = bar.with_style(ProgressStyle::with_template(template)?);
        Ok(move |done| bar.set_position(done))
    }

    /// `-` is standard output. A regular file appears whole or not at all.
    pub async fn save(&self, file: &spiral_nfs_client::File, to: &Path) -> Result<()> {
        let download = async |out: File, shows_progress: bool| {
            let progress = self.progress(Some(file.size()))?;
            let out = tokio::fs::File::from_std(out);
            let downloaded = interruptible(file.download(out, |done| {
                if shows_progress {
                    progress(done)
                }
            }))
            .await?;
            downloaded.map(drop).map_err(local_error)
        };
        if to == "-" {
            return download(
                io::stdout().as_fd().try_clone_to_owned()?.into(),
                !io::IsTerminal::is_terminal(&io::stdout()),
            )
            .await;
        }
        let failed = || format!("cannot write {to:?}");
        let existing = to.metadata().ok();
        if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
            return download(File::create(to).with_context(failed)?, true).await;
        }
        let to = to.canonicalize().or_else(|_| std::path::absolute(to))?;
        let mut draft = tempfile::Builder::new();
        let draft = draft
            .prefix(".spiral-")
            .permissions(Permissions::from_mode(0o666))
            .tempfile_in(to.with_file_name(""))
            .with_context(failed)?;
        existing
            .map(|existing| draft.as_file().set_permissions(existing.permissions()))
            .transpose()?;
        download(draft.as_file().try_clone()?, true).await?;
        draft.as_file().sync_all().with_context(failed)?;
        draft.persist(&to).map(drop).with_context(failed)
    }
}

impl Source {
    /// `-` is standard input.
    pub fn open(path: &Path) -> Result<Self> {
        let file = if path == "-" {
            io::stdin().as_fd().try_clone_to_owned().map(File::from)
        } else {
            File::open(path)
        };
        let file = file.with_context(|| format!("cannot read {path:?}"))?;
        let metadata = file.metadata()?;
        ensure!(!metadata.is_dir(), "cannot read {path:?}: it is a directory");
        let mode = if metadata.is_file() { metadata.permissions().mode() & 0o777 } else { 0o644 };
        Ok(Self { input: file.into(), size: metadata.is_file().then_some(metadata.len()), mode })
    }
}

/// Runs `work` with a client of the URL's server, and takes leave of that afterwards.
pub async fn with_client(
    url: &Url,
    options: Options,
    work: impl AsyncFnOnce(&Client) -> Result<()>,
) -> Result<()> {
    let client = Client::connect(url, options).await.map_err(|error| with_remedy(error.into()))?;
    let result = work(&client).await;
    client.close().await;
    result.map_err(with_remedy)
}

/// NFS has no words for which of an export's settings has refused a request, so this names the likely one.
fn with_remedy(error: anyhow::Error) -> anyhow::Error {
    let refusal = error.chain().find_map(|cause| cause.downcast_ref::<Error>()?.status());
    let remedy = match (refusal.map(|refusal| refusal.0), rustix::process::geteuid().is_root()) {
        (Some(status::ROFS), _) => {
            "On a Spiral server, this client's rule needs writable = true (--writable)."
        }
        (Some(status::PERM), false) => {
            "A Spiral server takes only root's ports, unless this client's rule has privileged_port = false (--any-port)."
        }
        (Some(status::ACCESS | status::PERM), true) => {
            "On a Spiral server root acts as nobody, unless this client's rule has squash = \"none\" (--squash none). Or no rule names this client."
        }
        (Some(status::ACCESS), false) => {
            "The owner and mode on the server apply to your user id, or to nobody if the rule has squash = \"all\". Or no rule names this client."
        }
        _ => return error,
    };
    anyhow!("{error:#}\n{remedy}")
}

/// The files and directories in and below `root`, each after its directory, with their paths from where `root` lies.
pub fn walk(root: &Path) -> Result<Vec<Local>> {
    let is_directory = root != "-" && root.is_dir();
    // A name such as `.` stands for what is in the directory.
    let name = root.file_name().unwrap_or_default().into();
    let mut found = vec![Local { path: root.into(), name, is_directory }];
    let mut next = 0;
    while let Some(parent) = found.get(next).cloned() {
        next += 1;
        if !parent.is_directory {
            continue;
        }
        let entries = parent.path.read_dir().and_then(Iterator::collect::<io::Result<Vec<_>>>);
        let mut entries = entries.with_context(|| format!("cannot read {:?}", parent.path))?;
        entries.sort_by_key(std::fs::DirEntry::file_name);
        for entry in entries {
            let kind = entry.file_type()?;
            if kind.is_file() || kind.is_dir() {
                found.push(Local {
                    path: entry.path(),
                    name: parent.name.join(entry.file_name()),
                    is_directory: kind.is_dir(),
                });
            } else {
                note_skipped(&entry.path());
            }
        }
    }
    Ok(found)
}

pub fn note_skipped(path: &Path) {
    eprintln!("spiral: {path:?} is left out, since it is neither a regular file nor a directory");
}

/// Where a name that the server has given belongs in a directory. It cannot lead out of that.
pub fn inside(directory: &Path, name: &Path) -> Result<PathBuf> {
    let is_plain = name.components().all(|part| matches!(part, Component::Normal(_)));
    ensure!(is_plain && name != "", "the name {name:?} would lead out of {directory:?}");
    Ok(directory.join(name))
}

/// Fails on Ctrl-C, so that the caller can clean up.
pub async fn interruptible<T>(work: impl Future<Output = T>) -> Result<T> {
    static BETWEEN_TRANSFERS: Mutex<Option<JoinHandle<()>>> = Mutex::new(None);
    let mut stop = StopSignals::new()?;
    lock(&BETWEEN_TRANSFERS).take().inspect(JoinHandle::abort);
    let result = tokio::select! {
        result = work => Ok(result),
        () = stop.next() => Err(anyhow!("interrupted")),
    };
    // The signals no longer end the process by themselves.
    *lock(&BETWEEN_TRANSFERS) = Some(tokio::spawn(async move {
        stop.next().await;
        std::process::exit(1);
    }));
    result
}

/// Unwraps a failure of this side, so that a closed pipe ends the command quietly.
pub fn local_error(error: Error) -> anyhow::Error {
    match error {
        Error::Io(error) => anyhow::Error::from(error).context("cannot write the output"),
        error => error.into(),
    }
}

/// A name must not steer the terminal, or pass for two.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_control() { c.escape_default().to_string() } else { c.into() })
        .collect()
}
