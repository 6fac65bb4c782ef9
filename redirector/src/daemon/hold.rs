//! Does for a hold what the engine asks: maps the file on a thread that may wait, and waits for the nodes.

use std::fs::File;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nbd_proto::control::Run;
use nbd_proto::reason::Reason;
use pollster::block_on;
use spiral_run_dir::attached::{Attached, AttachedCopy};
use tokio::sync::oneshot;

use super::foreign::{Foreign, on_disk_thread};
use super::worker::Worker;
use super::{Shared, nodes};
use crate::engine::{HoldId, Member, Step, Volume, Wanted};
use crate::resolve::{self, Plan};
use crate::storage::{self, OnVolume};

/// A pin's answer waits for the disk. A dead node is noticed sooner, by its pings.
const PIN_TIMEOUT: Duration = Duration::from_secs(30);

/// A hold in the engine. Dropping it releases the pins that were not placed.
pub struct Held {
    pub worker: Worker,
    pub id: HoldId,
}

impl Drop for Held {
    fn drop(&mut self) {
        let mut worker = self.worker.lock();
        worker.waiting.remove(&self.id);
        worker.engine.drop_hold(self.id);
        worker.act();
    }
}

/// Returns the runs to write, and the hold if any run is placeholders.
pub async fn take(
    hub: &Shared,
    worker: &Worker,
    wanted: Wanted,
    file: &Arc<Foreign<File>>,
) -> Result<(Vec<Run>, Option<Held>), Reason> {
    let id = worker.with(|engine| engine.begin_hold(wanted, Instant::now()));
    let held = Held { worker: worker.clone(), id };
    let mut attached = None;
    loop {
        let step = worker.lock().engine.next_step(id);
        match step {
            Step::Map(span) => {
                let map = move |file: &OnVolume<'_>| {
                    let plan = block_on(resolve::plan(file, span.offset, span.len))?;
                    let confirmed = confirm(file, &plan);
                    Ok((plan, confirmed))
                };
                let (found, (plan, confirmed)) = on_volume(hub, file, None, map).await?;
                let volume = reach_members(worker, attached.insert(found)).await?;
                worker.with(|engine| {
                    engine.handle_plan(id, plan, confirmed, &volume, Instant::now())
                });
            }
            Step::Confirm(plan) => {
                let confirm = move |file: &OnVolume<'_>| confirm(file, &plan);
                let confirmed = on_volume(hub, file, attached.take(), confirm).await;
                let generation = confirmed.map(|(_, generation)| generation);
                worker.with(|engine| engine.handle_confirmation(id, generation));
            }
            Step::Wait => held.advanced().await?,
            Step::Done(runs) => {
                let runs = runs?;
                let has_pins = runs.iter().any(|run| run.ordinary.is_none());
                return Ok((runs, has_pins.then_some(held)));
            }
        }
    }
}

/// Takes a hold that nobody waits for. The engine keeps its pins once they are proved, and if they are not, each reader
/// takes a hold of its own.
pub fn take_for_engine(hub: &Shared, worker: &Worker, wanted: Wanted, file: &Arc<Foreign<File>>) {
    let hub = hub.clone();
    let worker = worker.clone();
    let file = file.clone();
    tokio::task::spawn_local(async move { drop(take(&hub, &worker, wanted, &file).await) });
}

impl Held {
    async fn advanced(&self) -> Result<(), Reason> {
        let (sender, advanced) = oneshot::channel();
        {
            let mut worker = self.worker.lock();
            // The worker's own thread may have taken the answers meanwhile.
            if worker.engine.next_step(self.id) != Step::Wait {
                return Ok(());
            }
            worker.waiting.insert(self.id, sender);
        }
        tokio::time::timeout(PIN_TIMEOUT, advanced).await.map(drop).map_err(|_| Reason::NodeDown)
    }
}

/// Returns the volume's generation, if the plan still holds.
fn confirm(file: &OnVolume<'_>, plan: &Plan) -> Result<u64, Reason> {
    block_on(resolve::confirm(file, plan)).and_then(|()| file.generation())
}

/// Runs `work` on a thread that may wait. The file's volume is looked up unless it is `known`, and returned.
async fn on_volume<T: Send + 'static>(
    hub: &Shared,
    file: &Arc<Foreign<File>>,
    known: Option<Attached>,
    work: impl FnOnce(&OnVolume<'_>) -> Result<T, Reason> + Send + 'static,
) -> Result<(Attached, T), Reason> {
    let run_dir = hub.borrow().run_dir.clone();
    let io_errors = hub.borrow().io_errors.clone();
    let run = move |file: &File| {
        let volume = known.map_or_else(|| storage::volume_of(file, &run_dir, &io_errors), Ok)?;
        let done =
            work(&OnVolume { file, volume: &volume, run_dir: &run_dir, io_errors: &io_errors })?;
        Ok((volume, done))
    };
    on_disk_thread(file, run).await
}

async fn reach_members(worker: &Worker, attached: &Attached) -> Result<Volume, Reason> {
    let mut sets = Vec::new();
    for set in &attached.sets {
        let mut members = Vec::new();
        for &AttachedCopy { ref node, token, is_current } in set {
            let node = nodes::reach(worker, node, set.len() > 1).await?;
            members.push(Member { node, token, tunnel_version: None, is_current });
        }
        sets.push(members);
    }
    // Only now, since a tunnel may have ended while a later one was awaited.
    for member in sets.iter_mut().flatten() {
        member.tunnel_version = worker.lock().nodes.tunnel_version(member.node);
    }
    Ok(Volume { geometry: attached.geometry.clone(), sets, generation: attached.generation })
}
