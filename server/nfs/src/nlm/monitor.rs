//! NSM, by which the server and the hosts that hold its locks tell each other that they have restarted.

use std::collections::HashSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use spiral_nfs_proto::names::program;
use spiral_nfs_proto::rpc::{Call, Refusal};
use spiral_nfs_proto::v3::nsm;
use tokio::time::sleep;
use tracing::warn;

use super::LockManager;
use super::dial::{self, Delivery, Outgoing};
use super::request::MAX_OPAQUE_BYTES;
use crate::transport::Ends;
use crate::v4::state::Route;
use crate::xdr::Writer;

/// A run's number is the time of its start, in these units.
const RUN_UNIT: Duration = Duration::from_millis(250);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// An odd number, which means "up". A client reclaims only if it differs from the last that it was told.
pub fn number_this_run() -> u32 {
    let units =
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() / RUN_UNIT.as_millis();
    (units % (1 << 30)) as u32 * 2 + 1
}

impl LockManager {
    /// It monitors nobody for other programs.
    pub async fn answer_monitor(&self, ends: Ends, mut call: Call) -> Result<Writer, Refusal> {
        const SUCCESS: u32 = 0;
        if !matches!(call.procedure, nsm::STAT | nsm::NOTIFY) {
            return Err(Refusal::NoProcedure);
        }
        let name = call.arguments.bytes(MAX_OPAQUE_BYTES)?;
        let mut out = Writer::default();
        if call.procedure == nsm::STAT {
            out.u32(SUCCESS).u32(self.run);
            return Ok(out);
        }
        let run = call.arguments.u32()?;
        if self.fs.admit(ends.client).is_ok() {
            let address = ends.client.ip();
            let is_named = move |host: &[u8]| is_same_host(host, &name, address);
            self.change(move |state| state.note_restart(address, is_named, run)).await;
        }
        Ok(out)
    }

    /// Tells the hosts that held locks in the run before to reclaim them.
    pub async fn announce_restart(self: Arc<Self>) {
        // Whichever run follows this announcement then has another number.
        sleep(RUN_UNIT).await;
        for route in self.service.hosts_to_notify.iter().copied().collect::<HashSet<_>>() {
            tokio::spawn(self.clone().notify(route));
        }
    }

    async fn notify(self: Arc<Self>, route: Route) {
        let mut arguments = Writer::default();
        // A client's monitor knows the server by whichever name it mounted, and that leads to this address.
        arguments.bytes(route.local.to_string()).u32(self.run);
        let procedure = [program::NSM, nsm::VERSION, nsm::NOTIFY];
        let outgoing = Outgoing { procedure, arguments: arguments.into_bytes(), is_one_way: false };
        while self.service.is_in_grace() {
            if matches!(dial::call(route, true, &outgoing).await, Delivery::Answered { .. }) {
                return;
            }
            sleep(RETRY_INTERVAL).await;
        }
        warn!(
            "{} has lost its NFSv3 locks, since its rpc.statd could not be told of the restart; let this server reach its port 111 and statd's",
            route.client
        );
    }
}

/// A monitor may give its host's name with or without a domain, or its address.
fn is_same_host(known: &[u8], given: &[u8], address: IpAddr) -> bool {
    let first_label =
        |name: &[u8]| name.split(|byte| *byte == b'.').next().map(<[u8]>::to_ascii_lowercase);
    first_label(known) == first_label(given) || given == address.to_string().as_bytes()
}
