//! The operations that open, close, lock and unlock.

use spiral_nfs_proto::v4::{attr, delegation, want, why_no_delegation};

use super::attributes::{EXCLUSIVE, Given, VERIFIER_TIMES, WriteAttributes};
use super::bitmap::Bitmap;
use super::execution::{Execution, Failure, Results};
use super::files::directory;
use super::location::Location;
use super::request::{Claim, Open, OwnedOperation, Wanted};
use super::state::{Answered, Denied, Lock, Locker, Name, READ, Sequenced, Share, StateId, WRITE};
use crate::fs::{Changed, Create, Kind, Object};
use crate::status::{Outcome, Status};
use crate::xdr::Writer;

/// From version 4.1 on, these bits of OPEN's access say which delegation the client wants, and how badly.
const WISH: u32 = 0xFF00;
const WISH_FLAGS: u32 = 0x3_0000;

/// What an OPEN found or made.
#[derive(Default)]
struct Found {
    is_new: bool,
    truncate: bool,
    directory: Option<Changed>,
    set: Bitmap,
}

impl Execution {
    /// In version 4.0 an owner's requests are numbered, and the last one can be sent again.
    pub fn run_for_owner(&mut self, number: u32, seq: u32, operation: OwnedOperation) -> Results {
        self.location()?;
        if self.minor > 0 {
            return self.run_once(operation);
        }
        let who = match &operation {
            OwnedOperation::Open(open) => Sequenced::ByName(open.client_id, open.owner.clone()),
            OwnedOperation::Confirm(id)
            | OwnedOperation::Downgrade(id, _)
            | OwnedOperation::Close(id)
            | OwnedOperation::Unlock(id, _)
            | OwnedOperation::Lock {
                locker: Locker::New { open: id, .. } | Locker::Known(id),
                ..
            } => Sequenced::ByStateId(*id),
        };
        let answered = match self.state(|state| state.begin_turn(&who, number, seq))? {
            Ok(turn) => {
                let (status, body) = match self.run_once(operation) {
                    Ok(results) => (Ok(()), results.into_bytes()),
                    Err(Failure(status, results)) => (Err(status), results),
                };
                let opened = self
                    .location()
                    .ok()
                    .filter(|_| status.is_ok() && matches!(who, Sequenced::ByName(..)));
                let answered = Answered {
                    operation: number,
                    status,
                    body,
                    file: opened.map(Location::handle),
                };
                self.state(|state| state.end_turn(turn, answered.clone()));
                answered
            }
            Err(answered) => {
                answered.file.as_ref().map_or(Ok(()), |file| self.put(file)).map(|()| answered)?
            }
        };
        answered.status.map_err(|status| Failure(status, answered.body.clone()))?;
        let mut out = Writer::default();
        out.raw(&answered.body);
        Ok(out)
    }

    pub fn test_lock(&self, wanted: Wanted, client_id: u64, owner: &Name) -> Result<(), Failure> {
        let file = self.regular()?.handle();
        let lock = wanted.lock()?;
        self.state(|state| state.test_lock(client_id, self.via(), owner, &file, lock))?
            .map_or(Ok(()), |denied| Err(refusal(&denied)))
    }

    fn run_once(&mut self, operation: OwnedOperation) -> Results {
        let file = self.location()?.handle();
        let via = self.via();
        let id = match operation {
            OwnedOperation::Open(open) => return Ok(self.open(&open)?),
            OwnedOperation::Confirm(id) => self.state(|state| state.confirm_open(id, &file))?,
            OwnedOperation::Downgrade(id, asked) => self
                .state(|state| state.downgrade(self.meant(id)?, via, &file, self.share(asked)?))?,
            OwnedOperation::Close(id) => {
                self.state(|state| state.close(self.meant(id)?, via, &file))?
            }
            OwnedOperation::Unlock(id, range) => self.state(|state| {
                state.unlock(self.meant(id)?, via, &file, range.ok_or(Status::Inval)?)
            })?,
            OwnedOperation::Lock { wanted, is_reclaim, mut locker } => {
                let (Locker::New { open: id, .. } | Locker::Known(id)) = &mut locker;
                *id = self.regular().and(self.meant(*id))?;
                self.state(|state| state.lock(&locker, via, &file, wanted.lock()?, is_reclaim))?
                    .map_err(|denied| refusal(&denied))?
            }
        };
        Ok(self.give(id))
    }

    /// Makes it the current stateid, and begins results with it.
    fn give(&mut self, id: StateId) -> Writer {
        self.current.iter_mut().for_each(|(_, current)| *current = Some(id));
        let mut out = Writer::default();
        out.u32(id.seq).u32(id.epoch).u32(id.client).u32(id.number);
        out
    }

    fn share(&self, [access, deny]: [u32; 2]) -> Outcome<Share> {
        let access = if self.minor > 0 { access & !(WISH | WISH_FLAGS) } else { access };
        if (1..=3).contains(&access) && deny <= 3 {
            Ok(Share { access, deny })
        } else {
            Err(Status::Inval)
        }
    }

    fn open(&mut self, open: &Open) -> Outcome<Writer> {
        const MUST_CONFIRM: u32 = 2;
        const POSIX_LOCKS: u32 = 4;
        const MAY_NOTIFY: u32 = 0x20;
        let share = self.share(open.share)?;
        let is_reclaim = matches!(open.claim, Claim::Previous);
        let client = self.state(|state| {
            let client = state.renew(open.client_id, self.via())?;
            state.may_take(client, is_reclaim).map(|()| client)
        })?;
        let found = match (&open.claim, &open.create) {
            (Claim::Delegation, _) => return Err(Status::NotSupp),
            (Claim::Name(name), Some((how, given))) if self.location()?.pathless().is_some() => {
                let (is_new, truncate) = self.open_pathless(name, *how, given)?;
                let set =
                    if is_new { given.bits } else { Bitmap(u128::from(truncate) << attr::SIZE) };
                Found { is_new, truncate, directory: None, set }
            }
            (Claim::Name(name), Some((how, given))) => self.create(name, *how, given)?,
            (Claim::Name(name), None) => {
                let directory = self.location()?.object().ok().map(Object::unchanged);
                self.go_to(self.view().lookup(self.location()?, name)?);
                Found { directory, ..Found::default() }
            }
            (Claim::Handle, Some(_)) => return Err(Status::Inval),
            (Claim::Previous | Claim::Handle, _) => Found::default(),
        };
        let location = self.location()?;
        match location.kind() {
            Kind::Regular => {}
            Kind::Directory => return Err(Status::IsDir),
            // RFC 8881 has `WRONG_TYPE` for a special file, but only this makes Linux 6.1 open it by itself.
            _ => return Err(Status::Symlink),
        }
        let file = location.handle();
        let object = location.object().ok();
        // A client that opens by a handle from its cache then looks the name up again, and finds the new file.
        if object.is_some_and(Object::is_removed) && !is_reclaim {
            return Err(Status::Stale);
        }
        // Whoever has just made the file, or had it open, needs no leave from its mode.
        location.check_open(
            share.access & READ != 0,
            share.access & WRITE != 0,
            found.is_new || is_reclaim,
        )?;
        if found.truncate {
            self.state(|state| {
                state.may_share(&file, Share { access: share.access | WRITE, ..share })
            })?;
            location.empty()?;
        }
        let kept = object.and_then(|object| self.service.fs.kept.keep(object));
        let (id, must_confirm) = self.state(|state| {
            let opened = state.open(client, &open.owner, &file, share, is_reclaim)?;
            kept.into_iter().for_each(|kept| state.keep(&file, kept));
            Outcome::Ok(opened)
        })?;

        let mut out = self.give(id);
        match &found.directory {
            Some(changed) => out.change_info(changed),
            None => out.bool(false).u64(0).u64(0),
        };
        let flags = POSIX_LOCKS
            | if must_confirm { MUST_CONFIRM } else { 0 }
            | if self.minor > 0 { MAY_NOTIFY } else { 0 };
        // No delegation. A client that has said what it wants is told why: it wanted none, or called
        // it off, or this kind of file has none.
        let delegation: &[u32] = match open.share[0] & WISH {
            want::NO_PREFERENCE => &[delegation::NONE],
            want::NO_DELEG => &[delegation::NONE_EXT, why_no_delegation::NOT_WANTED],
            want::CANCEL => &[delegation::NONE_EXT, why_no_delegation::CANCELLED],
            _ => &[delegation::NONE_EXT, why_no_delegation::NOT_SUPP_FTYPE],
        };
        delegation.iter().fold(out.u32(flags).bitmap(found.set), |out, word| out.u32(*word));
        Ok(out)
    }

    /// Goes to the file, which it makes if need be.
    fn create(&mut self, name: &[u8], how: Create, given: &Given) -> Outcome<Found> {
        let location = self.location()?;
        let is_exclusive = matches!(how, Create::Exclusive(_));
        let directory = location.require_directory().and(directory(location, name))?;
        let changes = given.changes(self.context())?;
        if is_exclusive && !given.bits.is_within(EXCLUSIVE) {
            return Err(Status::Inval);
        }
        let created = directory.create(name, how, &changes)?;
        let truncate = !created.is_new && how == Create::Unchecked && changes.size == Some(0);
        let set = match given.applied(&changes, &created.object.metadata) {
            // The client then knows to set the times itself.
            applied if is_exclusive => Bitmap(applied.0 | VERIFIER_TIMES.0),
            applied if created.is_new => applied,
            _ => Bitmap(u128::from(truncate) << attr::SIZE),
        };
        self.go_to(created.object.into());
        Ok(Found { is_new: created.is_new, truncate, directory: Some(created.directory), set })
    }
}

impl Wanted {
    fn lock(self) -> Outcome<Lock> {
        Ok(Lock {
            range: self.range.ok_or(Status::Inval)?,
            exclusive: self.exclusive,
            waits: self.waits,
        })
    }
}

fn refusal(denied: &Denied) -> Failure {
    let mut out = Writer::default();
    out.u64(denied.range.first).u64(denied.range.length()).u32(1 + u32::from(denied.exclusive));
    out.u64(denied.client_id).bytes(&denied.owner);
    Failure(Status::Denied, out.into_bytes())
}
