//! A volume: spreads each request over the mirror sets that hold its bytes.

use std::io;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use nbd_proto::geometry::Geometry;
use nbd_proto::transmission::{Command, Errno, Request};
use spiral_config::RemoteExport;
use spiral_offsets::VolumeOffset;
use spiral_run_dir::condition::{Comparison, MemberCondition};
use spiral_sys::lock;
use tracing::info;

use crate::Backing;
use crate::gather::{Gatherer, Publish, Taken};
use crate::history::Versions;
use crate::member::Member;
use crate::mirror::{CopyView, Mirror, Outline, Regions, Shape};
use crate::run_dir::RunDir;
use crate::server::{Advertised, Server, VolumeFailure};
use crate::zones::Zones;

pub struct Volume {
    pub server: Arc<Server>,
    /// The id in its mirror records, if it ever has any.
    pub id: u64,
    /// The writes under way, from the time when the volume is advertised.
    zones: OnceLock<Zones>,
    is_recorded: AtomicBool,
    parts: Mutex<Arc<Parts>>,
    /// The outline that this attach has last stored. The lock is held while the volume is put on record.
    outline: tokio::sync::Mutex<Option<Outline>>,
    has_learnt_ids: AtomicBool,
}

/// What a volume consists of, until it grows.
#[derive(Clone)]
pub struct Parts {
    pub geometry: Geometry,
    pub sets: Vec<Arc<Set>>,
}

pub struct Set {
    pub mirror: Arc<Mirror>,
    /// If the set has a gatherer, all its requests go through that.
    gatherer: OnceLock<Arc<Gatherer>>,
}

impl Volume {
    /// `id` is that of the volume's mirror records, if it has any.
    pub fn new(server: Arc<Server>, parts: Parts, id: Option<u64>) -> Self {
        server.sets.store(parts.sets.len(), SeqCst);
        if id.is_some() {
            server.publish_geometry(&parts.geometry);
        }
        Self {
            is_recorded: id.is_some().into(),
            id: id.unwrap_or_else(|| server.random_id()),
            server,
            zones: OnceLock::new(),
            parts: Mutex::new(parts.into()),
            outline: Default::default(),
            has_learnt_ids: false.into(),
        }
    }

    pub fn parts(&self) -> Arc<Parts> {
        lock(&self.parts).clone()
    }

    /// Puts the volume on record as made of `parts`, and then uses those. The first set's record is stored last,
    /// since that is what an attach goes by.
    pub async fn record(&self, parts: Parts) -> Result<(), Errno> {
        let turn = self.outline.lock().await;
        let others = &parts.sets[1..];
        for set in others {
            set.mirror.record_as(self.id, None).await?;
        }
        let members =
            others.iter().flat_map(|set| set.mirror.copies()).map(|copy| copy.export).collect();
        let shape = Shape { geometry: parts.geometry.to_string(), members };
        parts.sets[0].mirror.record_as(self.id, Some(shape)).await?;
        self.is_recorded.store(true, SeqCst);
        self.server.publish_geometry(&parts.geometry);
        self.server.sets.store(parts.sets.len(), SeqCst);
        *lock(&self.parts) = parts.into();
        drop(turn);
        self.record_outline().await;
        Ok(())
    }

    /// Gives every set the volume's outline, if that has changed. After a failure, [`Self::keep_outline`] tries again.
    async fn record_outline(&self) {
        let mut stored = self.outline.lock().await;
        if !self.is_recorded() || !self.has_learnt_ids.load(SeqCst) {
            return;
        }
        let parts = self.parts();
        let sets = parts.sets.iter().map(|set| set.mirror.outline()).collect();
        let outline = Outline { geometry: parts.geometry.to_string(), sets };
        if stored.as_ref().is_some_and(|stored| stored.is_like(&outline)) {
            return;
        }
        let stores = parts.sets.iter().map(|set| set.mirror.record_outline(outline.clone()));
        *stored = join_all(stores).await.iter().all(Result::is_ok).then_some(outline);
    }

    /// Follows the changes that the sets make by themselves, such as the end of a replacement.
    async fn keep_outline(self: Arc<Self>) {
        const INTERVAL: Duration = Duration::from_secs(1);
        while self.pause(INTERVAL).await {
            self.record_outline().await;
        }
    }

    /// Sleeps, and returns whether the volume is still open.
    pub async fn pause(&self, time: Duration) -> bool {
        self.parts().sets[0].mirror.pause(time).await
    }

    pub fn is_recorded(&self) -> bool {
        self.is_recorded.load(SeqCst)
    }

    /// What the server is to remember of the records.
    pub fn versions(&self) -> Versions {
        if !self.is_recorded() {
            return Versions::default();
        }
        let sets = self.parts().sets.iter().map(|set| set.mirror.stored_version()).collect();
        Versions { volume: self.id, sets }
    }

    pub fn copies(&self) -> Vec<CopyView> {
        self.parts().sets.iter().flat_map(|set| set.mirror.copies()).collect()
    }

    pub fn exports(&self) -> Vec<RemoteExport> {
        self.copies().into_iter().map(|copy| copy.export).collect()
    }

    /// The members that are there.
    pub fn members(&self) -> Vec<Arc<Member>> {
        self.copies().into_iter().filter_map(|copy| copy.member).collect()
    }

    pub fn conditions(&self) -> (Vec<MemberCondition>, Comparison) {
        let mut members = Vec::new();
        let mut total = Comparison::default();
        for (number, set) in self.parts().sets.iter().enumerate() {
            for copy in set.mirror.copies() {
                let own = copy.member.map(|member| member.condition()).unwrap_or_default();
                members.push(MemberCondition {
                    export: copy.export.to_string(),
                    trouble: own.trouble.clone().or(copy.trouble),
                    set: Some(number),
                    state: copy.state,
                    behind_bytes: copy.behind_bytes,
                    most_behind_bytes: copy.most_behind_bytes,
                    is_replacement: copy.is_replacement,
                    is_slow: copy.is_slow,
                    ..own
                });
            }
            let comparison = set.mirror.comparison();
            total.unresolved_bytes += comparison.unresolved_bytes;
            total.new_bytes += comparison.new_bytes;
            total.scrub_left_bytes += comparison.scrub_left_bytes;
            total.damaged_bytes += comparison.damaged_bytes;
        }
        (members, total)
    }

    /// The ranges of the volume of which no good copy is known.
    pub fn damaged_ranges(&self) -> Vec<Range<u64>> {
        let parts = self.parts();
        let sets = parts.sets.iter().enumerate();
        sets.flat_map(|(number, set)| parts.on_volume(number, &set.mirror.damaged())).collect()
    }

    /// Reads the ids of the current copies' disks, so that no other disk is taken for one of them.
    pub async fn learn_ids(self: &Arc<Self>) -> Result<(), Errno> {
        for set in &self.parts().sets {
            set.mirror.learn_ids().await?;
        }
        self.has_learnt_ids.store(true, SeqCst);
        self.record_outline().await;
        tokio::spawn(self.clone().keep_outline());
        Ok(())
    }

    /// Lets the redirector pin the volume, and gathers the writes for each set whose nodes have commit logs. Nothing
    /// may write meanwhile.
    pub async fn advertise(
        &self,
        run_dir: Arc<dyn RunDir>,
        device: String,
    ) -> io::Result<Advertised> {
        let parts = self.parts();
        let mut gathers = false;
        for (number, set) in parts.sets.iter().enumerate() {
            if set.has_commit_logs().await {
                for copy in set.mirror.copies() {
                    info!("{} has a commit log", copy.export);
                }
                let run_dir = run_dir.clone();
                let publish =
                    move |begun, applied| run_dir.set_batch_progress(number, begun, applied);
                set.gather(self.server.clone(), Box::new(publish));
                gathers = true;
            }
        }
        self.zones.get_or_init(|| Zones::new(run_dir.clone()));
        self.server.advertise(run_dir, device, parts.geometry.clone(), gathers)
    }

    /// Leaves every write durable, and the copies known to be equal. Nothing may write meanwhile.
    pub async fn settle(&self) -> Result<(), Errno> {
        self.execute(Request::new(Command::Flush, 0, 0), Bytes::new()).await?;
        join_all(self.parts().sets.iter().map(|set| set.mirror.settle()))
            .await
            .into_iter()
            .collect()
    }

    pub async fn close(&self) {
        join_all(self.parts().sets.iter().map(|set| set.mirror.close())).await;
    }
}

impl Backing for Volume {
    fn size(&self) -> u64 {
        self.parts().geometry.size()
    }

    async fn execute(&self, request: Request, mut data: Bytes) -> Result<Bytes, Errno> {
        let parts = self.parts();
        request.validate(parts.geometry.size())?;
        let _under_way = match self.zones.get() {
            Some(zones) if request.command.modifies() && self.is_recorded() => Some(
                zones.begin(request.offset..request.offset.saturating_add(request.len.into()))?,
            ),
            _ => None,
        };
        let mut pieces = Vec::new();
        if request.command == Command::Flush {
            pieces.extend(parts.sets.iter().map(|set| set.execute(request, Bytes::new())));
        } else {
            for chunk in parts.geometry.chunks(VolumeOffset(request.offset), request.len) {
                let piece = Request { offset: chunk.offset, len: chunk.len, ..request };
                pieces.push(
                    parts.sets[chunk.member].execute(piece, data.split_to(piece.payload_len())),
                );
            }
        }
        // Even after an error every piece is awaited, so that none lands after a later write.
        let mut read = join_all(pieces).await.into_iter().collect::<Result<Vec<_>, _>>()?;
        Ok(if read.len() == 1 { read.remove(0) } else { read.concat().into() })
    }
}

impl Parts {
    /// The first ranges of the volume that lie in these regions of a set.
    pub fn on_volume(&self, set: usize, regions: &Regions) -> Vec<Range<u64>> {
        /// Damage beyond this many ranges of one set is counted, and not traced to its files.
        const MAX_RANGES: usize = 65_536;
        const STEP_BYTES: u64 = 1 << 30;
        let steps = regions.ranges().flat_map(|range| {
            let starts = range.clone().step_by(STEP_BYTES.try_into().expect("it fits 32 bits"));
            starts.map(move |start| start..range.end.min(start + STEP_BYTES))
        });
        steps.flat_map(|step| self.geometry.volume_ranges(set, step)).take(MAX_RANGES).collect()
    }
}

impl Set {
    pub fn new(mirror: Arc<Mirror>) -> Arc<Self> {
        Arc::new(Self { mirror, gatherer: OnceLock::new() })
    }

    /// Whether each member that is there has a commit log.
    async fn has_commit_logs(&self) -> bool {
        for member in self.mirror.copies().into_iter().filter_map(|copy| copy.member) {
            if !member.has_commit_log().await {
                return false;
            }
        }
        true
    }

    fn gather(&self, server: Arc<Server>, publish: Publish) {
        let mirror = self.mirror.clone();
        let gatherer = self.gatherer.get_or_init(|| Gatherer::new(publish)).clone();
        tokio::spawn(async move {
            let errno = gatherer.run(&*mirror).await;
            let export = mirror.copies().swap_remove(0).export;
            server.give_up(VolumeFailure::GatheredWrites(export, errno));
        });
    }

    async fn execute(&self, request: Request, mut data: Bytes) -> Result<Bytes, Errno> {
        if let Some(gatherer) = self.gatherer.get() {
            match gatherer.take(request, data).await? {
                Taken::Until(batch) => return gatherer.wait(batch).await.map(|()| Bytes::new()),
                Taken::Not(returned) => data = returned,
            }
        }
        self.mirror.execute(request, data).await
    }
}
