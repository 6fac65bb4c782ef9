//! Gives out any slice of the TLS records that a pin's bytes make. No I/O and no clock.
//!
//! A resend has its record sealed again, under the same nonce. The pin promises the same plaintext, but a
//! failing disk or another writer of the image could break that promise. So each record's first tag is
//! kept, and a record that comes out with another is never given out.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use nbd_proto::record::{
    self, APPLICATION_DATA, MAX_PLAINTEXT_BYTES, MAX_RECORD_BYTES, Sealer, Sealing, Tag,
};
use spiral_sys::lock;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// How many records a tunnel keeps between two packets, which is 64 MiB. Past that, a record that two packets share is sealed for each.
const MAX_KEPT_RECORDS: usize = 4096;

/// What one tunnel's sealed pins share.
pub struct Account {
    kept: Arc<Semaphore>,
    sealed_bytes: AtomicU64,
}

pub struct Sealed {
    first: u64,
    plaintext_len: u32,
    account: Arc<Account>,
    /// The state is gone once the key is wiped.
    state: Mutex<Option<State>>,
}

struct State {
    sealer: Sealer,
    tags: Vec<Option<Tag>>,
    /// The record in which the last slice ended, by its index.
    kept: Option<(u32, Vec<u8>, OwnedSemaphorePermit)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unsealed<E> {
    Unread(E),
    Wiped,
    /// The plaintext is not what it was.
    Changed,
}

impl Default for Account {
    fn default() -> Self {
        Self { kept: Semaphore::new(MAX_KEPT_RECORDS).into(), sealed_bytes: 0.into() }
    }
}

impl Account {
    /// How much plaintext has been sealed, counted as often as it was.
    pub fn sealed_bytes(&self) -> u64 {
        self.sealed_bytes.load(Relaxed)
    }
}

impl Sealed {
    pub fn new(sealing: &Sealing, plaintext_len: u32, account: Arc<Account>) -> Self {
        let tags = vec![None; record::count(plaintext_len) as usize];
        let state = State { sealer: Sealer::new(&sealing.key), tags, kept: None };
        Self { first: sealing.first, plaintext_len, account, state: Mutex::new(Some(state)) }
    }

    /// Takes over records of which another node has sealed those that have `tags`. Returns `None` unless there is an
    /// entry for each record.
    pub fn inherit(
        sealing: &Sealing,
        plaintext_len: u32,
        account: Arc<Account>,
        tags: Vec<Option<Tag>>,
    ) -> Option<Self> {
        if tags.len() != record::count(plaintext_len) as usize {
            return None;
        }
        let sealed = Self::new(sealing, plaintext_len, account);
        lock(&sealed.state).as_mut()?.tags = tags;
        Some(sealed)
    }

    /// Wipes the key, and returns the tags of all records that were ever sealed.
    pub fn surrender(&self) -> Option<Vec<Option<Tag>>> {
        lock(&self.state).take().map(|state| state.tags)
    }

    /// How many bytes all its records have.
    pub fn size(&self) -> u32 {
        record::sealed_len(self.plaintext_len)
    }

    /// Wipes the key now, since packets that wait for the disk may hold on to this for longer than the pin lasts.
    pub fn wipe(&self) {
        lock(&self.state).take();
    }

    /// Fills `buffer` from `offset` on, which must lie inside. `read` gives the plaintext at an offset.
    /// After an error nothing in the buffer may be sent.
    pub async fn fill<E>(
        &self,
        offset: u32,
        mut buffer: &mut [u8],
        mut read: impl AsyncFnMut(u32, &mut [u8]) -> Result<(), E>,
    ) -> Result<(), Unsealed<E>> {
        let mut index = offset / MAX_RECORD_BYTES;
        let mut skip = (offset % MAX_RECORD_BYTES) as usize;
        while !buffer.is_empty() {
            let size = MAX_RECORD_BYTES.min(self.size() - index * MAX_RECORD_BYTES) as usize;
            let part;
            (part, buffer) = buffer.split_at_mut(buffer.len().min(size - skip));
            if part.len() == size {
                self.seal(index, part, &mut read).await?;
            } else {
                let mut whole = self.take_kept(index).unwrap_or_default();
                if whole.is_empty() {
                    whole = vec![0; size];
                    self.seal(index, &mut whole, &mut read).await?;
                }
                part.copy_from_slice(&whole[skip..skip + part.len()]);
                if skip + part.len() < size {
                    self.keep(index, whole);
                }
            }
            index += 1;
            skip = 0;
        }
        Ok(())
    }

    async fn seal<E>(
        &self,
        index: u32,
        record: &mut [u8],
        read: &mut impl AsyncFnMut(u32, &mut [u8]) -> Result<(), E>,
    ) -> Result<(), Unsealed<E>> {
        let plaintext = Sealer::plaintext(record);
        read(index * MAX_PLAINTEXT_BYTES, plaintext).await.map_err(Unsealed::Unread)?;
        self.account.sealed_bytes.fetch_add(plaintext.len() as u64, Relaxed);
        let mut state = lock(&self.state);
        let State { sealer, tags, .. } = state.as_mut().ok_or(Unsealed::Wiped)?;
        let tag = sealer.seal(self.first + u64::from(index), APPLICATION_DATA, record);
        if *tags[index as usize].get_or_insert(tag) == tag {
            Ok(())
        } else {
            Err(Unsealed::Changed)
        }
    }

    fn take_kept(&self, index: u32) -> Option<Vec<u8>> {
        let kept = lock(&self.state).as_mut()?.kept.take_if(|(kept, ..)| *kept == index);
        kept.map(|(_, record, _)| record)
    }

    fn keep(&self, index: u32, record: Vec<u8>) {
        if let Some(state) = &mut *lock(&self.state) {
            let room = self.account.kept.clone().try_acquire_owned();
            state.kept = room.ok().map(|room| (index, record, room));
        }
    }
}

#[cfg(test)]
mod tests {
    use nbd_proto::record::{Cipher, SendKey};

    use super::*;

    fn sealing() -> Sealing {
        Sealing { key: SendKey::new(Cipher::Aes128Gcm, &[1; 16], &[2; 12]).unwrap(), first: 9 }
    }

    fn slice(sealed: &Sealed, disk: &[u8], at: u32, len: u32) -> Result<Vec<u8>, Unsealed<()>> {
        let mut bytes = vec![0; len as usize];
        let read = async |at: u32, part: &mut [u8]| {
            disk.get(at as usize..at as usize + part.len())
                .map(|from| part.copy_from_slice(from))
                .ok_or(())
        };
        pollster::block_on(sealed.fill(at, &mut bytes, read)).map(|()| bytes)
    }

    #[test]
    fn slices_in_order_are_sealed_once_and_any_slice_is_of_the_same_records() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let len = random.choice([1, 16_384, 16_385, 32_768, 70_001]).unwrap();
            let mut disk = vec![0; len as usize];
            let mut whole = Vec::new();
            random.fill(&mut disk);
            Sealer::new(&sealing().key).append(&mut 9, APPLICATION_DATA, &disk, &mut whole);
            let account = Arc::new(Account::default());
            let sealed = Sealed::new(&sealing(), len, account.clone());
            let mut stream = Vec::new();
            while let at = u32::try_from(stream.len()).unwrap()
                && at < sealed.size()
            {
                let len = random.u32(1..40_000).min(sealed.size() - at);
                stream.extend(slice(&sealed, &disk, at, len).unwrap());
            }
            assert!(stream == whole, "seed {seed}");
            assert_eq!(account.sealed_bytes(), u64::from(len));
            assert_eq!(account.kept.available_permits(), MAX_KEPT_RECORDS);
            for _ in 0..10 {
                let at = random.u32(..sealed.size());
                let len = random.u32(..=sealed.size() - at);
                assert!(
                    slice(&sealed, &disk, at, len).unwrap() == whole[at as usize..][..len as usize]
                );
            }
        }
    }

    #[test]
    fn a_node_that_inherits_records_gives_out_only_the_same_ones() {
        let first = Sealed::new(&sealing(), 20_000, Arc::default());
        let sent = slice(&first, &[0; 20_000], 0, 100).unwrap();
        let tags = first.surrender().unwrap();
        assert_eq!(slice(&first, &[0; 20_000], 0, 100), Err(Unsealed::Wiped));
        let heir = || Sealed::inherit(&sealing(), 20_000, Arc::default(), tags.clone()).unwrap();
        assert_eq!(slice(&heir(), &[0; 20_000], 0, 100), Ok(sent));
        assert_eq!(slice(&heir(), &[1; 20_000], 100, 1), Err(Unsealed::Changed));
        assert!(slice(&heir(), &[1; 20_000], MAX_RECORD_BYTES, 1).is_ok());
    }

    #[test]
    fn a_number_never_covers_a_second_plaintext() {
        let sealed = Sealed::new(&sealing(), 20_000, Arc::default());
        let mut disk = vec![0; 20_000];
        let first = slice(&sealed, &disk, 0, sealed.size()).unwrap();
        disk[19_999] = 1;
        assert_eq!(slice(&sealed, &disk, 0, 100).unwrap(), first[..100]);
        assert_eq!(slice(&sealed, &disk, MAX_RECORD_BYTES, 1), Err(Unsealed::Changed));
        assert_eq!(slice(&sealed, &[], MAX_RECORD_BYTES, 1), Err(Unsealed::Unread(())));
        sealed.wipe();
        assert_eq!(slice(&sealed, &disk, 0, 100), Err(Unsealed::Wiped));
    }
}
