//! The life of `spiral serve`: starts its protocols, reloads their exports on SIGHUP, and drains them at the end.

mod implied;
mod reports;
mod watch;

use std::sync::{Arc, Mutex, OnceLock, Weak};

use anyhow::Result;
use spiral_host::daemon::{self, Shutdown, StopSignals};
use spiral_host::service::{REPORT_INTERVAL, Service, State};
use spiral_host::{Config, Http, Https, S3};
use spiral_sys::lock;
use tokio::runtime::Handle;
use tokio::signal::unix::{SignalKind, signal};
use tracing::{error, info, warn};

use crate::reports::Reporter;
use crate::watch::Watch;

struct Services {
    only: Option<Service>,
    /// The configuration as it was at the start.
    config: Config,
    /// Where the certificates were last said to be.
    https: Mutex<Https>,
    closed: Mutex<implied::Closed>,
    watch: Watch,
    http: OnceLock<spiral_http::Running>,
    nfs: OnceLock<spiral_nfs::Running>,
}

/// Serves until SIGINT or SIGTERM. `load` gives the configuration, at the start and after each SIGHUP.
pub fn run(
    only: Option<Service>,
    load: impl Fn() -> Result<Config> + Clone + Send + 'static,
) -> Result<()> {
    let config = load()?;
    daemon::start();
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .max_blocking_threads(spiral_sys::budget::MAX_RUNTIME_THREADS)
        .enable_all()
        .build()?;
    let result = runtime.block_on(async {
        let mut stop = StopSignals::new()?;
        let mut hangups = signal(SignalKind::hangup())?;
        let (shutdown, drained) = Shutdown::new();
        let services = Arc::new(Services {
            only,
            https: Mutex::new(config.https.clone()),
            closed: Mutex::default(),
            config,
            watch: Watch::start()?,
            http: OnceLock::new(),
            nfs: OnceLock::new(),
        });
        services.apply(services.config.clone(), &shutdown).await?;
        let mut reporter = Reporter::new();
        reporter.report(&services);
        daemon::notify_ready();
        let weak = Arc::downgrade(&services);
        let reloads = async move {
            while hangups.recv().await.is_some() {
                let services = weak.clone();
                let load = load.clone();
                let shutdown = shutdown.clone();
                drop(
                    tokio::task::spawn_blocking(move || reload(&services, load(), &shutdown)).await,
                );
            }
        };
        tokio::select! {
            () = stop.next() => {}
            () = reloads => {}
            () = keep_reporting(&mut reporter, &services) => {}
        }
        reporter.state = State::Stopping;
        tokio::select! {
            () = stop.drain(services.config.drain_timeout, drained) => {}
            () = keep_reporting(&mut reporter, &services) => {}
        }
        Ok(())
    });
    // A thread may be stuck on a volume whose node is away.
    runtime.shutdown_background();
    result
}

/// It runs on the main thread, which serves no client.
async fn keep_reporting(reporter: &mut Reporter, services: &Services) {
    loop {
        reporter.report(services);
        // If the workers hang, no report is written, and the tools see that.
        drop(tokio::spawn(tokio::time::sleep(REPORT_INTERVAL)).await);
    }
}

fn reload(services: &Weak<Services>, loaded: Result<Config>, shutdown: &Shutdown) {
    let Some(services) = services.upgrade() else { return };
    spiral_host::expire_lookups();
    // A mistake in the file must not keep a renewed certificate out.
    if let Some(http) = services.http.get() {
        let mut https = lock(&services.https);
        loaded.iter().for_each(|new| https.clone_from(&new.https));
        http.reload_certificates(&https);
    }
    let reloaded = loaded.and_then(|new| {
        let config = reloadable(&services.config, &new);
        if (&config.http, &config.https, &config.s3, &config.nfs)
            != (&new.http, &new.https, &new.s3, &new.nfs)
        {
            warn!("some changes to [http], [https], [s3] and [nfs] take a restart");
        }
        Handle::current().block_on(services.apply(config, shutdown))
    });
    match reloaded {
        Ok(()) => info!("reloaded the exports"),
        Err(why) => error!("{why:#}; the old exports stay in use"),
    }
}

/// The `new` configuration, but for what only a restart can change.
fn reloadable(old: &Config, new: &Config) -> Config {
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
        s3: S3 { domain: new.s3.domain.clone(), ..old.s3.clone() },
        ..old.clone()
    }
}

impl Services {
    /// Starts what the exports need. A protocol that runs already takes them only if all are good. It may block.
    async fn apply(&self, mut config: Config, shutdown: &Shutdown) -> Result<()> {
        if self.only != Some(Service::Nfs) {
            lock(&self.closed).withhold(&mut config.exports);
        }
        let config = &config;
        for warning in spiral_host::warnings::find(config) {
            warn!("{warning}");
        }
        let has_nfs = config.is_for_nfs();
        let has_http = config.is_for_http();
        let (nfs, http) = match self.only {
            Some(only) => (only == Service::Nfs, only == Service::Http),
            None => (has_nfs, has_http || !has_nfs && self.nfs.get().is_none()),
        };
        let for_http = (http || self.http.get().is_some())
            .then(|| spiral_http::Exports::check(config))
            .transpose()?;
        let for_nfs = self
            .nfs
            .get()
            .map(|running| running.check(config).map(|new| (running, new)))
            .transpose()?;
        if nfs && for_nfs.is_none() {
            drop(self.nfs.set(spiral_nfs::start(config, shutdown).await?));
        }
        match (self.http.get(), for_http) {
            (Some(running), Some(exports)) => running.reload(exports),
            (None, Some(exports)) => {
                drop(self.http.set(spiral_http::start(config, exports, shutdown).await?))
            }
            (_, None) => {}
        }
        for_nfs.into_iter().for_each(|(running, exports)| running.reload(exports));
        lock(&self.closed).note(&config.exports);
        self.watch.set(config);
        Ok(())
    }
}
