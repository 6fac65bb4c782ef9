//! The operations that are peculiar to pathless objects. docs/objects-protocol.md describes them.

use spiral_nfs_proto::extension::{OBJPENDING, SRCHATTRLIST};
use spiral_nfs_proto::search::{Query, Tags};
use spiral_nfs_proto::v4::attr;
use spiral_objects::{Changes, New};

use super::attributes::{self, Given, WriteAttributes};
use super::bitmap::Bitmap;
use super::execution::Execution;
use super::location::text;
use super::request::{FileOperation, Operation};
use super::state::{StateId, WRITE};
use crate::fs::{Create, Pathless};
use crate::status::{Outcome, Status};
use crate::xdr::{Reader, Writer};

impl Execution {
    pub fn begin_search(&mut self, query: Query) -> Outcome<()> {
        if !matches!(self.next_operation(), Some(Operation::File(FileOperation::ReadDir { .. }))) {
            return Err(Status::OpIllegal);
        }
        self.location()?.pathless().filter(|set| set.item.row.is_set()).ok_or(Status::WrongType)?;
        self.query = query;
        Ok(())
    }

    pub fn create_pathless(&mut self, is_set: bool, name: &[u8], given: &Given) -> Outcome<Writer> {
        let set = self.location()?.pathless().ok_or(Status::BadType)?;
        let (size, with) = self.changes(given)?;
        if is_set && size.is_some() {
            return Err(Status::Inval);
        }
        let made = set.beside(set.item.create(New { is_set, name: text(name)?.into(), with })?);
        size.filter(|size| *size > 0).map_or(Ok(()), |size| made.resize(size))?;
        let mut out = change_info(set);
        out.bitmap(given.bits);
        self.go_to(made.into());
        Ok(out)
    }

    /// Goes to the object, which it makes if need be. Returns whether it is new, and whether it is to be emptied.
    pub fn open_pathless(
        &mut self,
        name: &[u8],
        how: Create,
        given: &Given,
    ) -> Outcome<(bool, bool)> {
        let found = if name.is_empty() {
            Err(Status::NoEnt)
        } else {
            self.view().lookup(self.location()?, name)
        };
        match (how, found) {
            (Create::Exclusive(_), _) => Err(Status::NotSupp),
            (_, Err(Status::NoEnt)) => {
                self.create_pathless(false, name, given).map(|_| (true, false))
            }
            (Create::Guarded, Ok(_) | Err(Status::WrongType)) => Err(Status::Exist),
            (_, found) => {
                let truncate = self.changes(given)?.0 == Some(0);
                self.go_to(found?);
                Ok((false, truncate))
            }
        }
    }

    pub fn set_pathless(&mut self, id: StateId, given: &Given) -> Outcome<Writer> {
        let mut pathless = self.pathless()?.clone();
        let (size, changes) = self.changes(given)?;
        if let Some(size) = size {
            self.check_io(id, WRITE).and_then(|()| pathless.resize(size))?;
        }
        if !given.bits.is_within(Bitmap::of(&[attr::SIZE])) {
            pathless.item.change(changes)?;
        }
        self.current.iter_mut().for_each(|(location, _)| *location = pathless.clone().into());
        let mut out = Writer::default();
        out.bitmap(given.bits);
        Ok(out)
    }

    /// An empty name means the current object or set itself.
    pub fn remove_pathless(&self, name: &[u8]) -> Outcome<Writer> {
        let current = self.pathless()?;
        if name.is_empty() {
            current.item.remove()
        } else {
            current.item.lookup(text(name)?)?.remove()
        }?;
        Ok(change_info(current))
    }

    fn pathless(&self) -> Outcome<&Pathless> {
        self.location()?.pathless().ok_or(Status::WrongType)
    }

    /// Returns a new size if one is given, and the other changes.
    fn changes(&self, given: &Given) -> Outcome<(Option<u64>, Changes)> {
        self.context().check_supported(given.bits)?;
        let mut size = None;
        let mut changes = Changes::default();
        let input = &mut Reader(given.values.clone());
        let id = |input: &mut Reader| {
            attributes::id(&input.text()?)
                .and_then(|id| (id != u32::MAX).then_some(id).ok_or(Status::Inval))
        };
        for number in given.bits.numbers() {
            match number {
                attr::SIZE => size = Some(input.u64()?),
                attr::MODE => changes.mode = Some(input.u32()?),
                attr::OWNER => changes.uid = Some(id(input)?),
                attr::OWNER_GROUP => changes.gid = Some(id(input)?),
                SRCHATTRLIST => changes.tags = Some(Tags::decode(input)?),
                OBJPENDING => changes.pending = Some(input.bool()?),
                _ => return Err(Status::Inval),
            }
        }
        if input.0.is_empty() { Ok((size, changes)) } else { Err(Status::BadXdr) }
    }
}

/// It is not atomic, so a client takes only that something has changed.
fn change_info(set: &Pathless) -> Writer {
    let mut out = Writer::default();
    let before = set.item.row.changed.cast_unsigned();
    out.bool(false).u64(before).u64(before + 1);
    out
}
