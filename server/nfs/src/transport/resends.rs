//! Notices that the nodes' datagrams do not reach a client. The only sign is that it asks again.

use std::collections::{HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

const MAX_CLIENTS: usize = 4096;
/// More than a client has in flight.
const REMEMBERED: usize = 256;
/// When this many replies in a row were all asked for again, it is not chance.
const IN_A_ROW: usize = 3;
const AVOID_FOR: Duration = Duration::from_secs(30);

/// A READ's xid, offset and length.
pub type Call = (u32, u64, u32);

#[derive(Default)]
pub struct Resends(HashMap<IpAddr, Client>);

#[derive(Default)]
struct Client {
    /// The port and call of the latest replies that nodes sent, oldest first, and whether each was asked for again.
    sent: VecDeque<((u16, Call), bool)>,
    avoided_until: Option<Instant>,
}

impl Resends {
    /// Whether a node should answer this call. The error says whether the client has just been given up on.
    pub fn judge(&mut self, from: SocketAddr, call: Call, now: Instant) -> Result<(), bool> {
        let Some(client) = self.0.get_mut(&from.ip()) else { return Ok(()) };
        if client.avoided_until.is_some_and(|until| now < until) {
            return Err(false);
        }
        let Some(sent) = client.sent.iter_mut().find(|sent| sent.0 == (from.port(), call)) else {
            return Ok(());
        };
        sent.1 = true;
        let is_blocked = client
            .sent
            .make_contiguous()
            .windows(IN_A_ROW)
            .any(|row| row.iter().all(|sent| sent.1));
        if is_blocked {
            *client = Client { sent: VecDeque::new(), avoided_until: Some(now + AVOID_FOR) };
        }
        Err(is_blocked)
    }

    pub fn note_sent(&mut self, to: SocketAddr, call: Call) {
        // Forgetting costs no more than finding out again.
        if self.0.len() > MAX_CLIENTS {
            self.0.clear();
        }
        let sent = &mut self.0.entry(to.ip()).or_default().sent;
        if sent.len() == REMEMBERED {
            sent.pop_front();
        }
        sent.push_back(((to.port(), call), false));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scattered_losses_cost_one_reply_each_and_three_in_a_row_the_path_for_a_while() {
        let mut resends = Resends::default();
        let client = ([192, 0, 2, 1], 700).into();
        let now = Instant::now();
        (0..10).for_each(|xid| resends.note_sent(client, (xid, 0, 1)));
        for xid in [0, 2, 3, 5, 3] {
            assert_eq!(
                (resends.judge(client, (xid, 0, 1), now), resends.judge(client, (10, 0, 1), now)),
                (Err(false), Ok(()))
            );
        }
        assert_eq!(
            (resends.judge(client, (4, 0, 1), now), resends.judge(client, (10, 0, 1), now)),
            (Err(true), Err(false))
        );
        assert_eq!(resends.judge(client, (10, 0, 1), now + AVOID_FOR), Ok(()));
    }
}
