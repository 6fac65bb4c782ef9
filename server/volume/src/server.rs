//! What a volume's mirror sets share: the way to the nodes, and to the other daemons of this server.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, OnceLock, Weak};

use futures_util::future::join_all;
use nbd_proto::geometry::Geometry;
use nbd_proto::transmission::Errno;
use spiral_channel::DialError;
use spiral_config::RemoteExport;
use spiral_run_dir::attached::{Attached, AttachedCopy};
use spiral_run_dir::condition::Losses;
use spiral_sys::lock;
use tokio::sync::watch;

use crate::Error;
use crate::member::{Claiming, Failure, Member, Settings};
use crate::run_dir::RunDir;

pub struct Server {
    settings: Settings,
    /// How many bytes a second a mirror set may compare and copy.
    pub resync_rate: u64,
    /// From this length on, a write is passed on from node to node.
    pub min_chained_bytes: u32,
    /// Whether a read that fails has its damaged chunks accepted, for the sake of fsck.
    pub accepts_damage: AtomicBool,
    /// The source of tokens, ids and keys.
    pub random: fn() -> u128,
    /// Why the volume has failed for good, once it has.
    pub failure: watch::Sender<Option<VolumeFailure>>,
    /// The volume's records, from the time when it is advertised.
    run_dir: OnceLock<Arc<dyn RunDir>>,
    publication: Mutex<Publication>,
    /// Every claim that was made at the start, or by a command.
    claims: Mutex<Vec<Weak<Member>>>,
    /// How many mirror sets the volume has.
    pub sets: AtomicUsize,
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

/// Why an export could not be claimed again.
#[derive(Debug, thiserror::Error)]
pub enum NotReclaimed {
    #[error(transparent)]
    Dial(#[from] DialError),
    #[error("its disk cannot be flushed: {0}")]
    Flush(#[from] Errno),
}

#[derive(Default)]
struct Publication {
    /// The copies of each mirror set, also of a set that is not yet part of the volume.
    sets: Vec<Vec<AttachedCopy>>,
    withheld: Vec<Vec<Range<u64>>>,
    generation: u64,
    /// The volume's record, while that is in the run directory.
    record: Option<Attached>,
}

/// The volume's place in the run directory. Dropping it takes the volume's record out.
pub struct Advertised(Arc<Server>);

impl Server {
    pub fn new(
        settings: Settings,
        resync_rate: u64,
        min_chained_bytes: u32,
        random: fn() -> u128,
    ) -> Arc<Self> {
        Arc::new(Self {
            settings,
            resync_rate,
            min_chained_bytes,
            accepts_damage: false.into(),
            random,
            failure: watch::Sender::new(None),
            run_dir: OnceLock::new(),
            publication: Mutex::default(),
            claims: Mutex::default(),
            sets: 1.into(),
        })
    }

    pub fn is_writable(&self) -> bool {
        self.settings.writable
    }

    #[expect(clippy::cast_possible_truncation, reason = "any random bits will do")]
    pub fn random_id(&self) -> u64 {
        (self.random)() as u64
    }

    /// Claims an export under a new token.
    pub async fn claim(&self, export: RemoteExport, how: Claiming) -> Result<Arc<Member>, Error> {
        let claimed = Member::claim(export.clone(), (self.random)(), how, &self.settings).await;
        let member = claimed.map_err(|error| Error::Claim(export.clone(), error))?;
        {
            let mut claims = lock(&self.claims);
            claims.retain(|earlier| earlier.strong_count() > 0);
            claims.push(Arc::downgrade(&member));
        }
        flush_leftovers(&member).await.map_err(|errno| Error::Member(export, errno.to_string()))?;
        Ok(member)
    }

    /// Claims an export that this attach may have had before, under the same token.
    pub async fn reclaim(
        &self,
        export: &RemoteExport,
        token: u128,
    ) -> Result<Arc<Member>, NotReclaimed> {
        let member = Member::claim(export.clone(), token, Claiming::Again, &self.settings).await?;
        flush_leftovers(&member).await?;
        Ok(member)
    }

    /// Gives up all that [`Self::claim`] has claimed, but for the members that are `kept`.
    pub async fn release_all_but(&self, kept: &[Arc<Member>]) {
        let mut claims: Vec<_> = lock(&self.claims).iter().filter_map(Weak::upgrade).collect();
        claims.retain(|member| !kept.iter().any(|kept| Arc::ptr_eq(kept, member)));
        join_all(claims.iter().map(|member| member.release())).await;
    }

    /// Publishes the volume's record for the redirector, and keeps it true.
    pub fn advertise(
        self: &Arc<Self>,
        run_dir: Arc<dyn RunDir>,
        device: String,
        geometry: Geometry,
        gathers: bool,
    ) -> io::Result<Advertised> {
        let mut publication = lock(&self.publication);
        let sets = publication.sets[..geometry.sets()].into();
        let withheld = publication.withheld[..geometry.sets()].into();
        let attached = Attached {
            device,
            geometry,
            sets,
            withheld,
            generation: publication.generation,
            gathers,
        };
        self.run_dir.get_or_init(|| run_dir).publish(&attached)?;
        publication.record = Some(attached);
        Ok(Advertised(self.clone()))
    }

    /// Tells the redirector that the volume has mirror records, and this geometry.
    pub fn publish_geometry(&self, geometry: &Geometry) {
        let mut publication = lock(&self.publication);
        publication.generation += 1;
        if let Some(attached) = &mut publication.record {
            attached.geometry = geometry.clone();
        }
        self.renew(&mut publication);
    }

    /// Tells the redirector of a set's copies, and where they may differ. When this returns, no pin can be proved by the earlier ones.
    pub fn publish(&self, set: usize, copies: Vec<AttachedCopy>, withheld: Vec<Range<u64>>) {
        let mut publication = lock(&self.publication);
        let count = publication.sets.len().max(set + 1);
        publication.sets.resize(count, Vec::new());
        publication.sets[set] = copies;
        publication.withheld.resize(count, Vec::new());
        publication.withheld[set] = withheld;
        publication.generation += u64::from(publication.generation > 0);
        self.renew(&mut publication);
    }

    /// Tells the file servers of a failed write. Call it before the kernel hears of the failure.
    pub fn note_failed_write(&self) {
        self.note_loss(|losses| losses.failed_writes += 1);
    }

    /// Tells the file servers that every request will fail, and gives up. Call it before the kernel hears of that.
    pub fn fail(&self, failure: VolumeFailure) {
        self.note_loss(|losses| losses.has_failed = true);
        self.give_up(failure);
    }

    /// Has attach end. Only the first failure is kept.
    pub fn give_up(&self, failure: VolumeFailure) {
        self.failure.send_modify(|first| _ = first.get_or_insert(failure));
    }

    fn renew(&self, publication: &mut Publication) {
        let (Some(attached), Some(run_dir)) = (&mut publication.record, self.run_dir.get()) else {
            return;
        };
        attached.sets = publication.sets[..attached.geometry.sets()].into();
        attached.withheld = publication.withheld[..attached.geometry.sets()].into();
        attached.generation = publication.generation;
        if let Err(error) = run_dir.publish(attached) {
            self.withdraw(publication);
            self.give_up(VolumeFailure::CopiesNotPublished(error.to_string()));
        }
    }

    fn withdraw(&self, publication: &mut Publication) {
        publication.record = None;
        if let Some(run_dir) = self.run_dir.get() {
            run_dir.withdraw();
        }
    }

    fn note_loss(&self, change: fn(&mut Losses)) {
        if let Some(Err(error)) = self.run_dir.get().map(|run_dir| run_dir.note_loss(change)) {
            self.give_up(VolumeFailure::LossNotPublished(error.to_string()));
        }
    }
}

impl Drop for Advertised {
    fn drop(&mut self) {
        self.0.withdraw(&mut lock(&self.0.publication));
    }
}

/// Flushes what an attach that died may have left in the node's cache, which the new member could not replay. A member
/// whose disk fails that is released.
async fn flush_leftovers(member: &Member) -> Result<(), Errno> {
    let flushed = member.flush().await;
    if flushed.is_err() {
        member.release().await;
    }
    flushed
}
