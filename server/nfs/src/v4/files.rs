//! The operations on files and names.

use spiral_nfs_proto::rpc::AUTH_SYS;
use spiral_nfs_proto::search::Query;
use spiral_nfs_proto::v4::attr;

use super::attributes::{Given, WriteAttributes};
use super::bitmap::Bitmap;
use super::execution::{Execution, Results};
use super::location::{Location, check_name};
use super::minor2::with_xattr_access;
use super::request::{FileOperation, Operation};
use super::state::WRITE;
use crate::fs::{Kind, Object, access};
use crate::limits::MAX_LISTING_BYTES;
use crate::status::{Outcome, Status};
use crate::xdr::Writer;

/// The cookies below this are reserved.
const FIRST_COOKIE: u64 = 3;

impl Execution {
    pub fn run_on_file(&mut self, operation: FileOperation) -> Results {
        let mut out = Writer::default();
        let is_pathless = self.context().is_pathless;
        match operation {
            FileOperation::PutObjRootFh => self.go_to(
                self.service.fs.objects().ok_or(Status::NotSupp)?.root(&self.caller)?.into(),
            ),
            FileOperation::Search(query) => self.begin_search(query)?,
            FileOperation::CreatePathless { is_set, name, given } => {
                out = self.create_pathless(is_set, &name, &given)?
            }
            FileOperation::Create(..) if is_pathless => return Err(Status::BadType.into()),
            FileOperation::SetAttr(id, given) if is_pathless => {
                out = self.set_pathless(id, &given)?
            }
            FileOperation::Remove(name) if is_pathless => out = self.remove_pathless(&name)?,
            FileOperation::Addition(addition) => out = self.run_addition(addition)?,
            FileOperation::PutFh(handle) => self.put(&handle)?,
            FileOperation::PutRootFh => self.go_to(self.view().root()?),
            FileOperation::Lookup(name) => self.go_to(self.view().lookup(self.location()?, &name)?),
            FileOperation::LookupParent => self.go_to(self.view().parent(self.location()?)?),
            FileOperation::SaveFh => {
                self.saved = Some(self.current.clone().ok_or(Status::NoFileHandle)?)
            }
            FileOperation::RestoreFh => {
                let absent = if self.minor == 0 { Status::RestoreFh } else { Status::NoFileHandle };
                self.current = Some(self.saved.clone().ok_or(absent)?);
            }
            FileOperation::GetFh => _ = out.bytes(self.location()?.handle()),
            // Linux asks this before it closes a file, and would not close it after a failure.
            FileOperation::GetAttr(_) if self.is_closing_a_lost_file() => {
                out.bitmap(Bitmap::default()).bytes([]);
            }
            FileOperation::GetAttr(wanted) => {
                out = self.context().describe(&self.refreshed()?, wanted)?
            }
            FileOperation::Verify { same, given } => self.verify(same, &given)?,
            FileOperation::Access(wanted) => {
                let (supported, granted) = self.access(wanted)?;
                out.u32(supported & wanted).u32(granted & wanted);
            }
            FileOperation::ReadLink if self.location()?.kind() != Kind::Link => {
                return Err(if self.minor == 0 { Status::Inval } else { Status::WrongType }.into());
            }
            FileOperation::ReadLink => _ = out.bytes(self.location()?.object()?.read_link()?),
            FileOperation::ReadDir { cookie, count, wanted } => {
                out = self.list(cookie, count.min(MAX_LISTING_BYTES) as usize, wanted)?
            }
            FileOperation::SecInfo(name) => {
                out = self.security(self.view().lookup(self.location()?, &name).map(drop))?
            }
            FileOperation::SecInfoNoName { of_parent: true } => {
                out = self.security(self.view().parent(self.location()?).map(drop))?
            }
            FileOperation::SecInfoNoName { of_parent: false } => {
                out = self.security(self.location().map(drop))?
            }
            FileOperation::LockTest(wanted, client_id, owner) => {
                self.test_lock(wanted, client_id, &owner)?
            }
            FileOperation::Commit => _ = out.u64(self.regular()?.commit()?),
            FileOperation::Write { id, offset, stability, data } => {
                self.check_io(id, WRITE)?;
                let verifier = self.location()?.write(offset, &data, stability)?;
                out.count(data.len()).u32(stability as u32).u64(verifier);
            }
            FileOperation::SetAttr(id, given) => {
                let object = self.location()?.object()?;
                let changes = given.changes(self.context())?;
                if given.bits.has(attr::MODE_UMASK) {
                    return Err(Status::Inval.into());
                }
                if changes.size.is_some() {
                    self.check_io(id, WRITE)?;
                }
                object.set(&changes, |_| Ok(()))?;
                out.bitmap(given.bits);
            }
            FileOperation::Create(new, name, given) => {
                let directory = directory(self.location()?, &name)?;
                let changes = given.changes(self.context())?;
                let (made, changed) =
                    directory.make(&name, &new.ok_or(Status::BadType)?, &changes)?;
                out.change_info(&changed).bitmap(given.applied(&changes, &made.metadata));
                self.go_to(made.into());
            }
            FileOperation::Remove(name) => {
                let directory = directory(self.location()?, &name)?;
                out.change_info(&match directory.remove(&name, false) {
                    Err(Status::IsDir) => directory.remove(&name, true)?,
                    removed => removed?,
                });
            }
            FileOperation::Link(name) => {
                let location = self.location()?;
                let file = self.saved_place()?;
                out.change_info(&directory(location, &name)?.link(&name, file.object()?)?);
            }
            FileOperation::Rename(name, new_name) => {
                let to = self.location()?;
                let from = self.saved_place()?;
                let [from, to] =
                    directory(from, &name)?.rename(&name, directory(to, &new_name)?, &new_name)?;
                out.change_info(&from).change_info(&to);
            }
        }
        Ok(out)
    }

    pub fn put(&mut self, handle: &[u8]) -> Outcome<()> {
        let found = self.resumed.clone().map_or_else(|| self.view().resolve(handle), Ok);
        self.go_to(match found {
            Ok(Location::Pathless(_)) if self.minor == 0 => return Err(Status::BadHandle),
            Err(Status::Stale) if self.state(|state| state.is_open(handle)) => {
                Location::Gone(handle.into())
            }
            location => location?,
        });
        Ok(())
    }

    /// The bits of ACCESS that mean anything for the current file, and at least the `wanted` ones that the caller has.
    fn access(&self, wanted: u32) -> Outcome<(u32, u32)> {
        let has_xattrs = self.minor >= 2;
        let rights = match self.location()? {
            Location::Pathless(pathless) => return Ok(pathless.access()),
            Location::Pseudo(pseudo) => [access::ALL & !access::EXECUTE, pseudo.access()],
            location => {
                let object = location.object()?;
                [
                    object.meaningful_access(),
                    object.access(if has_xattrs { access::ALL } else { wanted })?,
                ]
            }
        };
        Ok(if has_xattrs { rights.map(with_xattr_access) } else { rights }.into())
    }

    fn is_closing_a_lost_file(&self) -> bool {
        matches!(self.location(), Ok(Location::Gone(_)))
            && matches!(self.next_operation(), Some(Operation::Owned(..)))
    }

    fn saved_place(&self) -> Outcome<&Location> {
        self.saved.as_ref().map(|(location, _)| location).ok_or(Status::NoFileHandle)
    }

    /// The current file, as earlier operations have left it.
    fn refreshed(&self) -> Outcome<Location> {
        let mut location = self.location()?.clone();
        match &mut location {
            Location::Object(object) => object.metadata = object.stat()?,
            Location::Pathless(pathless) => pathless.item = pathless.item.refreshed()?,
            Location::Pseudo(_) | Location::Gone(_) => {}
        }
        Ok(location)
    }

    fn verify(&self, same: bool, given: &Given) -> Outcome<()> {
        let location = self.refreshed()?;
        self.context().check_supported(given.bits)?;
        match self.context().values(&location, given.bits)? == given.values {
            _ if given.bits.has(attr::RDATTR_ERROR) => Err(Status::Inval),
            true if !same => Err(Status::Same),
            false if same => Err(Status::NotSame),
            _ => Ok(()),
        }
    }

    fn security(&mut self, found: Outcome<()>) -> Outcome<Writer> {
        found?;
        self.current.take_if(|_| self.minor > 0);
        let mut out = Writer::default();
        out.count(1).u32(AUTH_SYS);
        Ok(out)
    }

    fn list(&mut self, cookie: u64, max_bytes: usize, wanted: Bitmap) -> Outcome<Writer> {
        /// The verifier, which is always zero, the end of the list, and `eof`.
        const FRAME_BYTES: usize = 16;
        let query = std::mem::replace(&mut self.query, Query::EVERYTHING);
        let directory = self.location()?;
        let mut entries = Writer::default();
        wanted.check_readable()?;
        if (1..FIRST_COOKIE).contains(&cookie) {
            return Err(Status::BadCookie);
        }
        let mut take = |name: &[u8], cookie: u64, found: Outcome<Location>, wanted: Bitmap| {
            let mut entry = Writer::default();
            entry.bool(true).u64(cookie).bytes(name);
            match found.and_then(|location| self.context().describe(&location, wanted)) {
                Ok(attributes) => entry.append(attributes),
                Err(Status::NoEnt | Status::Stale) => return Ok(true),
                Err(_) if wanted == Bitmap::default() => entry.bitmap(wanted).bytes([]),
                Err(status) if wanted.has(attr::RDATTR_ERROR) => entry
                    .bitmap(Bitmap::of(&[attr::RDATTR_ERROR]))
                    .bytes((status as u32).to_be_bytes()),
                Err(status) => return Err(status),
            };
            let fits = FRAME_BYTES + entries.size() + entry.size() <= max_bytes;
            Ok(fits.then(|| entries.append(entry)).is_some())
        };
        let at_end = match directory {
            Location::Pathless(set) => {
                let after = cookie
                    .saturating_sub(FIRST_COOKIE)
                    .try_into()
                    .map_err(|_| Status::BadCookie)?;
                let mut taken = Ok(true);
                let at_end = set.item.search(&query, after, |member| {
                    let name = member.row.name.clone().unwrap_or_default();
                    let cookie = member.row.id.cast_unsigned() + FIRST_COOKIE;
                    taken = take(name.as_bytes(), cookie, Ok(set.beside(member).into()), wanted);
                    taken == Ok(true)
                })?;
                taken? && at_end
            }
            _ => self.view().0.list(&directory.node()?, cookie, |entry| {
                if matches!(entry.name, b"." | b"..") {
                    return Ok(true);
                }
                match (entry.node(), entry.stand_in.clone()) {
                    (Err(_), Some(stand_in)) => {
                        let wanted = wanted.without(attr::FILEHANDLE);
                        take(entry.name, entry.cookie, Ok(Location::Pseudo(stand_in)), wanted)
                    }
                    (found, _) => take(entry.name, entry.cookie, found.map(Location::from), wanted),
                }
            })?,
        };
        if max_bytes < FRAME_BYTES || !at_end && entries.size() == 0 {
            return Err(Status::TooSmall);
        }
        let mut out = Writer::default();
        out.u64(0).append(entries).bool(false).bool(at_end);
        Ok(out)
    }
}

/// The directory in which `name` is to be changed.
pub fn directory<'a>(location: &'a Location, name: &[u8]) -> Outcome<&'a Object> {
    let object = location.object()?;
    object.require_directory().and(check_name(name)).map(|()| object)
}
