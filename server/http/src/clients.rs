//! The limits for each client: on its connections, its requests and its bandwidth.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use spiral_config::{Network, PerClient};
use spiral_sys::lock;
use spiral_sys::tcp::set_max_rate;

/// After a pause, the requests of this much time may come at once.
const BURST: Duration = Duration::from_secs(1);
/// A host picks its IPv6 addresses freely within a /64.
const IPV6_PREFIX_MASK: u128 = u128::MAX << 64;

/// The clients that have a connection, or have lately asked for much.
#[derive(Default)]
pub struct Clients(Mutex<HashMap<IpAddr, Arc<Mutex<Usage>>>>);

struct Usage {
    connections: u32,
    /// When its requests so far would be over, had they come at the allowed rate.
    paid_until: Instant,
    /// Its sockets that have a response under way.
    sending: Vec<Arc<OwnedFd>>,
}

/// One connection's part in its client's usage.
pub struct Seat {
    usage: Arc<Mutex<Usage>>,
    is_exempt: bool,
    /// A second descriptor, through which the client's other connections change this one's rate.
    socket: Option<Arc<OwnedFd>>,
}

/// A response under way.
pub struct Sending<'a> {
    usage: &'a Mutex<Usage>,
    socket: &'a Arc<OwnedFd>,
    bandwidth: u64,
}

impl Clients {
    /// `None` if the client has all the connections that it may.
    pub fn admit(&self, peer: IpAddr, socket: impl AsFd, limits: &PerClient) -> Option<Seat> {
        let is_exempt = Network::any_contains(&limits.exempt, peer);
        let usage = self.usage_of(match peer {
            IpAddr::V6(address) if !is_exempt => {
                Ipv6Addr::from_bits(address.to_bits() & IPV6_PREFIX_MASK).into()
            }
            _ => peer,
        });
        let socket = match limits.bandwidth {
            Some(_) if !is_exempt => Some(Arc::new(socket.as_fd().try_clone_to_owned().ok()?)),
            _ => None,
        };
        {
            let mut usage = lock(&usage);
            let most = limits.connections.filter(|_| !is_exempt);
            if most.is_some_and(|most| usage.connections >= most.get()) {
                return None;
            }
            usage.connections += 1;
        }
        Some(Seat { usage, is_exempt, socket })
    }

    fn usage_of(&self, client: IpAddr) -> Arc<Mutex<Usage>> {
        let now = Instant::now();
        let mut clients = lock(&self.0);
        if clients.len() == clients.capacity() {
            clients.retain(|_, usage| Arc::strong_count(usage) > 1 || lock(usage).paid_until > now);
            let live = clients.len();
            clients.reserve(live);
        }
        let fresh = || Usage { connections: 0, paid_until: now, sending: Vec::new() };
        clients.entry(client).or_insert_with(|| Arc::new(Mutex::new(fresh()))).clone()
    }
}

impl Seat {
    /// Counts a request, and returns whether it is within the rate. One that is not costs nothing.
    pub fn may_ask(&self, limits: &PerClient, now: impl FnOnce() -> Instant) -> bool {
        let Some(rate) = limits.requests.filter(|_| !self.is_exempt) else { return true };
        let now = now();
        let mut usage = lock(&self.usage);
        let paid_until = usage.paid_until.max(now) + Duration::from_secs(1) / rate.get();
        let is_within = paid_until <= now + BURST;
        if is_within {
            usage.paid_until = paid_until;
        }
        is_within
    }

    /// Gives this connection an equal share of the client's bandwidth, until the result is dropped. TCP does the
    /// pacing, so it holds for placeholders too.
    pub fn start_sending(&self, limits: &PerClient) -> Option<Sending<'_>> {
        let socket = self.socket.as_ref()?;
        let bandwidth = limits.bandwidth.map_or(u64::MAX, |size| size.0);
        let mut usage = lock(&self.usage);
        usage.sending.push(socket.clone());
        usage.share(bandwidth);
        Some(Sending { usage: &self.usage, socket, bandwidth })
    }
}

impl Usage {
    fn share(&self, bandwidth: u64) {
        for socket in &self.sending {
            // It fails for no open socket.
            drop(set_max_rate(socket, bandwidth.div_ceil(self.sending.len() as u64)));
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        lock(&self.usage).connections -= 1;
    }
}

impl Drop for Sending<'_> {
    fn drop(&mut self) {
        let mut usage = lock(self.usage);
        usage.sending.retain(|socket| !Arc::ptr_eq(socket, self.socket));
        usage.share(self.bandwidth);
    }
}

#[cfg(test)]
mod tests {
    use std::io::stdout;
    use std::num::NonZeroU32;

    use super::*;

    #[test]
    fn connections_are_counted_by_address_or_ipv6_network() {
        let exempt = vec!["fd00::9".parse().unwrap()];
        let limits = PerClient { connections: NonZeroU32::new(1), exempt, ..Default::default() };
        let clients = Clients::default();
        let admit = |peer: &str| clients.admit(peer.parse().unwrap(), stdout(), &limits);
        let seats =
            ["fd00::9", "fd00::9", "fd00::1", "fd00::2", "fd00:0:0:1::1", "10.0.0.1"].map(admit);
        assert_eq!(seats.each_ref().map(Option::is_some), [true, true, true, false, true, true]);
        drop(seats);
        assert!(admit("fd00::2").is_some());
    }

    #[test]
    fn requests_get_a_burst_and_then_the_rate_whatever_their_connection() {
        let limits = PerClient { requests: NonZeroU32::new(10), ..Default::default() };
        let clients = Clients::default();
        let start = Instant::now() + Duration::from_secs(1000);
        let granted = |milliseconds| {
            let seat = clients.admit([10, 0, 0, 1].into(), stdout(), &limits).unwrap();
            let now = || start + Duration::from_millis(milliseconds);
            (0..100).filter(|_| seat.may_ask(&limits, now)).count()
        };
        assert_eq!([0, 50, 300, 60_000].map(granted), [10, 0, 3, 10]);
    }
}
