//! Puts the forwarding's programs on the interfaces that need them, and keeps the ways to the borrowing nodes up to date.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use nbd_proto::tunnel::AckPort;
use spiral_datalink::{Sender, Tuple};
use spiral_run_dir::status::ForwardingMethod;
use spiral_sys::bpf::{self, Hook};
use spiral_sys::fds::Watched;
use tokio::io::Interest;
use tracing::{info, warn};

use super::nodes::Obstacle::{self, NoForwarding, NoRoute};
use super::{Hub, Shared};
use crate::forwarding::{Entries, Loaded, NodeWay, Notices};

const UDP: u8 = 17;

pub struct Forwarder {
    pub loaded: Arc<Loaded>,
    may_use_xdp: bool,
    /// The interfaces that have the programs, by their indexes.
    hooks: Rc<RefCell<HashMap<u32, Hooks>>>,
}

/// Dropping it takes the programs off.
struct Hooks {
    _tcx: OwnedFd,
    xdp: Option<OwnedFd>,
}

/// Fetches the programs that `spiral net up` has left, unless this redirector has some. It keeps those, since
/// connections depend on their maps.
pub async fn follow(hub: &Shared) {
    if hub.borrow().forwarder.is_some() {
        return;
    }
    let fetched =
        tokio::task::spawn_blocking(Loaded::fetch).await.map_err(io::Error::other).flatten();
    // The status says that there is none, where a node would borrow.
    let Ok(Some(loaded)) = fetched else { return };
    if let Err(error) = start(hub, loaded) {
        warn!("cannot use the forwarding's maps, so nothing is lent: {error}");
    }
}

fn start(shared: &Shared, loaded: Loaded) -> io::Result<()> {
    let mut hub = shared.borrow_mut();
    let notices = Notices::open(&loaded)?;
    let watched = Watched::new(notices.as_fd().try_clone_to_owned()?, Interest::READABLE)?;
    Entries::open(&loaded, 0)?.clear()?;
    for (index, worker) in hub.workers.iter().enumerate() {
        worker.lock().entries = Some(Entries::open(&loaded, index)?);
    }
    hub.forwarder = Some(Forwarder {
        loaded: loaded.into(),
        may_use_xdp: hub.may_use_xdp,
        hooks: Rc::default(),
    });
    tokio::task::spawn_local(read_notices(shared.clone(), notices, watched));
    Ok(())
}

async fn read_notices(hub: Shared, mut notices: Notices, watched: Watched) {
    let workers = hub.borrow().workers.clone();
    while let Ok(mut ready) = watched.readable().await {
        ready.clear_ready();
        while let Some(notice) = notices.pop() {
            workers.of_connection(notice.tuple).with(|engine| {
                engine.loan_seen(notice.flow, Some(notice.seen), Instant::now());
                if notice.is_reset {
                    engine.doubt_loan(notice.flow);
                }
            });
            tokio::task::coop::consume_budget().await;
        }
    }
}

impl Forwarder {
    /// How ACKs are forwarded, if any interface has the programs.
    pub fn method(&self) -> Option<ForwardingMethod> {
        let hooks = self.hooks.borrow();
        let has_xdp = hooks.values().any(|hooks| hooks.xdp.is_some());
        (!hooks.is_empty()).then_some(if has_xdp {
            ForwardingMethod::Xdp
        } else {
            ForwardingMethod::Tc
        })
    }

    fn has_xdp(&self, interface: u32) -> bool {
        self.hooks.borrow().get(&interface).is_some_and(|hooks| hooks.xdp.is_some())
    }

    /// A card may pause for seconds while it is given an XDP program, so that is done on another thread.
    fn add_xdp(&self, interface: u32) {
        let loaded = self.loaded.clone();
        let hooks = self.hooks.clone();
        let attach = move || bpf::attach(loaded.forward_early.as_fd(), interface, Hook::Xdp);
        tokio::task::spawn_local(async move {
            match tokio::task::spawn_blocking(attach).await.map_err(io::Error::other).flatten() {
                Ok(link) => {
                    info!("interface {interface} forwards ACKs by XDP");
                    hooks.borrow_mut().entry(interface).and_modify(|hooks| hooks.xdp = Some(link));
                }
                Err(error) => info!(
                    "interface {interface} forwards ACKs by tc, since it takes no XDP program: {error}"
                ),
            }
        });
    }
}

impl Hub {
    /// Makes sure that an interface has the programs.
    pub(super) fn hook(&mut self, interface: u32) -> io::Result<()> {
        let forwarder = self.forwarder.as_ref().ok_or(io::ErrorKind::Unsupported)?;
        if forwarder.hooks.borrow().contains_key(&interface) {
            return Ok(());
        }
        self.routes.describe(interface)?.mac.ok_or(io::ErrorKind::Unsupported)?;
        let tcx = bpf::attach(forwarder.loaded.forward.as_fd(), interface, Hook::Tcx)?;
        forwarder.hooks.borrow_mut().insert(interface, Hooks { _tcx: tcx, xdp: None });
        if forwarder.may_use_xdp && self.links.polls_a_ring(interface) {
            forwarder.add_xdp(interface);
        }
        Ok(())
    }

    /// Finds the way to each node that borrows, which may have changed. It is called every second, and before a loan to a
    /// node that has only just said so.
    pub(super) fn follow_borrowers(&mut self) {
        if let Some(forwarder) = &self.forwarder {
            forwarder
                .hooks
                .borrow_mut()
                .retain(|interface, _| self.routes.describe(*interface).is_ok());
        }
        for worker in self.workers.clone().iter() {
            let borrowers = worker.lock().nodes.borrowers();
            for (node, ends, port) in borrowers {
                let way = self.way_to(ends, port);
                worker.lock().set_way(node, way);
            }
        }
    }

    /// `ends` are the server's end of the node's tunnel, and the node's.
    fn way_to(&mut self, ends: [SocketAddr; 2], port: AckPort) -> Result<NodeWay, Obstacle> {
        self.forwarder.as_ref().ok_or(NoForwarding)?;
        let [source, node] = ends.map(|end| end.ip().to_canonical());
        let tuple = Tuple { server: (source, 0).into(), client: (node, port.udp_port).into() };
        let sender = Sender { protocol: UDP, uid: rustix::process::geteuid().as_raw() };
        let route = self
            .routes
            .lookup_flow(tuple, sender, 0)
            .ok()
            .filter(|route| route.unicast && !route.encapsulates)
            .ok_or(NoRoute)?;
        let own_mac = route.interface.mac.ok_or(NoRoute)?;
        let (next_hop_mac, _) = self.routes.neighbour(&route).ok_or(NoRoute)?;
        let interface = route.interface_index;
        // A card takes frames from another's XDP only while it has a program of its own.
        self.hook(interface).map_err(|_| NoForwarding)?;
        let takes_xdp =
            self.forwarder.as_ref().is_some_and(|forwarder| forwarder.has_xdp(interface));
        Ok(NodeWay { interface, takes_xdp, own_mac, next_hop_mac, source, node, port })
    }
}
