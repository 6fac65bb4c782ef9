//! `tp_read`: check the socket, map, pin, map again, check the pins, mark, and say what to write.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nbd_proto::control::{Reply, Run, Window};
use nbd_proto::reason::Reason;
use nbd_proto::tunnel::FlowId;
use spiral_config::attached::Attached;
use tokio::sync::oneshot;

use super::foreign::{Foreign, on_disk_thread};
use super::socket::ClientSocket;
use super::{Hub, Shared, nodes, storage};
use crate::engine::{Engine, Located};
use crate::resolve::{self, Plan};

/// How often a file that changes under the pins is mapped before it goes the ordinary way.
const MAX_TRIES: usize = 3;
/// A pin's answer waits for the disk. A dead node is noticed sooner, by its pings.
const PIN_TIMEOUT: Duration = Duration::from_secs(30);
const LEARNING_STEP: Duration = Duration::from_millis(2);
const LEARNING_STEPS: usize = 150;
/// How much goes the ordinary way at a time while a base is being learnt.
const LEARNING_BYTES: u32 = 256 << 10;

pub async fn read(hub: &Shared, window: Window, fds: Vec<Foreign<OwnedFd>>) -> Reply {
    let everything = |reason| vec![Run { len: window.len, ordinary: Some(reason) }];
    let namespace = hub.borrow().namespace;
    // A descriptor that did not arrive was one past this process's limit.
    let opened = <[_; 2]>::try_from(fds).map_err(|_| Reason::Busy);
    let opened = opened.and_then(|[socket, file]| {
        Ok((Rc::new(ClientSocket::inspect(socket, namespace)?), Arc::new(file.map(File::from))))
    });
    let runs = match opened {
        Ok((socket, file)) => {
            let granted = grant(hub, &socket, &file, window).await;
            if socket.is_marked() && granted.iter().flatten().all(|run| run.ordinary.is_some()) {
                hub.borrow_mut().unmark(&socket, None);
            }
            match granted {
                Err(Reason::FileChanging | Reason::NoSequenceBase) if window.ahead => {
                    return Reply::Done;
                }
                Err(reason @ Reason::NoSequenceBase)
                    if hub.borrow().engine.is_learning(socket.id) =>
                {
                    vec![Run { len: window.len.min(LEARNING_BYTES), ordinary: Some(reason) }]
                }
                granted => granted.unwrap_or_else(everything),
            }
        }
        Err(reason) => everything(reason),
    };
    let counters = &mut hub.borrow_mut().engine.counters;
    for run in &runs {
        run.ordinary.inspect(|reason| counters.went_ordinary(*reason, 1, run.len.into()));
    }
    Reply::Granted { runs }
}

/// One flow's turn to read. However that ends, pins that were not committed are released.
struct Turn<'a>(&'a Shared, FlowId);

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut hub = self.0.borrow_mut();
        hub.reading.remove(&self.1);
        hub.cancel(self.1);
    }
}

async fn grant(
    hub: &Shared,
    socket: &Rc<ClientSocket>,
    file: &Arc<Foreign<File>>,
    window: Window,
) -> Result<Vec<Run>, Reason> {
    hub.borrow_mut().admit(socket)?;
    let _turn = Turn(hub, socket.id);
    for _ in 1..MAX_TRIES {
        match try_grant(hub, socket, file, window).await {
            Err(Reason::FileChanging) => hub.borrow_mut().cancel(socket.id),
            outcome => return outcome,
        }
    }
    try_grant(hub, socket, file, window).await
}

async fn try_grant(
    hub: &Shared,
    socket: &Rc<ClientSocket>,
    file: &Arc<Foreign<File>>,
    window: Window,
) -> Result<Vec<Run>, Reason> {
    let run_dir = hub.borrow().run_dir.clone();
    let (volume, plan) = on_disk_thread(file, move |file| {
        Ok((
            storage::volume_of(file, &run_dir)?,
            resolve::plan(file, window.file_offset, window.len)?,
        ))
    })
    .await?;
    let (parts, runs) = locate(hub, socket.id, &volume, &plan).await?;
    if parts.is_empty() {
        return Ok(runs);
    }
    if !hub.borrow().engine.has_base(socket.id) && !hub.borrow_mut().learn(socket) {
        start_learning(hub, socket)?;
        return Err(Reason::NoSequenceBase);
    }
    ask_nodes(hub, socket.id, |engine| engine.pin(socket.id, &parts)).await?;
    on_disk_thread(file, move |file| resolve::confirm(file, &plan)).await?;
    ask_nodes(hub, socket.id, |engine| engine.check(socket.id)).await?;
    hub.borrow_mut().commit(socket, window.stream_offset)?;
    Ok(runs)
}

/// Waits until the nodes have answered what `ask` sends them about the flow's window.
async fn ask_nodes(
    hub: &Shared,
    id: FlowId,
    ask: impl FnOnce(&mut Engine) -> Result<(), Reason>,
) -> Result<(), Reason> {
    let (sender, answered) = oneshot::channel();
    {
        let mut hub = hub.borrow_mut();
        ask(&mut hub.engine)?;
        hub.waiting.insert(id, sender);
        hub.act();
    }
    // Whatever ended the wait, the engine knows the outcome.
    drop(tokio::time::timeout(PIN_TIMEOUT, answered).await);
    hub.borrow().engine.pinned(id)
}

/// Translates the plan to the nodes: the parts to pin, and the runs that the application will write.
async fn locate(
    hub: &Shared,
    id: FlowId,
    volume: &Attached,
    plan: &Plan,
) -> Result<(Vec<Located>, Vec<Run>), Reason> {
    let mut nodes = Vec::new();
    for (address, _) in &volume.members {
        nodes.push(nodes::reach(hub, address).await?);
    }
    let (hub, now) = (hub.borrow(), Instant::now());
    let (mut parts, mut runs) = (Vec::new(), Vec::<Run>::new());
    let mut add_run = |len, ordinary| match runs.last_mut() {
        _ if len == 0 => {}
        Some(last) if last.ordinary == ordinary => last.len += len,
        _ => runs.push(Run { len, ordinary }),
    };
    let mut skip = 0;
    for placed in &plan.placed {
        add_run(placed.skip - skip, Some(Reason::NoBlocks));
        skip = placed.skip;
        for chunk in volume.layout.chunks(placed.volume_offset, placed.len) {
            let (node, token) = (nodes[chunk.member], volume.members[chunk.member].1);
            let obstacle = (!hub.nodes.is_up(node))
                .then_some(Reason::NodeDown)
                .or(hub.engine.is_blocked(id, node, now).then_some(Reason::PathBlocked));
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

/// Marks the socket while it sends ordinary bytes, to learn its base from them.
fn start_learning(shared: &Shared, socket: &Rc<ClientSocket>) -> Result<(), Reason> {
    let mut hub = shared.borrow_mut();
    if !hub.engine.may_learn(socket.id, Instant::now()) {
        return Ok(());
    }
    hub.drain_capture();
    let before = socket.progress()?;
    socket.set_marked(true)?;
    // If data left in between, the caller takes the mark off again, and the next window has another try.
    if socket.progress()?.sent != before.sent {
        return Ok(());
    }
    hub.engine.begin_learning(socket.id, before);
    let (hub, socket) = (shared.clone(), socket.clone());
    tokio::task::spawn_local(async move {
        for _ in 0..LEARNING_STEPS {
            tokio::time::sleep(LEARNING_STEP).await;
            if hub.borrow_mut().learn(&socket) {
                break;
            }
        }
        let mut hub = hub.borrow_mut();
        hub.engine.abandon_learning(socket.id, Instant::now());
        hub.unmark(&socket, None);
    });
    Ok(())
}

impl Hub {
    /// Takes the socket's mark off if that is safe, and returns whether it is off. Of a socket that an
    /// earlier redirector marked only its application can say where the placeholders end.
    pub(super) fn unmark(&mut self, socket: &ClientSocket, placeholders_end: Option<u64>) -> bool {
        let Ok(progress) = socket.progress() else { return false };
        // Packets that are still here would be overtaken, or taken for an unknown flow's.
        self.drain_capture();
        let safe = if self.engine.knows(socket.id) {
            self.engine.unmark(socket.id, progress.acked, Instant::now())
        } else {
            placeholders_end.is_some_and(|end| end <= progress.acked)
        };
        self.act();
        safe && socket.set_marked(false).is_ok()
    }

    /// Returns whether the flow has a base now.
    fn learn(&mut self, socket: &ClientSocket) -> bool {
        // The packets are held back for the moment, or their ACKs would release more at once.
        self.collect_capture();
        let known = socket
            .progress()
            .is_ok_and(|progress| self.engine.conclude_learning(socket.id, &progress));
        self.flush();
        known
    }

    /// Checks that the socket can be redirected now, and gives it the turn to read.
    fn admit(&mut self, socket: &ClientSocket) -> Result<(), Reason> {
        let (id, tuple, progress, now) =
            (socket.id, socket.tuple, socket.progress()?, Instant::now());
        let known = self.engine.knows(id);
        if !progress.open || !known && socket.is_marked() {
            return Err(Reason::UnsupportedSocket);
        }
        if !known && !self.handshakes.is_registered(tuple.server.port()) {
            return Err(Reason::PortNotRegistered);
        }
        let mtu = self.check_path(tuple)?;
        if !known {
            self.drain_capture();
            self.engine.open(id, tuple, self.handshakes.take_base(tuple), now)?;
        }
        self.engine.set_mtu(id, mtu);
        self.engine.progress(id, progress.acked, now);
        self.act();
        if self.reading.insert(id) { Ok(()) } else { Err(Reason::Busy) }
    }

    fn cancel(&mut self, id: FlowId) {
        self.waiting.remove(&id);
        self.engine.cancel(id);
        self.act();
    }

    fn commit(&mut self, socket: &ClientSocket, stream_offset: u64) -> Result<(), Reason> {
        let before = socket.progress()?;
        socket.set_marked(true)?;
        self.engine.commit(socket.id, stream_offset, &before, &socket.progress()?)
    }
}
