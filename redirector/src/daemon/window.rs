//! Pins a range of a file: map, pin, map again, and check the pins.

use std::fs::File;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nbd_proto::control::{Run, Span};
use nbd_proto::reason::Reason;
use nbd_proto::tunnel::{FlowId, SEAL_VERSION};
use spiral_host::attached::Attached;
use tokio::sync::oneshot;

use super::foreign::{Foreign, on_disk_thread};
use super::{Shared, nodes};
use crate::engine::{Located, WindowId};
use crate::resolve::{self, Plan};
use crate::storage;
use crate::storage::OnVolume;

/// How often a file that changes under the pins is mapped before it goes the ordinary way.
const MAX_TRIES: usize = 3;
/// A pin's answer waits for the disk. A dead node is noticed sooner, by its pings.
const PIN_TIMEOUT: Duration = Duration::from_secs(30);

/// What the pins are for.
#[derive(Clone, Copy)]
pub enum Purpose {
    Datagram,
    Stream(FlowId),
    /// Each pin gets a run of its own.
    Records(FlowId),
}

/// A window in the engine. Dropping it releases the pins that were not committed.
pub struct Pinned {
    pub hub: Shared,
    pub id: WindowId,
}

impl Drop for Pinned {
    fn drop(&mut self) {
        let mut hub = self.hub.borrow_mut();
        hub.waiting.remove(&self.id);
        hub.engine.cancel(self.id);
        hub.act();
    }
}

/// Returns the runs to write, and the pins if any run is placeholders. Nodes that cannot serve the purpose
/// are left out. `approve` sees the parts before they are pinned.
pub async fn pin(
    hub: &Shared,
    purpose: Purpose,
    file: &Arc<Foreign<File>>,
    span: Span,
    approve: impl Fn(&[Located], &[Run]) -> Result<(), Reason>,
) -> Result<(Vec<Run>, Option<Pinned>), Reason> {
    let attempt = async || {
        let run_dir = hub.borrow().run_dir.clone();
        let io_errors = hub.borrow().io_errors.clone();
        let map = move |file: &File| {
            let volume = storage::volume_of(file, &run_dir, &io_errors)?;
            let plan = resolve::plan(
                &OnVolume { file, volume: &volume, run_dir: &run_dir, io_errors: &io_errors },
                span.offset,
                span.len,
            )?;
            Ok((volume, run_dir, io_errors, plan))
        };
        let (volume, run_dir, io_errors, plan) = on_disk_thread(file, map).await?;
        let (parts, runs) = locate(hub, purpose, &volume, &plan).await?;
        if parts.is_empty() {
            return Ok((runs, None));
        }
        approve(&parts, &runs)?;
        let id = hub.borrow_mut().engine.pin(&parts)?;
        let pinned = Pinned { hub: hub.clone(), id };
        pinned.answer().await?;
        let confirm = move |file: &File| {
            resolve::confirm(
                &OnVolume { file, volume: &volume, run_dir: &run_dir, io_errors: &io_errors },
                &plan,
            )
        };
        on_disk_thread(file, confirm).await?;
        hub.borrow_mut().engine.check(id)?;
        pinned.answer().await?;
        Ok((runs, Some(pinned)))
    };
    for _ in 1..MAX_TRIES {
        match attempt().await {
            Err(Reason::FileChanging) => {}
            outcome => return outcome,
        }
    }
    attempt().await
}

impl Pinned {
    /// Sends the nodes what the engine has just asked about the window, and waits for their answers.
    async fn answer(&self) -> Result<(), Reason> {
        let (sender, answered) = oneshot::channel();
        self.hub.borrow_mut().waiting.insert(self.id, sender);
        self.hub.borrow_mut().act();
        // Whatever ended the wait, the engine knows the outcome.
        drop(tokio::time::timeout(PIN_TIMEOUT, answered).await);
        self.hub.borrow().engine.pinned(self.id)
    }
}

/// Translates the plan to the nodes: the parts to pin, and the runs that the application will write.
async fn locate(
    hub: &Shared,
    purpose: Purpose,
    volume: &Attached,
    plan: &Plan,
) -> Result<(Vec<Located>, Vec<Run>), Reason> {
    let mut nodes = Vec::new();
    for (address, _) in &volume.members {
        nodes.push(nodes::reach(hub, address).await?);
    }
    let (hub, now) = (hub.borrow(), Instant::now());
    let (mut parts, mut runs) = (Vec::new(), Vec::<Run>::new());
    let is_for_records = matches!(purpose, Purpose::Records(_));
    let mut add_run = |len, ordinary: Option<Reason>| match runs.last_mut() {
        _ if len == 0 => {}
        Some(last) if last.ordinary == ordinary && (ordinary.is_some() || !is_for_records) => {
            last.len += len
        }
        _ => runs.push(Run { len, ordinary }),
    };
    let mut skip = 0;
    for placed in &plan.mapped {
        add_run(placed.skip - skip, Some(Reason::NoBlocks));
        skip = placed.skip;
        for chunk in volume.layout.chunks(placed.volume_offset, placed.len) {
            let (node, token) = (nodes[chunk.member], volume.members[chunk.member].1);
            let obstacle = match purpose {
                _ if !hub.nodes.is_up(node) => Some(Reason::NodeDown),
                Purpose::Records(_) if !hub.nodes.speaks(node, SEAL_VERSION) => {
                    Some(Reason::Outdated)
                }
                Purpose::Stream(id) | Purpose::Records(id) => {
                    hub.engine.is_blocked(id, node, now).then_some(Reason::PathBlocked)
                }
                Purpose::Datagram => None,
            };
            if obstacle.is_none() {
                parts.push(Located { skip, len: chunk.len, node, token, offset: chunk.offset });
            }
            add_run(chunk.len, obstacle);
            skip += chunk.len;
        }
    }
    add_run(plan.len - skip, Some(Reason::NoBlocks));
    Ok((parts, runs))
}
