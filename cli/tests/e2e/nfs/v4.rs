//! An NFSv4 client that spells out its messages, word by word, as RFC 7531 and RFC 5662 give them.

use std::collections::BTreeMap;

use super::rpc::{NFS, Rpc};
use crate::support::*;

pub const ACCESS: u32 = 13;
pub const NOENT: u32 = 2;
pub const ROFS: u32 = 30;
pub const STALE: u32 = 70;
pub const NOTSUPP: u32 = 10_004;
pub const DELAY: u32 = 10_008;
pub const DENIED: u32 = 10_010;
pub const GRACE: u32 = 10_013;
pub const SHARE_DENIED: u32 = 10_015;
pub const BAD_STATEID: u32 = 10_025;
pub const NO_GRACE: u32 = 10_033;
pub const BADSESSION: u32 = 10_052;

pub const READ: u32 = 1;
pub const WRITE: u32 = 2;
pub const ANONYMOUS: [u8; 16] = [0; 16];

/// An `fattr4` with nothing in it.
pub const NO_ATTRIBUTES: &[u8] = &[0; 8];

pub type StateId = [u8; 16];

/// XDR, from its parts.
#[macro_export]
macro_rules! xdr {
    ($($part:expr),* $(,)?) => { [$($crate::nfs::v4::Xdr::encode(&$part)),*].concat() };
}

pub trait Xdr {
    fn encode(&self) -> Vec<u8>;
}

macro_rules! numbers {
    ($($type:ty),*) => {$(
        impl Xdr for $type {
            fn encode(&self) -> Vec<u8> {
                self.to_be_bytes().into()
            }
        }
    )*};
}
numbers!(i32, u32, u64);

impl Xdr for [u8; 16] {
    fn encode(&self) -> Vec<u8> {
        self.into()
    }
}

/// Bytes that are XDR already.
impl Xdr for Vec<u8> {
    fn encode(&self) -> Vec<u8> {
        self.clone()
    }
}

impl Xdr for &[u8] {
    fn encode(&self) -> Vec<u8> {
        [
            &u32::try_from(self.len()).unwrap().to_be_bytes(),
            *self,
            &[0; 3][..self.len().wrapping_neg() % 4],
        ]
        .concat()
    }
}

impl Xdr for &str {
    fn encode(&self) -> Vec<u8> {
        self.as_bytes().encode()
    }
}

/// What is left of some results.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Results(pub Vec<u8>);

impl Results {
    pub fn take<const N: usize>(&mut self) -> [u8; N] {
        self.0.drain(..N).collect::<Vec<_>>().try_into().unwrap()
    }

    pub fn u32(&mut self) -> u32 {
        u32::from_be_bytes(self.take())
    }

    pub fn u64(&mut self) -> u64 {
        u64::from_be_bytes(self.take())
    }

    pub fn bytes(&mut self) -> Vec<u8> {
        let len = self.u32() as usize;
        let rest = self.0.split_off(len.next_multiple_of(4));
        let mut bytes = std::mem::replace(&mut self.0, rest);
        assert!(bytes.split_off(len).iter().all(|byte| *byte == 0));
        bytes
    }

    /// Passes the start of the next operation's results, which must have succeeded.
    #[track_caller]
    pub fn of(&mut self, operation: u32) -> &mut Self {
        assert_eq!((self.u32(), self.u32()), (operation, 0));
        self
    }

    /// A READ's bytes and `eof`.
    pub fn read(&mut self) -> (Vec<u8>, bool) {
        let eof = self.of(25).u32() == 1;
        (self.bytes(), eof)
    }
}

pub fn putfh(handle: &[u8]) -> Vec<u8> {
    xdr![22, handle]
}

pub fn read(id: StateId, offset: u64, count: u32) -> Vec<u8> {
    xdr![25, id, offset, count]
}

pub struct Client4 {
    pub rpc: Rpc,
    pub minor: u32,
    pub id: u64,
    pub session: [u8; 16],
    /// Of slot 0 in version 4.1, and of the one open owner in version 4.0.
    pub seq: u32,
    /// The status flags of the latest SEQUENCE.
    pub flags: u32,
}

impl Client4 {
    /// One that has nothing to reclaim.
    pub fn new(bed: &Bed, minor: u32, name: &str) -> Self {
        let mut client = Self::returning(bed, minor, name);
        client.reclaim_complete();
        client
    }

    pub fn returning(bed: &Bed, minor: u32, name: &str) -> Self {
        let mut client = Self::unknown(Rpc::tcp(bed), minor);
        if minor == 0 {
            let mut results =
                client.compound(&[xdr![35, 1u64, name, 0, "tcp", "0.0.0.0.0.0", 0]]).unwrap();
            client.id = results.of(35).u64();
            client.compound(&[xdr![36, client.id, results.u64()]]).unwrap();
        } else {
            let mut results = client.compound(&[xdr![42, 1u64, name, 0, 0, 0]]).unwrap();
            client.id = results.of(42).u64();
            let channel = xdr![0, 1 << 30, 1 << 30, 1 << 30, 1000, 1000, 0];
            let mut results = client
                .compound(&[xdr![
                    43,
                    client.id,
                    results.u32(),
                    2,
                    channel,
                    channel,
                    0x4000_0000,
                    1,
                    0
                ]])
                .unwrap();
            client.session = results.of(43).take();
        }
        client
    }

    pub fn unknown(rpc: Rpc, minor: u32) -> Self {
        Self { rpc, minor, id: 0, session: [0; 16], seq: 0, flags: 0 }
    }

    pub fn reclaim_complete(&mut self) {
        if self.minor > 0 {
            self.call(&[xdr![58, 0]]).unwrap();
        }
    }

    /// The status, and the operations' results.
    pub fn exchange(&mut self, operations: &[Vec<u8>]) -> (u32, Results) {
        let arguments =
            xdr!["tag", self.minor, u32::try_from(operations.len()).unwrap(), operations.concat()];
        let reply = self.rpc.exchange([NFS, 4, 1], &arguments);
        assert_eq!(reply.outcome(), "SUCCESS");
        let mut results = Results(reply.results);
        let status = results.u32();
        let tag = results.bytes();
        let _count = results.u32();
        assert_eq!(tag, b"tag");
        (status, results)
    }

    pub fn compound(&mut self, operations: &[Vec<u8>]) -> Result<Results, u32> {
        let (status, results) = self.exchange(operations);
        if status == 0 { Ok(results) } else { Err(status) }
    }

    /// In version 4.1, on the next turn of slot 0.
    pub fn call(&mut self, operations: &[Vec<u8>]) -> Result<Results, u32> {
        self.call_cached(false, operations)
    }

    pub fn call_cached(&mut self, cache: bool, operations: &[Vec<u8>]) -> Result<Results, u32> {
        if self.minor == 0 {
            return self.compound(operations);
        }
        let sequence = xdr![53, self.session, self.seq + 1, 0, 0, u32::from(cache)];
        let (status, mut results) = self.exchange(&[&[sequence], operations].concat());
        if results.take() == [0, 0, 0, 53, 0, 0, 0, 0] {
            results.take::<32>();
            self.seq += 1;
            self.flags = results.u32();
        }
        if status == 0 { Ok(results) } else { Err(status) }
    }

    /// Operations on one file. Returns the results after PUTFH's.
    pub fn on(&mut self, file: &[u8], operations: &[Vec<u8>]) -> Result<Results, u32> {
        self.call(&[&[putfh(file)], operations].concat()).map(|mut results| results.of(22).clone())
    }

    pub fn find(&mut self, path: &str) -> Result<Vec<u8>, u32> {
        let lookups: Vec<_> =
            path.split('/').filter(|name| !name.is_empty()).map(|name| xdr![15, name]).collect();
        let mut results = self.call(&[&[xdr![24]], &lookups[..], &[xdr![10]]].concat())?;
        results.0.drain(..8 + 8 * lookups.len());
        Ok(results.of(10).bytes())
    }

    /// The names of a small directory, with their handles.
    pub fn list(&mut self, directory: &[u8]) -> BTreeMap<String, Vec<u8>> {
        let mut results = self.on(directory, &[xdr![26, 0u64, 0u64, 0, 8192, 1, 1 << 19]]).unwrap();
        let _verifier = results.of(26).u64();
        let mut entries = BTreeMap::new();
        while results.u32() == 1 {
            let _cookie = results.u64();
            let name = String::from_utf8(results.bytes()).unwrap();
            assert_eq!(results.take::<8>().to_vec(), xdr![1, 1 << 19]);
            assert_eq!(entries.insert(name, Results(results.bytes()).bytes()), None);
        }
        assert_eq!(results.0, xdr![1], "the end");
        entries
    }

    /// An attribute of 64 bits, from the bitmap's first word.
    pub fn attribute(&mut self, file: &[u8], number: u32) -> Result<u64, u32> {
        let mut results = self.on(file, &[xdr![9, 1, 1 << number]])?;
        assert_eq!(results.of(9).take::<12>().to_vec(), xdr![1, 1 << number, 8]);
        Ok(results.u64())
    }

    /// OPEN with `UNCHECKED4` and these attributes, in a session.
    pub fn create(
        &mut self,
        directory: &[u8],
        name: &str,
        access: u32,
        attributes: &[u8],
    ) -> Result<(), u32> {
        let attributes = attributes.to_vec();
        self.on(directory, &[xdr![18, 0, access, 0, 0u64, "owner", 1, 0, attributes, 0, name]])
            .map(drop)
    }

    /// An operation of the open owner, for its next sequence number.
    pub fn as_owner(
        &mut self,
        file: &[u8],
        operation: impl FnOnce(u32) -> Vec<u8>,
    ) -> Result<Results, u32> {
        self.seq += u32::from(self.minor == 0);
        self.on(file, &[operation(self.seq)])
    }

    /// Opens a file of the first volume's root.
    pub fn open(&mut self, name: &str, access: u32, deny: u32) -> Result<StateId, u32> {
        let root = self.find("/vol0")?;
        let file = self.find(&format!("/vol0/{name}"))?;
        let id = self.id;
        let mut results =
            self.as_owner(&root, |seq| xdr![18, seq, access, deny, id, "owner", 0, 0, name])?;
        let opened = results.of(18).take();
        let _change = results.take::<20>();
        let flags = results.u32();
        if flags & 2 == 0 {
            Ok(opened)
        } else {
            Ok(self.as_owner(&file, |seq| xdr![20, opened, seq])?.of(20).take())
        }
    }

    pub fn reclaim(&mut self, file: &[u8]) -> Result<StateId, u32> {
        let id = self.id;
        Ok(self
            .as_owner(file, |seq| xdr![18, seq, READ | WRITE, 0, id, "owner", 0, 1, 0])?
            .of(18)
            .take())
    }

    pub fn close(&mut self, file: &[u8], open: StateId) -> Result<(), u32> {
        self.as_owner(file, |seq| xdr![4, seq, open]).map(drop)
    }

    /// Asks for a write lock, and says that it will wait.
    pub fn lock(
        &mut self,
        file: &[u8],
        open: StateId,
        (offset, length): (u64, u64),
        is_reclaim: bool,
    ) -> Result<StateId, u32> {
        let id = self.id;
        Ok(self
            .as_owner(file, |seq| {
                xdr![12, 4, u32::from(is_reclaim), offset, length, 1, seq, open, 0, id, "locker"]
            })?
            .of(12)
            .take())
    }

    /// After a lock owner's first request.
    pub fn unlock(
        &mut self,
        file: &[u8],
        lock: StateId,
        (offset, length): (u64, u64),
    ) -> Result<StateId, u32> {
        Ok(self.on(file, &[xdr![14, 2, 1, lock, offset, length]])?.of(14).take())
    }
}
