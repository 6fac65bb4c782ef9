//! Stateids, opens and share reservations.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::owners::Kind;
use super::ranges::Ranges;
use super::{File, Name, State, StateId, Via};
use crate::status::{Outcome, Status};

pub const READ: u32 = 1;
pub const WRITE: u32 = 2;

/// Each is a set of [`READ`] and [`WRITE`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Share {
    pub access: u32,
    pub deny: u32,
}

/// What a stateid stands for.
pub(super) struct Holding {
    pub owner: Name,
    pub file: File,
    pub seq: u32,
    pub held: Held,
}

pub(super) enum Held {
    /// `asked` has a bit for each share that an OPEN named, since a downgrade may only undo whole OPENs.
    Open {
        share: Share,
        asked: u16,
        locks: BTreeSet<u32>,
    },
    Locks {
        open: u32,
        ranges: Ranges,
    },
    Closed,
}

/// A client's number, and that of one of its holdings.
pub(super) type Location = (u32, u32);

#[derive(Default)]
pub(super) struct FileState {
    /// By [`Share::index`], so that a conflict is found without a look at every open.
    pub opens: BTreeSet<(u32, Location)>,
    /// The holdings that have any range locked.
    pub lockers: BTreeSet<Location>,
    /// The lock owners to tell when a lock goes.
    pub waiters: BTreeSet<(u32, Name)>,
    /// It keeps the file in being, and is dropped with the last open.
    kept: Option<Arc<dyn Send + Sync>>,
}

impl Share {
    pub(super) fn index(self) -> u32 {
        self.access << 2 | self.deny
    }

    fn all() -> impl Iterator<Item = Self> {
        (0..16).map(|index| Self { access: index >> 2, deny: index & 3 })
    }

    pub(super) fn excludes(self, other: Self) -> bool {
        self.access & other.deny != 0 || self.deny & other.access != 0
    }

    fn with(self, other: Self) -> Self {
        Self { access: self.access | other.access, deny: self.deny | other.deny }
    }
}

impl State {
    /// Whether a client has the file open, which keeps its handle good for CLOSE after it is removed.
    pub fn is_open(&self, file: &[u8]) -> bool {
        self.files.contains_key(file)
    }

    /// Holds on to `kept` for as long as anyone has the file open.
    pub fn keep(&mut self, file: &[u8], kept: Arc<dyn Send + Sync>) {
        if let Some(file) = self.files.get_mut(file) {
            file.kept = Some(kept);
        }
    }

    /// The files that are open only for clients whose leases have ended.
    pub fn abandoned_files(&self) -> Vec<File> {
        let lapsed = self.clients.iter().filter(|(number, _)| self.has_lapsed(**number));
        let files: BTreeSet<&File> = lapsed
            .flat_map(|(_, client)| client.holdings.values())
            .map(|holding| &holding.file)
            .collect();
        let is_abandoned = |file: &&File| {
            let opens = self.files.get(*file).map(|state| &state.opens);
            opens.is_some_and(|opens| opens.iter().all(|(_, (client, _))| self.has_lapsed(*client)))
        };
        files.into_iter().filter(is_abandoned).cloned().collect()
    }

    /// Whether an open with this share would be granted. Lapsed clients that are in its way lose their state.
    pub fn may_share(&mut self, file: &[u8], wanted: Share) -> Outcome<()> {
        for held in Share::all().filter(|held| held.excludes(wanted)) {
            let those = (held.index(), (0, 0))..(held.index() + 1, (0, 0));
            while let Some(&(_, (client, _))) =
                self.files.get(file).and_then(|file| file.opens.range(those.clone()).next())
            {
                if !self.has_lapsed(client) {
                    return Err(Status::ShareDenied);
                }
                self.remove_client(client);
            }
        }
        Ok(())
    }

    /// Returns the stateid, and whether the owner must be confirmed.
    pub fn open(
        &mut self,
        number: u32,
        owner: &Name,
        file: &File,
        wanted: Share,
        is_reclaim: bool,
    ) -> Outcome<(StateId, bool)> {
        self.client(number)?.renewed = self.now;
        self.may_take(number, is_reclaim)?;
        self.may_share(file, wanted)
            .map_err(|status| if is_reclaim { Status::ReclaimConflict } else { status })?;
        self.make_room(number, 2)?;
        let client = self.client(number)?;
        let remembrance = client.remembrance();
        let was_remembered = std::mem::replace(&mut client.remembered, true);
        let opener = client.owner(Kind::Open, owner);
        opener.confirmed |= is_reclaim;
        let confirmed = opener.confirmed;
        let existing = opener.files.get(file).map(|numbers| numbers[0]);
        self.actions.extend((!was_remembered).then_some(remembrance));
        let holding = match existing {
            Some(holding) => holding,
            None => {
                self.client(number)?.opens += 1;
                self.hold(
                    number,
                    owner,
                    file,
                    Held::Open { share: wanted, asked: 0, locks: BTreeSet::new() },
                )?
            }
        };
        let id = self.reshare((number, holding), |share, asked| {
            Ok((share.with(wanted), asked | 1 << wanted.index()))
        })?;
        Ok((id, !confirmed))
    }

    pub fn confirm_open(&mut self, id: StateId, file: &[u8]) -> Outcome<StateId> {
        let owner = self.current(id, None, Some(file))?.owner.clone();
        let owner = self.client(id.client)?.owners.get_mut(&(Kind::Open, owner));
        owner.filter(|owner| !owner.confirmed).ok_or(Status::BadStateId)?.confirmed = true;
        self.reshare((id.client, id.number), |share, asked| Ok((share, asked)))
    }

    pub fn downgrade(
        &mut self,
        id: StateId,
        via: Via,
        file: &[u8],
        wanted: Share,
    ) -> Outcome<StateId> {
        self.usable(id, via, file)?;
        self.reshare((id.client, id.number), |_, asked| {
            let kept = Share::all()
                .filter(|share| asked >> share.index() & 1 == 1 && share.with(wanted) == wanted);
            let (share, asked) = kept.fold((Share::default(), 0), |(all, asked), share| {
                (all.with(share), asked | 1 << share.index())
            });
            if share == wanted && wanted.access != 0 {
                Ok((share, asked))
            } else {
                Err(Status::Inval)
            }
        })
    }

    /// Its locks go with it.
    pub fn close(&mut self, id: StateId, via: Via, file: &[u8]) -> Outcome<StateId> {
        let Holding { owner, file, seq, held: Held::Open { .. } } = self.usable(id, via, file)?
        else {
            return Err(Status::BadStateId);
        };
        let closed = Holding {
            owner: owner.clone(),
            file: file.clone(),
            seq: next(*seq),
            held: Held::Closed,
        };
        let last = StateId { seq: closed.seq, ..id };
        self.release(id.client, id.number);
        if via.is_some() {
            return Ok(StateId::INVALID);
        }
        let client = self.client(id.client)?;
        if let Some(earlier) = client.owner(Kind::Open, &closed.owner).closed.replace(id.number) {
            client.holdings.remove(&earlier);
        }
        client.holdings.insert(id.number, closed);
        Ok(last)
    }

    /// Whether a stateid allows reading or writing.
    pub fn check_io(&mut self, id: StateId, via: Via, file: &[u8], access: u32) -> Outcome<()> {
        if id == StateId::ANONYMOUS || id == StateId::BYPASS {
            return match () {
                () if id == StateId::BYPASS && access == READ => Ok(()),
                () if self.is_in_grace() => Err(Status::Grace),
                () => self.may_share(file, Share { access, deny: 0 }).map_err(|_| Status::Locked),
            };
        }
        self.usable(id, via, file)?;
        match self.share_of((id.client, id.number))?.access & access {
            0 if access == WRITE => Err(Status::OpenMode),
            // A client's cache reads the rest of a page that is being written.
            0 => self.may_share(file, Share { access, deny: 0 }).map_err(|_| Status::OpenMode),
            _ => Ok(()),
        }
    }

    pub fn test_state_id(&mut self, id: StateId, via: Via) -> Outcome<()> {
        self.current(id, via, None).map(drop)
    }

    pub fn free_state_id(&mut self, id: StateId, via: Via) -> Outcome<()> {
        match &self.current(id, via, None)?.held {
            Held::Locks { ranges, .. } if ranges.count() == 0 => {
                self.release(id.client, id.number);
                Ok(())
            }
            _ => Err(Status::LocksHeld),
        }
    }

    /// Finds a stateid's holding, of whatever age, and renews its client's lease.
    pub(super) fn holding(&mut self, id: StateId, via: Via) -> Outcome<&Holding> {
        if matches!(id.epoch, 0 | u32::MAX)
            || via.is_some_and(|client| (self.epoch, client) != (id.epoch, id.client))
        {
            return Err(Status::BadStateId);
        }
        if id.epoch != self.epoch {
            return Err(Status::StaleStateId);
        }
        let client = self.clients.get_mut(&id.client).ok_or(Status::Expired)?;
        let holding = client
            .holdings
            .get(&id.number)
            .filter(|_| client.speaks(via.is_some()))
            .ok_or(Status::BadStateId)?;
        client.renewed = self.now;
        Ok(holding)
    }

    /// A holding of `file` that is current, and whose owner is confirmed.
    pub(super) fn usable(&mut self, id: StateId, via: Via, file: &[u8]) -> Outcome<&Holding> {
        self.current(id, via, Some(file))?;
        let client = &self.clients[&id.client];
        let holding = &client.holdings[&id.number];
        let is_lock = matches!(holding.held, Held::Locks { .. });
        if is_lock || client.owners[&(Kind::Open, holding.owner.clone())].confirmed {
            Ok(holding)
        } else {
            Err(Status::BadStateId)
        }
    }

    /// The share of an open, or of the open that locks were taken under.
    pub(super) fn share_of(&self, (client, number): Location) -> Outcome<Share> {
        match self.clients[&client].holdings[&number].held {
            Held::Open { share, .. } => Ok(share),
            Held::Locks { open, .. } => self.share_of((client, open)),
            Held::Closed => Err(Status::BadStateId),
        }
    }

    /// Adds a holding, for which the caller has made room. [`Self::advance`] gives its first stateid.
    pub(super) fn hold(
        &mut self,
        number: u32,
        owner: &Name,
        file: &File,
        held: Held,
    ) -> Outcome<u32> {
        let client = self.client(number)?;
        let kind = if matches!(held, Held::Locks { .. }) { Kind::Lock } else { Kind::Open };
        let mut holding = client.last_number.wrapping_add(1);
        while client.holdings.contains_key(&holding) {
            holding = holding.wrapping_add(1);
        }
        client.last_number = holding;
        client.owner(kind, owner).files.entry(file.clone()).or_default().push(holding);
        client
            .holdings
            .insert(holding, Holding { owner: owner.clone(), file: file.clone(), seq: 0, held });
        Ok(holding)
    }

    pub(super) fn advance(&mut self, (client, number): Location) -> Outcome<StateId> {
        let epoch = self.epoch;
        let holding = self.client(client)?.holdings.get_mut(&number).ok_or(Status::BadStateId)?;
        holding.seq = next(holding.seq);
        Ok(StateId { seq: holding.seq, epoch, client, number })
    }

    /// Removes a holding, and those that depend on it.
    pub(super) fn release(&mut self, number: u32, holding: u32) {
        let Some(client) = self.clients.get_mut(&number) else { return };
        let Some(Holding { owner, file, held, .. }) = client.holdings.remove(&holding) else {
            return;
        };
        let key = (if matches!(held, Held::Locks { .. }) { Kind::Lock } else { Kind::Open }, owner);
        if let Some(owner) = client.owners.get_mut(&key) {
            owner
                .files
                .entry(file.clone())
                .and_modify(|numbers| numbers.retain(|other| *other != holding));
            if owner.files.get(&file).is_some_and(Vec::is_empty) {
                owner.files.remove(&file);
            }
            // Only in version 4.0 has an owner a sequence to remember.
            if owner.files.is_empty() && (client.uses_sessions || client.host.is_some()) {
                client.owners.remove(&key);
            }
        }
        match held {
            Held::Open { share, locks, .. } => {
                client.opens -= 1;
                client.last_closed = self.now;
                locks.into_iter().for_each(|locks| self.release(number, locks));
                if self.files.get_mut(&file).is_some_and(|state| {
                    state.opens.remove(&(share.index(), (number, holding)))
                        && state.opens.is_empty()
                }) {
                    self.files.remove(&file);
                }
            }
            Held::Locks { open, ranges } => {
                client.ranges -= ranges.count();
                if let Some(Holding { held: Held::Open { locks, .. }, .. }) =
                    client.holdings.get_mut(&open)
                {
                    locks.remove(&holding);
                }
                if self
                    .files
                    .get_mut(&file)
                    .is_some_and(|state| state.lockers.remove(&(number, holding)))
                {
                    self.wake_waiters(&file);
                }
            }
            Held::Closed => {}
        }
    }

    fn current(&mut self, id: StateId, via: Via, file: Option<&[u8]>) -> Outcome<&Holding> {
        let holding = self.holding(id, via)?;
        if matches!(holding.held, Held::Closed) || file.is_some_and(|file| *holding.file != *file) {
            return Err(Status::BadStateId);
        }
        match id.seq.wrapping_sub(holding.seq).cast_signed() {
            _ if id.seq == 0 && via.is_some() => Ok(holding),
            0 => Ok(holding),
            ..0 => Err(Status::OldStateId),
            _ => Err(Status::BadStateId),
        }
    }

    /// Gives an open a new share and a new stateid.
    fn reshare(
        &mut self,
        place: Location,
        change: impl FnOnce(Share, u16) -> Outcome<(Share, u16)>,
    ) -> Outcome<StateId> {
        let holding =
            self.clients.get_mut(&place.0).and_then(|client| client.holdings.get_mut(&place.1));
        let Some(Holding { file, held: Held::Open { share, asked, .. }, .. }) = holding else {
            return Err(Status::BadStateId);
        };
        let old = *share;
        (*share, *asked) = change(old, *asked)?;
        let opens = &mut self.files.entry(file.clone()).or_default().opens;
        opens.remove(&(old.index(), place));
        opens.insert((share.index(), place));
        self.advance(place)
    }
}

/// A stateid's sequence number skips zero, which means "the current one".
fn next(seq: u32) -> u32 {
    seq.wrapping_add(1).max(1)
}
