//! What a volume's mirror sets share: the way to the nodes, and to the other daemons of this server.

use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex, OnceLock, Weak};

use nbd_proto::geometry::Geometry;
use nbd_proto::transmission::Errno;
use spiral_config::RemoteExport;
use spiral_run_dir::attached::{Attached, Published, Replica};
use spiral_run_dir::condition::{Losses, Reporter};
use spiral_sys::lock;
use tokio::sync::watch;

use crate::Error;
use crate::member::{Claiming, Failure, Member, Settings};

pub struct Server {
    settings: Settings,
    rebuild_rate: u64,
    /// It is told why, if the volume fails for good.
    pub failure: watch::Sender<Option<VolumeFailure>>,
    /// It is set while the volume is mounted.
    pub reporter: OnceLock<Weak<Reporter>>,
    publication: Mutex<Publication>,
    /// Every claim that was made at the start, or by a command.
    claims: Mutex<Vec<Weak<Member>>>,
}

/// Why a volume has failed for good.
#[derive(Clone, Debug, thiserror::Error)]
pub enum VolumeFailure {
    /// A member has failed that its mirror set cannot do without.
    #[error("{0}: {1}")]
    Member(RemoteExport, Failure),
    #[error("{0}: the node failed writes that were acknowledged: {1}")]
    GatheredWrites(RemoteExport, Errno),
    #[error("cannot tell the redirector of the copies: {0}")]
    CopiesNotPublished(String),
    #[error("cannot tell the servers of a lost write: {0}")]
    LossNotPublished(String),
}

#[derive(Default)]
struct Publication {
    /// It may have sets that are not yet part of the volume.
    sets: Vec<Vec<Replica>>,
    generation: u64,
    /// It is set while the volume is mounted.
    record: Option<(Attached, Published)>,
}

/// Dropping it takes the volume's record out of the run directory.
pub struct Advertised<'a>(&'a Server);

impl Server {
    pub fn new(settings: Settings, rebuild_rate: u64) -> Arc<Self> {
        Arc::new(Self {
            settings,
            rebuild_rate,
            failure: watch::Sender::new(None),
            reporter: OnceLock::new(),
            publication: Mutex::default(),
            claims: Mutex::default(),
        })
    }

    pub async fn claim(&self, export: RemoteExport, how: Claiming) -> Result<Arc<Member>, Error> {
        let token = self.random();
        let claimed = Member::claim(export.clone(), token, how, &self.settings).await;
        let link = claimed.map_err(|error| Error::Claim(export.clone(), error))?;
        {
            let mut claims = lock(&self.claims);
            claims.retain(|earlier| earlier.strong_count() > 0);
            claims.push(Arc::downgrade(&link));
        }
        if let Err(errno) = link.flush().await {
            link.release().await;
            return Err(Error::Member(export, errno.to_string()));
        }
        Ok(link)
    }

    /// Gives up all that [`Self::claim`] has claimed, but for the members that are `kept`.
    pub async fn release_all_but(&self, kept: &[Arc<Member>]) {
        let mut claims: Vec<_> = lock(&self.claims).iter().filter_map(Weak::upgrade).collect();
        claims.retain(|member| !kept.iter().any(|kept| Arc::ptr_eq(kept, member)));
        futures_util::future::join_all(claims.iter().map(|member| member.release())).await;
    }

    /// Publishes the volume's record for the redirector, and keeps it true.
    pub fn advertise(
        &self,
        run_dir: &Path,
        device_number: u64,
        device: String,
        geometry: Geometry,
        gathers: bool,
    ) -> io::Result<Advertised<'_>> {
        let mut publication = lock(&self.publication);
        let sets = publication.sets[..geometry.sets()].into();
        let attached =
            Attached { device, geometry, sets, generation: publication.generation, gathers };
        let published = attached.publish(run_dir, device_number)?;
        publication.record = Some((attached, published));
        Ok(Advertised(self))
    }

    /// The volume has mirror records, and this geometry.
    pub fn publish_geometry(&self, geometry: &Geometry) {
        let mut publication = lock(&self.publication);
        publication.generation += 1;
        if let Some((attached, _)) = &mut publication.record {
            attached.geometry = geometry.clone();
        }
        self.renew(&mut publication);
    }

    fn renew(&self, publication: &mut Publication) {
        let Some((attached, published)) = &mut publication.record else { return };
        attached.sets = publication.sets[..attached.geometry.sets()].into();
        attached.generation = publication.generation;
        if let Err(error) = published.replace(attached) {
            // Without a record nothing is pinned.
            publication.record = None;
            self.give_up(VolumeFailure::CopiesNotPublished(error.to_string()));
        }
    }

    fn lose(&self, change: impl FnOnce(&mut Losses)) {
        let reporter = self.reporter.get().and_then(Weak::upgrade);
        if let Some(Err(error)) = reporter.map(|reporter| reporter.lose(change)) {
            self.give_up(VolumeFailure::LossNotPublished(error.to_string()));
        }
    }

    pub fn give_up(&self, failure: VolumeFailure) {
        self.failure.send_modify(|first| _ = first.get_or_insert(failure));
    }
}

impl Server {
    pub fn is_writable(&self) -> bool {
        self.settings.writable
    }

    pub fn rebuild_rate(&self) -> u64 {
        self.rebuild_rate
    }

    pub fn random(&self) -> u128 {
        spiral_sys::random_u128().expect("the kernel gives random numbers")
    }

    pub async fn reclaim(&self, export: &RemoteExport, token: u128) -> Result<Arc<Member>, String> {
        let claimed = Member::claim(export.clone(), token, Claiming::Again, &self.settings);
        let link = claimed.await.map_err(|error| error.to_string())?;
        if let Err(errno) = link.flush().await {
            link.release().await;
            return Err(format!("its disk cannot be flushed: {errno}"));
        }
        Ok(link)
    }

    pub fn publish(&self, set: usize, replicas: Vec<Replica>) {
        let mut publication = lock(&self.publication);
        let count = publication.sets.len().max(set + 1);
        publication.sets.resize(count, Vec::new());
        publication.sets[set] = replicas;
        publication.generation += u64::from(publication.generation > 0);
        self.renew(&mut publication);
    }

    pub fn note_failed_write(&self) {
        self.lose(|losses| losses.failed_writes += 1);
    }

    pub fn fail(&self, failure: VolumeFailure) {
        self.lose(|losses| losses.has_failed = true);
        self.give_up(failure);
    }
}

impl Drop for Advertised<'_> {
    fn drop(&mut self) {
        lock(&self.0.publication).record = None;
    }
}
