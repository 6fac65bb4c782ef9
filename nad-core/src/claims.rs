//! Who may write an export, and whose pins it honours. No clock, and no I/O but through `Store`.
//!
//! An export has one writable attach, or any number of read-only ones, or any number of ordinary NBD
//! writers. Each new writer changes the epoch. An attach that reconnects presents the epoch it knew,
//! and is turned away if that is gone: its caches would describe another disk.

use std::collections::HashMap;
use std::io;
use std::time::{Duration, Instant};

use nbd_proto::handshake::{Claim, reply};

/// How long a writer that vanished keeps its place.
const GRACE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ConnectionId(pub u64);

/// What survives a restart of the agent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Record {
    pub epoch: u128,
    /// Whether a writable attach has yet to say goodbye.
    pub attached: bool,
}

pub trait Store {
    /// Returns once the record is durable.
    fn store(&mut self, record: Record) -> io::Result<()>;
}

#[derive(Debug, thiserror::Error)]
pub enum Denied {
    #[error("the export is already attached, or an NBD client is writing to it")]
    Held,
    #[error("the export's last attach did not detach, and keeps its place for 10 s")]
    WriterMayReturn,
    #[error("the export had another writer in the meantime")]
    Superseded,
    #[error("the node knows of no writer, so its state directory may be lost")]
    Forgotten,
    #[error("the export is read-only")]
    ReadOnly,
    #[error("the node cannot record the export's writer: {0}")]
    Unrecorded(#[from] io::Error),
}

impl Denied {
    /// The kind of the NBD reply that refuses the claim, by which attach decides whether to try again.
    pub fn reply_kind(&self) -> u32 {
        match self {
            Self::WriterMayReturn | Self::Unrecorded(_) => reply::TRY_AGAIN,
            Self::Superseded | Self::Forgotten => reply::INVALID,
            Self::Held | Self::ReadOnly => reply::POLICY,
        }
    }
}

enum Holder {
    Attach { claim: Claim, ready: bool },
    NbdWriter,
}

pub struct Claims<S> {
    record: Record,
    store: S,
    holders: HashMap<ConnectionId, Holder>,
    /// When the agent started, or last lost a writer.
    vacated: Instant,
}

impl<S: Store> Claims<S> {
    pub fn new(record: Record, store: S, now: Instant) -> Self {
        Self { record, store, holders: HashMap::new(), vacated: now }
    }

    /// Grants a claim, and returns the epoch. A reconnection fences the same attach's earlier connection.
    pub fn claim(
        &mut self,
        connection: ConnectionId,
        claim: Claim,
        now: Instant,
    ) -> Result<u128, Denied> {
        if claim.resume.is_some_and(|epoch| epoch != self.record.epoch) {
            let is_blank = self.record == Record::default();
            return Err(if is_blank { Denied::Forgotten } else { Denied::Superseded });
        }
        let is_same = |holder: &Holder| matches!(holder, Holder::Attach { claim: held, .. } if held.token == claim.token);
        if self
            .holders
            .values()
            .any(|holder| !is_same(holder) && (claim.writable || holder.writes()))
        {
            return Err(Denied::Held);
        }
        if claim.resume.is_none() && self.in_grace(now) {
            return Err(Denied::WriterMayReturn);
        }
        if claim.writable {
            self.record(Record { epoch: claim.token, attached: true })?;
        }
        self.holders.retain(|_, holder| !is_same(holder));
        self.holders.insert(connection, Holder::Attach { claim, ready: false });
        Ok(self.record.epoch)
    }

    /// Grants a writable claim whoever holds the export, or has a place kept. Those lose it for good.
    pub fn evict(&mut self, connection: ConnectionId, claim: Claim) -> Result<u128, Denied> {
        self.record(Record { epoch: claim.token, attached: true })?;
        self.holders = [(connection, Holder::Attach { claim, ready: false })].into();
        Ok(self.record.epoch)
    }

    pub fn is_held_by(&self, connection: ConnectionId) -> bool {
        self.holders.contains_key(&connection)
    }

    /// Lets a connection without a claim write, under a new epoch.
    pub fn admit_writer(
        &mut self,
        connection: ConnectionId,
        epoch: u128,
        now: Instant,
    ) -> Result<(), Denied> {
        if self.is_attached(now) {
            return Err(Denied::Held);
        }
        self.record(Record { epoch, attached: false })?;
        self.holders.insert(connection, Holder::NbdWriter);
        Ok(())
    }

    pub fn may_write(&self, connection: ConnectionId) -> bool {
        self.holders.get(&connection).is_some_and(Holder::writes)
    }

    pub fn is_attached(&self, now: Instant) -> bool {
        self.in_grace(now)
            || self.holders.values().any(|holder| matches!(holder, Holder::Attach { .. }))
    }

    /// Notes that the attach has replayed its writes. Returns false if the connection holds no claim.
    pub fn set_ready(&mut self, connection: ConnectionId) -> bool {
        let Some(Holder::Attach { ready, .. }) = self.holders.get_mut(&connection) else {
            return false;
        };
        *ready = true;
        true
    }

    /// Whether the disk holds every write that the attach with this token has acknowledged.
    pub fn honours(&self, token: u128) -> bool {
        self.holders.values().any(|holder| matches!(holder, Holder::Attach { claim, ready: true } if claim.token == token))
    }

    /// Ends the claim of a connection that has said goodbye, so that nobody need wait for it.
    pub fn release(&mut self, connection: ConnectionId) -> io::Result<()> {
        if self.holders.remove(&connection).is_some_and(|holder| holder.writes()) {
            self.record(Record { attached: false, ..self.record })?;
        }
        Ok(())
    }

    pub fn connection_lost(&mut self, connection: ConnectionId, now: Instant) {
        if self.holders.remove(&connection).is_some_and(|holder| holder.writes()) {
            self.vacated = now;
        }
    }

    /// Panics if an attach shares the export with any writer, or writes without being on record.
    pub fn assert_invariants(&self) {
        for holder in self.holders.values() {
            let Holder::Attach { claim, .. } = holder else { continue };
            let writers = self.holders.values().filter(|other| other.writes()).count();
            assert_eq!(
                writers,
                usize::from(claim.writable),
                "an attach has another writer beside it"
            );
            if claim.writable {
                assert_eq!(self.holders.len(), 1, "a writable attach is not alone");
                let own = Record { epoch: claim.token, attached: true };
                assert_eq!(self.record, own, "a restart would forget the export's writer");
            }
        }
    }

    fn in_grace(&self, now: Instant) -> bool {
        self.record.attached && now < self.vacated + GRACE
    }

    fn record(&mut self, record: Record) -> io::Result<()> {
        if record != self.record {
            self.store.store(record)?;
            self.record = record;
        }
        Ok(())
    }
}

impl Holder {
    fn writes(&self) -> bool {
        matches!(self, Self::NbdWriter | Self::Attach { claim: Claim { writable: true, .. }, .. })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Store for Record {
        fn store(&mut self, record: Record) -> io::Result<()> {
            *self = record;
            Ok(())
        }
    }

    const A: ConnectionId = ConnectionId(1);
    const B: ConnectionId = ConnectionId(2);
    const WRITER: Claim = Claim { token: 7, writable: true, resume: None };
    const RETURNING: Claim = Claim { resume: Some(7), ..WRITER };
    const RIVAL: Claim = Claim { token: 8, ..WRITER };

    fn attached(now: Instant) -> Claims<Record> {
        let mut claims = Claims::new(Record::default(), Record::default(), now);
        assert_eq!(claims.claim(A, WRITER, now).unwrap(), 7);
        claims
    }

    #[test]
    fn a_writer_excludes_everyone_until_it_says_goodbye() {
        let now = Instant::now();
        let mut claims = attached(now);
        assert!(matches!(claims.claim(B, RIVAL, now + GRACE), Err(Denied::Held)));
        assert!(matches!(
            claims.claim(B, Claim { writable: false, ..RIVAL }, now + GRACE),
            Err(Denied::Held)
        ));
        assert!(matches!(claims.admit_writer(B, 9, now + GRACE), Err(Denied::Held)));
        claims.release(A).unwrap();
        assert_eq!(claims.claim(B, RIVAL, now).unwrap(), 8);
    }

    #[test]
    fn a_reconnection_fences_the_old_connection_and_pins_wait_for_its_replay() {
        let now = Instant::now();
        let mut claims = attached(now);
        assert!(claims.set_ready(A) && claims.honours(7));
        claims.claim(B, RETURNING, now).unwrap();
        assert!(!claims.may_write(A) && !claims.set_ready(A) && !claims.honours(7));
        claims.connection_lost(A, now);
        assert!(claims.may_write(B) && claims.set_ready(B) && claims.honours(7));
    }

    #[test]
    fn after_a_restart_the_writer_has_a_grace_period_and_no_return_after_a_rival() {
        let now = Instant::now();
        let stored = attached(now).store;
        let mut claims = Claims::new(stored, stored, now);
        assert!(matches!(claims.claim(B, RIVAL, now), Err(Denied::WriterMayReturn)));
        claims.claim(B, RIVAL, now + GRACE).unwrap();
        claims.release(B).unwrap();
        assert!(matches!(claims.claim(A, RETURNING, now + GRACE), Err(Denied::Superseded)));
    }

    #[test]
    fn an_evicted_writer_can_neither_write_nor_pin_nor_return() {
        let now = Instant::now();
        let mut claims = attached(now);
        claims.set_ready(A);
        claims.evict(B, RIVAL).unwrap();
        assert!(!claims.may_write(A) && !claims.honours(7) && claims.may_write(B));
        claims.release(B).unwrap();
        assert!(matches!(claims.claim(A, RETURNING, now), Err(Denied::Superseded)));
    }

    #[test]
    fn a_reader_cannot_return_after_an_ordinary_client_wrote() {
        let now = Instant::now();
        let mut claims = Claims::new(Record::default(), Record::default(), now);
        let reader = Claim { writable: false, ..WRITER };
        let epoch = claims.claim(A, reader, now).unwrap();
        assert!(!claims.may_write(A));
        claims.connection_lost(A, now);
        claims.admit_writer(B, 9, now).unwrap();
        claims.release(B).unwrap();
        assert!(matches!(
            claims.claim(A, Claim { resume: Some(epoch), ..reader }, now),
            Err(Denied::Superseded)
        ));
    }
}
