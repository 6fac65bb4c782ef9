//! The life of an attach: claim, assemble, make a device, mount, wait, and undo it all in reverse.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use nbd_proto::layout::{Layout, MIN_STRIPE_BYTES};
use nbd_proto::transmission::{Command, Request};
use rustix::thread::CapabilitySet;
use spiral_channel::Dialer;
use spiral_host::attached::Attached;
use spiral_host::condition::Reporter;
use spiral_host::daemon::{self, StopSignals};
use spiral_host::progress::BatchProgress;
use spiral_host::{Config, Driver};
use tokio::runtime::{Builder, Handle};
use tokio::sync::watch;
use tokio::task::block_in_place;
use tokio::time::sleep;
use tracing::{debug, info, warn};

use crate::member::{Member, Settings};
use crate::monitor::Monitor;
use crate::volume::Volume;
use crate::{Backing, Error, FileSystem, Format, assemble, fuse, kernel_nbd, mount};

/// Unflushed writes that are kept for replay, over all members.
const REPLAY_BYTES: usize = 32 << 20;
/// Write-back passes through this process, so when memory is short it must not need any more. This
/// covers the replay log, the requests in flight and the FUSE buffer.
const HEAP_RESERVE_BYTES: usize = 96 << 20;
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// What an attach is for.
#[derive(Clone, Copy, Debug)]
pub enum Task {
    /// If need be on a new file system.
    Mount(Option<Format>),
    /// End once the file system is made.
    Format(Format),
    /// Print the block device's path, and keep it unmounted.
    Device,
}

impl Task {
    fn format(self) -> Option<Format> {
        match self {
            Self::Mount(format) => format,
            Self::Format(format) => Some(format),
            Self::Device => None,
        }
    }
}

/// Keeps the volume attached until SIGINT or SIGTERM, or until someone unmounts it.
pub fn run(host: &Config, volume: &spiral_host::Volume, task: Task) -> Result<(), Error> {
    daemon::start();
    if !rustix::thread::capabilities(None)
        .is_ok_and(|sets| sets.effective.contains(CapabilitySet::SYS_ADMIN))
    {
        return Err(Error::NotPermitted);
    }
    if task.format().is_some() && volume.read_only {
        return Err(Error::FormatReadOnly);
    }
    Layout::striped(
        volume.members.len(),
        volume.stripe.map_or(MIN_STRIPE_BYTES, |stripe| stripe.0),
    )
    .map_err(Error::Layout)?;
    if let Some((_, twice)) = volume
        .members
        .iter()
        .enumerate()
        .find(|(index, member)| volume.members[..*index].contains(member))
    {
        return Err(Error::ListedTwice(twice.clone()));
    }
    let dialer = Dialer::new(&host.credentials)?;
    for protected in [
        spiral_sys::process::become_io_flusher(),
        spiral_sys::process::reserve_heap(HEAP_RESERVE_BYTES),
    ] {
        protected.unwrap_or_else(|error| {
            debug!("one guard against stalls in memory reclaim is missing: {error}")
        });
    }
    // The worker moves the data, while this thread takes the steps that block.
    Builder::new_multi_thread().worker_threads(1).enable_all().build()?.block_on(async {
        let volume = spiral_host::Volume {
            mount: prepare_mount_point(&volume.mount, &host.run_dir).await?,
            ..volume.clone()
        };
        let (failure, failed) = watch::channel(None);
        let log_limit_bytes = REPLAY_BYTES / volume.members.len();
        let settings = Settings {
            dialer,
            writable: !volume.read_only,
            node_timeout: volume.node_timeout.0,
            log_limit_bytes,
            failure,
            reporter: OnceLock::new(),
        };
        let mut attach = Attach {
            run_dir: &host.run_dir,
            config: &volume,
            members: Vec::new(),
            stop: StopSignals::new()?,
            failed,
        };
        let result = attach.run(Arc::new(settings), task).await;
        for member in &attach.members {
            member.detach().await;
        }
        result
    })
}

/// Clears away the mount of an attach that was killed, and returns the path as the kernel spells it.
async fn prepare_mount_point(path: &Path, run_dir: &Path) -> Result<PathBuf, Error> {
    let failed = |error| Error::MountPoint(path.into(), error);
    let absolute = std::path::absolute(path).map_err(failed)?;
    let in_real_parent =
        absolute.parent().and_then(|parent| parent.canonicalize().ok()).zip(absolute.file_name());
    let spelled = in_real_parent.map_or(absolute.clone(), |(parent, name)| parent.join(name));
    if let Some(device) =
        mount::device_at(&spelled).filter(|device| Attached::is_abandoned(run_dir, *device))
    {
        info!("unmounting what an earlier attach left at {}", spelled.display());
        kernel_nbd::release(device).map_err(|error| Error::Device("nbd", error))?;
        mount::detach(&spelled).await?;
    }
    std::fs::create_dir_all(&spelled).and_then(|()| spelled.canonicalize()).map_err(failed)
}

struct Attach<'a> {
    run_dir: &'a Path,
    config: &'a spiral_host::Volume,
    members: Vec<Arc<Member>>,
    stop: StopSignals,
    failed: watch::Receiver<Option<String>>,
}

impl Attach<'_> {
    async fn run(&mut self, settings: Arc<Settings>, task: Task) -> Result<(), Error> {
        for export in &self.config.members {
            tokio::select! {
                member = Member::attach(export.clone(), settings.clone()) => self.members.push(member?),
                () = self.stop.next() => return Ok(()),
            }
        }
        let members = self.members.clone();
        let stripe = self.config.stripe.map(|stripe| stripe.0);
        let volume = Arc::new(match task.format() {
            Some(format) => assemble::create(members, stripe, format.overwrite).await?,
            None => assemble::open(members, stripe).await?,
        });
        let file_system = match task {
            Task::Mount(None) => Some(assemble::find_file_system(&volume).await?),
            _ => task.format().map(|format| format.file_system),
        };
        let (device, keep_alive) = block_in_place(|| self.make_device(volume.clone()))?;
        let work = async {
            if let Some(format) = task.format() {
                mount::format(&device, format.file_system).await?;
            }
            for member in &self.members {
                member.learn_id().await?;
            }
            match (task, file_system) {
                (Task::Mount(_), Some(file_system)) => {
                    self.keep_mounted(&settings, &volume, &device, file_system).await
                }
                (Task::Device, _) => self.keep_unmounted(&device).await,
                _ => Ok(()),
            }
        };
        let result = work.await;
        if matches!(result, Err(Error::Forced)) {
            // Releasing the device in order could wait for the very node that is away.
            std::mem::forget(keep_alive);
            self.members.clear();
            return result;
        }
        block_in_place(|| drop(keep_alive));
        result?;
        volume.execute(Request::new(Command::Flush, 0, 0), Bytes::new()).await?;
        info!("detached {}", self.config.mount.display());
        Ok(())
    }

    /// The device lasts as long as the second value.
    fn make_device(&self, volume: Arc<Volume>) -> Result<(PathBuf, Box<dyn Send>), Error> {
        let driver = self.config.driver;
        let read_only = self.config.read_only;
        let runtime = Handle::current();
        if driver != Driver::Fuse
            && let Some(nbd) = kernel_nbd::find_driver()
        {
            let (path, device) = kernel_nbd::start(nbd, volume, read_only, runtime)
                .map_err(|error| Error::Device("nbd", error))?;
            return Ok((path, Box::new(device)));
        }
        if driver == Driver::Nbd {
            return Err(Error::Device(
                "nbd",
                std::io::Error::other("this kernel has no nbd driver; use --driver fuse"),
            ));
        }
        let (path, device) = fuse::start(volume, read_only, runtime)
            .map_err(|error| Error::Device("loop and FUSE", error))?;
        Ok((path, Box::new(device)))
    }

    /// Gathers the writes for each member whose node has a commit log, and returns whether there is one.
    async fn gather(&self, device_number: u64) -> std::io::Result<bool> {
        let mut shared: Option<Arc<BatchProgress>> = None;
        for (index, member) in self.members.iter().enumerate() {
            if member.has_commit_log().await {
                info!("{} has a commit log", member.export);
                let create = || {
                    BatchProgress::create(self.run_dir, device_number, self.members.len())
                        .map(Arc::new)
                };
                let progress = shared.take().map_or_else(create, Ok)?;
                shared = Some(progress.clone());
                member.gather(Box::new(move |begun, applied| progress.set(index, begun, applied)));
            }
        }
        Ok(shared.is_some())
    }

    async fn keep_unmounted(&mut self, device: &Path) -> Result<(), Error> {
        println!("{}", device.display());
        info!(
            "the volume is at {}, unmounted; end this process when its repair is done",
            device.display()
        );
        daemon::notify_ready();
        let stop = &mut self.stop;
        let release = async {
            stop.next().await;
            let finish = async {
                await_release(device).await;
                mount::sync(device).await
            };
            tokio::select! {
                () = stop.next() => Err(Error::Forced),
                result = finish => result,
            }
        };
        tokio::select! {
            error = until_failed(&mut self.failed) => Err(error),
            result = release => result,
        }
    }

    async fn keep_mounted(
        &mut self,
        settings: &Settings,
        volume: &Volume,
        device: &Path,
        file_system: FileSystem,
    ) -> Result<(), Error> {
        let mount_point = &self.config.mount;
        let number = device.metadata()?.rdev();
        let gathers =
            self.gather(number).await.map_err(|error| Error::RunDir(self.run_dir.into(), error))?;
        let reporter = Reporter::create(self.run_dir, number)
            .map_err(|error| Error::RunDir(self.run_dir.into(), error))?;
        let reporter = Arc::new(reporter);
        settings.reporter.get_or_init(|| Arc::downgrade(&reporter));
        let record = Attached {
            gathers,
            device: device.file_name().unwrap_or_default().to_string_lossy().into_owned(),
            layout: volume.layout,
            members: volume
                .members
                .iter()
                .map(|member| (member.export.node.clone(), member.token))
                .collect(),
        };
        let _published = record
            .publish(self.run_dir, number)
            .map_err(|error| Error::RunDir(self.run_dir.into(), error))?;
        let has_journal =
            file_system == FileSystem::Ext4 && assemble::ext4_has_journal(volume).await?;
        mount::mount(device, file_system, has_journal, self.config).await?;
        let _monitor = Monitor::start(reporter, self.members.clone(), mount_point, device, number)?;
        info!("mounted {} ({}) at {}", device.display(), file_system.name(), mount_point.display());
        daemon::notify_ready();

        let is_mounted_here = || mount::device_at(mount_point) == Some(number);
        let stop = &mut self.stop;
        let failed = &mut self.failed;
        let result = tokio::select! {
            error = until_failed(failed) => Err(error),
            result = async {
                tokio::select! {
                    () = stop.next() => {}
                    () = until_unused(device, 5 * POLL_INTERVAL) => {}
                }
                tokio::select! {
                    () = stop.next() => Err(Error::Forced),
                    () = unmount(mount_point, device, is_mounted_here) => Ok(()),
                }
            } => result,
        };
        if result.is_err() && is_mounted_here() {
            // The mount leaves the tree at once. Only the write-back after that can be slow.
            drop(tokio::time::timeout(20 * POLL_INTERVAL, mount::detach(mount_point)).await);
        }
        result
    }
}

async fn until_failed(failed: &mut watch::Receiver<Option<String>>) -> Error {
    let why = failed.wait_for(Option::is_some).await;
    Error::Failed(why.ok().and_then(|why| why.clone()).unwrap_or_default())
}

/// Returns when no file system lives on the device any more, however long its users take.
async fn unmount(mount_point: &Path, device: &Path, is_mounted_here: impl Fn() -> bool) {
    let mut told = false;
    while is_mounted_here()
        && let Err(error) = mount::unmount(mount_point).await
    {
        if !std::mem::replace(&mut told, true) {
            warn!("{error}; waiting for its users to finish (a second signal detaches by force)");
        }
        sleep(POLL_INTERVAL).await;
    }
    await_release(device).await;
}

async fn await_release(device: &Path) {
    if tokio::time::timeout(20 * POLL_INTERVAL, until_unused(device, POLL_INTERVAL)).await.is_err()
    {
        warn!(
            "{} is still mounted elsewhere, or being checked; waiting (a second signal detaches by force)",
            device.display()
        );
        until_unused(device, POLL_INTERVAL).await;
    }
}

async fn until_unused(device: &Path, interval: Duration) {
    while mount::is_in_use(device) {
        sleep(interval).await;
    }
}
