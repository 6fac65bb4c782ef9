//! The life of `spiral serve`: starts its protocols, reloads their exports on SIGHUP, and at the end drains them or hands
//! their ports to a successor.

mod ending;
mod implied;
mod reports;
mod runtime;
mod systemd;
mod watch;

use std::sync::{Arc, Mutex, OnceLock, Weak};

use anyhow::{Context, Result};
use spiral_config::{Config, Http, Https, S3};
use spiral_daemon::{Shutdown, StopSignals};
use spiral_handover::Link;
use spiral_handover::ports::Ports;
use spiral_run_dir::service::{REPORT_INTERVAL, Service};
use spiral_sys::lock;
use tokio::runtime::Handle;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::{error, info, warn};

use crate::ending::Ending;
use crate::reports::{Phase, Reporter};
use crate::runtime::Threads;
use crate::watch::Watch;

struct Services {
    only: Option<Service>,
    /// The configuration as it was at the start.
    config: Config,
    /// Where the certificates were last said to be.
    https: Mutex<Https>,
    /// The settings with which S3's ports were opened, once they are.
    s3: Mutex<Option<S3>>,
    closed: Mutex<implied::Closed>,
    watch: Watch,
    ports: Ports,
    reporter: Mutex<Reporter>,
    http: OnceLock<spiral_http::Running>,
    nfs: Mutex<Option<Arc<spiral_nfs::Running>>>,
    /// NFS has threads of its own, so that all of it can end while HTTP goes on.
    nfs_threads: Option<Handle>,
}

/// The shutdown signal of each protocol.
#[derive(Clone)]
struct Shutdowns {
    http: Shutdown,
    nfs: Shutdown,
}

/// Serves until SIGINT or SIGTERM. `load` gives the configuration, at the start and after each SIGHUP.
pub fn run(
    only: Option<Service>,
    load: impl Fn() -> Result<Config> + Clone + Send + 'static,
) -> Result<()> {
    if systemd::is_main_process() {
        return systemd::supervise();
    }
    let (mut link, inherited) = Link::to_supervisor()?;
    let config = load()?;
    spiral_daemon::start();
    let threads = Threads::start()?;
    let nfs_threads = (only != Some(Service::Http)).then(Threads::start).transpose()?;
    threads.handle.block_on(async {
        let mut signals = StopSignals::new()?;
        let mut hangups = signal(SignalKind::hangup())?;
        tokio::spawn(spiral_daemon::trace::follow(config.run_dir.clone()));
        let (http, http_drained) = Shutdown::new();
        let (nfs, nfs_drained) = Shutdown::new();
        let shutdowns = Shutdowns { http, nfs };
        let services = Arc::new(Services {
            only,
            https: Mutex::new(config.https.clone()),
            s3: Mutex::default(),
            closed: Mutex::default(),
            config,
            watch: Watch::start()?,
            ports: Ports::new(inherited),
            reporter: Mutex::new(Reporter::new()),
            http: OnceLock::new(),
            nfs: Mutex::default(),
            nfs_threads: nfs_threads.as_ref().map(|threads| threads.handle.clone()),
        });
        services.apply(services.config.clone(), &shutdowns).await?;
        services.ports.close_unused();
        services.enter(Phase::Serving);
        spiral_daemon::notify_ready();
        if let Some(link) = &link {
            // A supervisor that is gone has left a signal.
            drop(link.say_ready());
        }
        tokio::select! {
            () = signals.next() => {}
            () = keep_reloading(&services, &mut hangups, load, shutdowns) => {}
            () = keep_reporting(&services) => {}
        }

        link.take_if(Link::is_closed);
        let http = Box::pin(http_drained);
        let nfs = Box::pin(nfs_drained);
        let ending = Ending { services: &services, signals, http, nfs };
        let ended = async {
            if let Some(link) = link {
                return ending.retire(link, nfs_threads).await;
            }
            ending.stop().await;
            Ok(())
        };
        tokio::select! {
            result = ended => result,
            () = keep_reopening_log(&services, &mut hangups) => Ok(()),
            () = keep_reporting(&services) => Ok(()),
        }
    })
}

/// It runs on the main thread, which serves no client.
async fn keep_reporting(services: &Services) {
    loop {
        lock(&services.reporter).report(services);
        // If the workers hang, no report is written, and the tools see that.
        drop(tokio::spawn(tokio::time::sleep(REPORT_INTERVAL)).await);
        if let Some(threads) = &services.nfs_threads {
            drop(threads.spawn(async {}).await);
        }
    }
}

async fn keep_reloading(
    services: &Arc<Services>,
    hangups: &mut Signal,
    load: impl Fn() -> Result<Config> + Clone + Send + 'static,
    shutdowns: Shutdowns,
) {
    while hangups.recv().await.is_some() {
        let services = Arc::downgrade(services);
        let load = load.clone();
        let shutdowns = shutdowns.clone();
        drop(tokio::task::spawn_blocking(move || reload(&services, load(), &shutdowns)).await);
    }
}

/// A server that is ending takes no new configuration, but its access log may still be rotated.
async fn keep_reopening_log(services: &Services, hangups: &mut Signal) {
    while hangups.recv().await.is_some() {
        if let Some(http) = services.http.get() {
            http.reopen_log();
        }
    }
}

fn reload(services: &Weak<Services>, loaded: Result<Config>, shutdowns: &Shutdowns) {
    let Some(services) = services.upgrade() else { return };
    spiral_nfs_rules::expire_lookups();
    // A mistake in the file must not keep a renewed certificate out.
    if let Some(http) = services.http.get() {
        let mut https = lock(&services.https);
        loaded.iter().for_each(|new| https.clone_from(&new.https));
        http.reload_certificates(&https);
    }
    let reloaded = loaded.and_then(|new| {
        let config = reloadable(&services.config, &lock(&services.s3), &new);
        if (&config.http, &config.https, &config.s3, &config.nfs)
            != (&new.http, &new.https, &new.s3, &new.nfs)
        {
            warn!("some changes to [http], [https], [s3] and [nfs] take a restart");
        }
        Handle::current().block_on(services.apply(config, shutdowns))
    });
    match reloaded {
        Ok(()) => info!("reloaded the exports"),
        Err(why) => error!("{why:#}; the old exports stay in use"),
    }
}

/// The `new` configuration, but for what only a restart can change.
fn reloadable(old: &Config, open_s3: &Option<S3>, new: &Config) -> Config {
    let S3 { listen, https_listen, .. } = open_s3.as_ref().unwrap_or(&new.s3).clone();
    let mut https = Https { key_update_after: old.https.key_update_after, ..new.https.clone() };
    if https.addresses() != old.https.addresses() {
        https.listen = Some(old.https.addresses());
    }
    Config {
        exports: new.exports.clone(),
        volumes: new.volumes.clone(),
        objects: new.objects.clone(),
        journal: new.journal.clone(),
        http: Http { per_client: new.http.per_client.clone(), ..old.http.clone() },
        https,
        s3: S3 { listen, https_listen, ..new.s3.clone() },
        ..old.clone()
    }
}

impl Services {
    /// Starts what the exports need. A protocol that runs already takes them only if all are good. It may block.
    async fn apply(&self, mut config: Config, shutdowns: &Shutdowns) -> Result<()> {
        if self.only != Some(Service::Nfs) {
            lock(&self.closed).withhold(&mut config.exports);
        }
        let config = &config;
        for warning in spiral_warnings::find(config) {
            warn!("{warning}");
        }
        let has_nfs = config.is_for_nfs();
        let has_http = config.is_for_http();
        let running_nfs = self.nfs();
        let (nfs, http) = match self.only {
            Some(only) => (only == Service::Nfs, only == Service::Http),
            None => (has_nfs, has_http || !has_nfs && running_nfs.is_none()),
        };
        let for_http = (http || self.http.get().is_some())
            .then(|| spiral_http::Exports::check(config))
            .transpose()?;
        let for_nfs = running_nfs
            .map(|running| running.check(config).map(|new| (running, new)))
            .transpose()?;
        if nfs && for_nfs.is_none() {
            self.start_nfs(config.clone(), shutdowns.nfs.clone()).await?;
        }
        match (self.http.get(), for_http) {
            (Some(running), Some(exports)) => {
                running.open_s3_ports(config, &self.ports, &shutdowns.http).await?;
                running.reload(exports);
            }
            (None, Some(exports)) => {
                let running =
                    spiral_http::start(config, exports, &self.ports, &shutdowns.http).await?;
                drop(self.http.set(running));
            }
            (_, None) => {}
        }
        if self.http.get().is_some_and(spiral_http::Running::has_s3_port) {
            lock(&self.s3).get_or_insert_with(|| config.s3.clone());
        }
        for_nfs.into_iter().for_each(|(running, exports)| running.reload(exports));
        lock(&self.closed).note(&config.exports);
        self.watch.set(config);
        Ok(())
    }

    async fn start_nfs(&self, config: Config, shutdown: Shutdown) -> Result<()> {
        let threads = self.nfs_threads.as_ref().context("this process serves HTTP alone")?;
        let ports = self.ports.clone();
        let start = async move { spiral_nfs::start(&config, &ports, &shutdown).await };
        let running = threads.spawn(start).await.context("NFS has ended")??;
        *lock(&self.nfs) = Some(Arc::new(running));
        Ok(())
    }

    fn nfs(&self) -> Option<Arc<spiral_nfs::Running>> {
        lock(&self.nfs).clone()
    }

    /// Tells the tools at once.
    fn enter(&self, phase: Phase) {
        let mut reporter = lock(&self.reporter);
        reporter.phase = phase;
        reporter.report(self);
    }
}
