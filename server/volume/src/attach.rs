//! The life of an attach: claim, assemble, make a device, mount, wait, and undo it all in reverse.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use nbd_proto::layout::{Layout, MIN_STRIPE_BYTES};
use rustix::thread::CapabilitySet;
use spiral_channel::Dialer;
use spiral_config::Config;
use spiral_daemon::{StopSignals, println};
use spiral_run_dir::attached::{Attached, command_socket};
use spiral_run_dir::condition::Reporter;
use spiral_sys::block::NoReadAhead;
use tokio::runtime::Builder;
use tokio::sync::watch;
use tokio::task::block_in_place;
use tokio::time::sleep;
use tracing::{debug, info, warn};

use crate::assemble::Assembly;
use crate::commands::{Listener, Subject};
use crate::device::Device;
use crate::history::{History, HistoryFile, Versions};
use crate::member::{Claiming, Failure, Limits, Settings, Threaded, Transport};
use crate::mirror::MIN_CHAINED_BYTES;
use crate::monitor::Monitor;
use crate::run_dir::DeviceRecords;
use crate::scrubs::Scrubber;
use crate::search::Search;
use crate::server::{Server, VolumeFailure};
use crate::volume::Volume;
use crate::{Error, FileSystem, Format, assemble, exit_order, kernel_nbd, mount};

/// Unflushed writes that are kept for replay, over all mirror sets.
const REPLAY_BYTES: usize = 32 << 20;
/// Write-back passes through this process, so when memory is short it must not need any more. This
/// covers the replay log, the requests in flight and the FUSE buffer.
const HEAP_RESERVE_BYTES: usize = 96 << 20;
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// What an attach is for.
#[derive(Clone, Copy, Debug)]
pub enum Task {
    /// Mount the volume, after making a new file system if one is asked for.
    Mount(Option<Format>),
    /// End once the file system is made.
    Format(Format),
    /// Print the block device's path, and keep it unmounted.
    Device,
    /// The same, and accept each damaged chunk that is read.
    Salvage,
    /// End once the members are found to hold a file system.
    Check,
}

impl Task {
    fn format(self) -> Option<Format> {
        match self {
            Self::Mount(format) => format,
            Self::Format(format) => Some(format),
            Self::Device | Self::Salvage | Self::Check => None,
        }
    }
}

/// Keeps the volume attached until SIGINT or SIGTERM, or until someone unmounts it. With `may_degrade`, it starts without
/// copies that may be newer than those that are there.
pub fn run(
    host: &Config,
    volume: &spiral_config::Volume,
    task: Task,
    may_degrade: bool,
) -> Result<(), Error> {
    spiral_daemon::start();
    if !rustix::thread::capabilities(None)
        .is_ok_and(|sets| sets.effective.contains(CapabilitySet::SYS_ADMIN))
    {
        return Err(Error::NotPermitted);
    }
    if task.format().is_some() && volume.read_only {
        return Err(Error::FormatReadOnly);
    }
    if matches!(task, Task::Salvage) && volume.read_only {
        return Err(Error::ReadOnly);
    }
    check_members(volume, task.format().is_some())?;
    for protected in [
        spiral_sys::process::become_io_flusher(),
        spiral_sys::process::reserve_heap(HEAP_RESERVE_BYTES),
    ] {
        protected.unwrap_or_else(|error| {
            debug!("one guard against stalls in memory reclaim is missing: {error}")
        });
    }
    if let Err(error) = exit_order::hold_mount_namespace() {
        warn!(
            "cannot open this process's mount namespace, so a kill may leave it hanging: {error}"
        );
    }
    let server = server_for(host, volume)?;
    server.accepts_damage.store(matches!(task, Task::Salvage), SeqCst);
    // The worker serves the device, while this thread takes the steps that block.
    Builder::new_multi_thread().worker_threads(1).enable_all().build()?.block_on(async {
        let volume = spiral_config::Volume {
            mount: prepare_mount_point(&volume.mount, &host.run_dir).await?,
            ..volume.clone()
        };
        let mut attach = Attach {
            run_dir: &host.run_dir,
            state_dir: &host.attach.state_dir,
            config: &volume,
            failed: server.failure.subscribe(),
            server: server.clone(),
            stop: StopSignals::new()?,
        };
        let result = attach.run(task, may_degrade).await;
        // Releasing anything in order could wait for the very node that is away.
        if !matches!(result, Err(Error::Forced)) {
            server.release_all_but(&[]).await;
        }
        result
    })
}

/// Finds what is wrong with a list of members, without asking a node.
pub fn check_members(volume: &spiral_config::Volume, is_new: bool) -> Result<(), Error> {
    // Only a new volume's members make one stripe. The others may have been given copies and more groups since.
    let copies = if is_new { volume.copies.into() } else { usize::MAX };
    let stripe = volume.stripe.map_or(MIN_STRIPE_BYTES, |stripe| stripe.0);
    Layout::striped(volume.members.len().div_ceil(copies), stripe).map_err(Error::Layout)?;
    let mut members = volume.members.iter().enumerate();
    match members.find(|(index, member)| volume.members[..*index].contains(member)) {
        Some((_, twice)) => Err(Error::ListedTwice(twice.clone())),
        None => Ok(()),
    }
}

/// Takes a volume away from whichever server has it, for good, and leaves it free.
pub fn fence(host: &Config, volume: &spiral_config::Volume) -> Result<(), Error> {
    let server = server_for(host, &spiral_config::Volume { read_only: false, ..volume.clone() })?;
    Builder::new_current_thread().enable_all().build()?.block_on(async {
        let fenced = Search::run(&server, &volume.members, Versions::default(), Claiming::Evicting)
            .await
            .require_usable();
        server.release_all_but(&[]).await;
        fenced
    })
}

fn server_for(host: &Config, volume: &spiral_config::Volume) -> Result<Arc<Server>, Error> {
    let dialer = Dialer::new(&host.credentials)?;
    let processors = std::thread::available_parallelism()?.get();
    let transport: Arc<dyn Transport> = match volume.members.len().min(processors) {
        0 | 1 => Arc::new(dialer),
        threads => Arc::new(Threaded::start(dialer, threads)?),
    };
    let settings = Settings {
        transport,
        writable: !volume.read_only,
        limits: Limits { node_timeout: volume.node_timeout.0, log_bytes: REPLAY_BYTES },
    };
    let random = || spiral_sys::random_u128().expect("the kernel gives random numbers");
    Ok(Server::new(settings, volume.rebuild_rate.0, MIN_CHAINED_BYTES, random))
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
    state_dir: &'a Path,
    config: &'a spiral_config::Volume,
    server: Arc<Server>,
    stop: StopSignals,
    failed: watch::Receiver<Option<VolumeFailure>>,
}

impl Attach<'_> {
    async fn run(&mut self, task: Task, may_degrade: bool) -> Result<(), Error> {
        let server = &self.server;
        let (history_file, history) = HistoryFile::open(self.state_dir, &self.config.mount);
        let search = tokio::select! {
            search = Search::run(server, &self.config.members, history.versions, Claiming::Patiently) => search,
            () = self.stop.next() => return Ok(()),
        };
        let stripe = self.config.stripe.map(|stripe| stripe.0);
        let assembly = match task.format() {
            Some(Format { overwrite, .. }) => {
                Assembly::New { copies: self.config.copies.into(), overwrite }
            }
            None => Assembly::Existing { may_degrade },
        };
        let volume = assemble::assemble(server, search, assembly, stripe).await?;
        let is_writable = server.is_writable();
        let scrubber = Scrubber::new(volume.clone(), self.config.scrub_every, history.scrubs);
        let look = || History { versions: volume.versions(), scrubs: scrubber.log() };
        let result = tokio::select! {
            result = self.use_volume(&volume, &scrubber, task) => result,
            _ = history_file.follow(look), if is_writable => unreachable!("it never ends"),
        };
        if !matches!(result, Err(Error::Forced)) {
            if is_writable {
                history_file.store(look()).await;
            }
            volume.close().await;
        }
        result
    }

    async fn use_volume(
        &mut self,
        volume: &Arc<Volume>,
        scrubber: &Arc<Scrubber>,
        task: Task,
    ) -> Result<(), Error> {
        let file_system = match task {
            Task::Mount(None) => Some(assemble::find_file_system(volume).await?),
            Task::Check => return assemble::find_file_system(volume).await.map(drop),
            _ => task.format().map(|format| format.file_system),
        };
        let make_device = || Device::new(volume.clone(), self.config);
        let device = Arc::new(block_in_place(make_device)?);
        let work = async {
            if let Some(format) = task.format() {
                mount::format(&device.path, format.file_system).await?;
            }
            volume.learn_ids().await?;
            match (task, file_system) {
                (Task::Mount(_), Some(file_system)) => {
                    self.keep_mounted(volume, scrubber, &device, file_system).await
                }
                (Task::Device, _) => self.keep_unmounted(&device.path).await,
                (Task::Salvage, _) => {
                    // It would reach into files, whose damage is not to be accepted.
                    let _guard = NoReadAhead::on(&device.path)?;
                    self.keep_unmounted(&device.path).await
                }
                _ => Ok(()),
            }
        };
        let result = work.await;
        if matches!(result, Err(Error::Forced)) {
            std::mem::forget(device);
            return result;
        }
        block_in_place(|| drop(device));
        result?;
        volume.settle().await?;
        info!("detached {}", self.config.mount.display());
        Ok(())
    }

    async fn keep_unmounted(&mut self, device: &Path) -> Result<(), Error> {
        println!("{}", device.display());
        info!(
            "the volume is at {}, unmounted; end this process when its repair is done",
            device.display()
        );
        spiral_daemon::notify_ready();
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
        volume: &Arc<Volume>,
        scrubber: &Arc<Scrubber>,
        block_device: &Arc<Device>,
        file_system: FileSystem,
    ) -> Result<(), Error> {
        let mount_point = &self.config.mount;
        let device = &block_device.path;
        let number = device.metadata()?.rdev();
        let run_dir = self.run_dir;
        let in_run_dir = |error| Error::RunDir(run_dir.into(), error);
        let reporter = Arc::new(Reporter::create(run_dir, number).map_err(in_run_dir)?);
        let records = DeviceRecords::create(run_dir, number, &reporter).map_err(in_run_dir)?;
        let name = device.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let _advertised = volume.advertise(Arc::new(records), name).await.map_err(in_run_dir)?;
        scrubber.start();
        let subject = Subject {
            volume: volume.clone(),
            device: Arc::downgrade(block_device),
            file_system,
            mount_point: mount_point.clone(),
            scrubber: scrubber.clone(),
            changing: Default::default(),
        };
        let _listener =
            Listener::start(command_socket(run_dir, number), subject).map_err(in_run_dir)?;
        let has_journal =
            file_system == FileSystem::Ext4 && assemble::ext4_has_journal(volume).await?;
        mount::mount(device, file_system, has_journal, self.config).await?;
        let _monitor = Monitor::start(
            reporter.clone(),
            volume.clone(),
            scrubber.clone(),
            mount_point,
            device,
            number,
        )?;
        info!("mounted {} ({}) at {}", device.display(), file_system.name(), mount_point.display());
        spiral_daemon::notify_ready();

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
                if let Err(error) = reporter.announce_leaving() {
                    warn!("cannot ask the file server to close its files: {error}");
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

async fn until_failed(failed: &mut watch::Receiver<Option<VolumeFailure>>) -> Error {
    let failure = failed.wait_for(Option::is_some).await;
    match failure.ok().and_then(|failure| failure.clone()) {
        Some(failure @ VolumeFailure::Member(_, Failure::Superseded(_))) => {
            Error::TakenOver(failure.to_string())
        }
        failure => Error::Failed(failure.map(|failure| failure.to_string()).unwrap_or_default()),
    }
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
