//! Pathless objects and their sets, as NFS sees them.

use std::os::unix::fs::FileExt;
use std::sync::Arc;

use spiral_config::Config;
use spiral_daemon::logging::RateLimit;
use spiral_nfs_proto::search::Invalid;
use spiral_objects::{Error, Item, READ, Store, WRITE};
use tracing::warn;

use super::data::check_end;
use super::verifier::Verifier;
use super::{Caller, Reading, Stability, access};
use crate::status::{Outcome, Status};

/// The first byte of a handle. The id and the generation follow.
const FORMAT: u8 = 0x82;

#[derive(Clone)]
pub struct Objects {
    pub store: Store,
    verifier: Arc<Verifier>,
}

/// An object, a set or the root of all sets, in the hands of one caller.
#[derive(Clone)]
pub struct Pathless {
    pub item: Item,
    verifier: Arc<Verifier>,
}

impl Objects {
    pub(super) fn new(config: &Config) -> Result<Option<Self>, crate::error::Error> {
        let new =
            || Ok(Self { store: Store::new(config)?, verifier: Verifier::new(config)?.into() });
        (!config.objects.rules.is_empty()).then(new).transpose()
    }

    pub fn root(&self, caller: &Caller) -> Outcome<Pathless> {
        self.get(caller, [0, 0])
    }

    pub fn resolve(&self, caller: &Caller, handle: &[u8]) -> Outcome<Pathless> {
        let (&[id, generation], []) = handle[1..].as_chunks() else {
            return Err(Status::BadHandle);
        };
        self.get(caller, [id, generation].map(i64::from_be_bytes))
    }

    fn get(&self, caller: &Caller, [id, generation]: [i64; 2]) -> Outcome<Pathless> {
        let caller = spiral_objects::Caller {
            address: caller.address,
            user: caller.user.clone(),
            over_http: false,
        };
        Ok(Pathless {
            item: self.store.get(&caller, id, generation)?,
            verifier: self.verifier.clone(),
        })
    }
}

impl Pathless {
    pub fn is_handle(handle: &[u8]) -> bool {
        handle.first() == Some(&FORMAT)
    }

    pub fn handle(&self) -> Vec<u8> {
        [&[FORMAT][..], &self.item.row.id.to_be_bytes(), &self.item.row.generation.to_be_bytes()]
            .concat()
    }

    /// Another item of the same store.
    pub fn beside(&self, item: Item) -> Self {
        Self { item, verifier: self.verifier.clone() }
    }

    /// The bits of [`access`] that mean anything for it, and those that the caller has.
    pub fn access(&self) -> (u32, u32) {
        let change = access::MODIFY | access::EXTEND;
        let search = spiral_objects::EXECUTE;
        let needs = match self.item.row.is_set() {
            true => &[
                (access::READ, READ),
                (access::LOOKUP, search),
                (change | access::DELETE, WRITE | search),
            ][..],
            false => &[(access::READ, READ), (change, WRITE)],
        };
        let granted = needs.iter().filter(|(_, rights)| self.item.require(*rights, false).is_ok());
        (needs.iter().map(|(bits, _)| bits).sum(), granted.map(|(bits, _)| bits).sum())
    }

    pub fn check_open(&self, read: bool, write: bool, owner_may: bool) -> Outcome<()> {
        Ok(self.item.require(u32::from(read) * READ + u32::from(write) * WRITE, owner_may)?)
    }

    pub fn read(&self, offset: u64, count: u32) -> Outcome<Reading> {
        Reading::new(self.item.open_for_reading()?.into(), offset, count)
    }

    /// Returns the write verifier.
    pub fn write(&self, offset: u64, bytes: &[u8], stability: Stability) -> Outcome<u64> {
        let file =
            check_end(offset, bytes).and(self.item.open_for_writing().map_err(Status::from))?;
        let verifier = self.verifier.of(&file.metadata()?);
        file.write_all_at(bytes, offset)?;
        if stability != Stability::Unstable {
            // Only a descriptor that was open before a write-back failed is sure to hear of it.
            self.verifier.watch(file.sync_all())?;
            self.commit()?;
        }
        Ok(verifier)
    }

    /// Returns the write verifier.
    pub fn commit(&self) -> Outcome<u64> {
        self.verifier.watch(self.item.commit())?;
        Ok(self.verifier.of(&self.item.folder()?.metadata()?))
    }

    pub fn resize(&self, size: u64) -> Outcome<()> {
        check_end(size, &[]).and_then(|()| Ok(self.item.open_for_writing()?.set_len(size)?))?;
        self.commit().map(drop)
    }
}

impl From<Invalid> for Status {
    fn from(invalid: Invalid) -> Self {
        match invalid {
            Invalid::Garbage => Self::BadXdr,
            Invalid::Name => Self::BadName,
            Invalid::TooLong => Self::NameTooLong,
            Invalid::Character => Self::BadChar,
            _ => Self::Inval,
        }
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        static LOG: RateLimit = RateLimit::new();
        match error {
            Error::Missing => Self::NoEnt,
            Error::Ambiguous => Self::WrongType,
            Error::Stale => Self::Stale,
            Error::Denied => Self::Access,
            Error::NotPermitted => Self::Perm,
            Error::ReadOnly => Self::RoFs,
            Error::Exists => Self::Exist,
            Error::NotEmpty => Self::NotEmpty,
            Error::NotASet => Self::NotDir,
            Error::IsASet => Self::IsDir,
            Error::SetName => Self::BadName,
            Error::Misplaced => Self::Inval,
            Error::Changed | Error::Groups => Self::Delay,
            Error::Invalid(invalid) => invalid.into(),
            Error::Io(error) if error.raw_os_error().is_some() => error.into(),
            error => {
                LOG.run(|| warn!("{error}"));
                match error {
                    Error::Unavailable => Self::Delay,
                    _ if error.is_for_want_of_space() => Self::NoSpc,
                    _ => Self::Io,
                }
            }
        }
    }
}
