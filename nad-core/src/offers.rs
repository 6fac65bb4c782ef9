//! The ranges that attach has offered on one export, for another node to fetch.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, Instant};

use nbd_proto::mirroring::Ticket;

use crate::claims::ConnectionId;

/// Attach has an offer under way for each other copy of each write. Older ones were never fetched.
const MAX_OFFERS: usize = 1024;
const LIFETIME: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Offers(VecDeque<Offer>);

pub struct Offer {
    pub(crate) ticket: Ticket,
    pub(crate) range: Range<u64>,
    /// The connection on which attach has made it.
    pub(crate) maker: ConnectionId,
    made: Instant,
}

impl Offer {
    pub fn offset(&self) -> u64 {
        self.range.start
    }
}

impl Offers {
    pub fn add(&mut self, ticket: Ticket, range: Range<u64>, maker: ConnectionId, now: Instant) {
        self.0.push_front(Offer { ticket, range, maker, made: now });
        self.0.truncate(MAX_OFFERS);
    }

    /// Returns the offer with this id, once.
    pub fn take(&mut self, id: u128, now: Instant) -> Option<Offer> {
        let index = self.0.iter().position(|offer| offer.ticket.id == id)?;
        self.0.remove(index).filter(|offer| now < offer.made + LIFETIME)
    }
}
