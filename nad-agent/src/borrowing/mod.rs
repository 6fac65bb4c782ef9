//! Borrowing: the node sends long ranges with TCP sockets of its own, in the server's name.
//!
//! `nad-core` decides what is written to such a `socket`. A connection always has the same `thread`, and each tunnel
//! keeps track of its own in `loans`.

mod loans;
mod socket;
mod thread;

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::sync::{Arc, Mutex};

use nbd_proto::tunnel::{AckPort, Borrowing, MAX_NETWORK_ID};
use spiral_config::Agent;
use spiral_datalink::Tuple;
use spiral_datalink::inlet::Inlet;
use spiral_sys::lock;
use tracing::{info, warn};

pub use self::loans::Loans;
use self::thread::Mailbox;
use crate::senders::Egress;

pub struct Borrower {
    state: Borrowing,
    inlet: Mutex<Option<Inlet>>,
    threads: Vec<Arc<Mailbox>>,
    hasher: RandomState,
}

impl Borrower {
    /// If the node cannot borrow as its operator has asked, that is logged, and it sends in the other way.
    pub fn start(agent: &Agent, egress: &Arc<Egress>, workers: usize) -> Self {
        let mut borrower = Self {
            state: Borrowing::Off,
            inlet: Mutex::default(),
            threads: Vec::new(),
            hasher: RandomState::new(),
        };
        if !agent.borrow {
            return borrower;
        }
        borrower.state = match borrower.set_up(agent.listen.port(), egress, workers) {
            Ok(port) => {
                info!("borrowing connections, whose ACKs come to UDP port {}", port.udp_port);
                Borrowing::On(port)
            }
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                warn!(
                    "this node borrows no connections, since it lacks CAP_NET_ADMIN; run `nad-agent borrow on` as root"
                );
                Borrowing::NoCapability
            }
            Err(error) => {
                warn!(
                    "this node borrows no connections ({error}); its kernel needs vxlan, nf_tables and nft_socket, and its UDP port must be free"
                );
                Borrowing::SetUpFailed
            }
        };
        borrower
    }

    pub fn state(&self) -> Borrowing {
        self.state
    }

    /// Closes all sockets, and then takes down what has kept them from resetting their clients.
    pub fn stop(&self) {
        self.threads.iter().for_each(|thread| thread.close_all());
        lock(&self.inlet).take();
    }

    fn set_up(
        &mut self,
        udp_port: u16,
        egress: &Arc<Egress>,
        workers: usize,
    ) -> io::Result<AckPort> {
        // Only a server with a tunnel learns the id.
        let network_id =
            (spiral_sys::random_u128()? & u128::from(MAX_NETWORK_ID)).try_into().expect("24 bits");
        let inlet = Inlet::open(AckPort { udp_port, network_id })?;
        self.threads = (0..workers)
            .map(|index| thread::start(index, egress.clone()))
            .collect::<io::Result<_>>()?;
        Ok(lock(&self.inlet).insert(inlet).port())
    }

    /// A connection that follows another with the same addresses has the same thread, which then closes the first.
    #[expect(clippy::cast_possible_truncation, reason = "any bits of a hash will do")]
    fn thread_of(&self, tuple: Tuple) -> Option<&Arc<Mailbox>> {
        self.threads.get((self.hasher.hash_one(tuple) as usize).checked_rem(self.threads.len())?)
    }
}
