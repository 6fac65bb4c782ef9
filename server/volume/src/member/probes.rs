//! Questions about what a member's disk holds.

use bytes::Bytes;
use nbd_proto::identity;
use nbd_proto::mirroring::Digest;
use nbd_proto::transmission::{Command, Errno, Request, command_flag};
use spiral_sys::lock;

use super::Member;
use super::witnesses::Witness;

/// So many probes of this size lie at each end of a disk, where file systems, partition tables, RAID and LVM sign it.
const END_PROBES: u64 = 4;
const END_PROBE_BYTES: u32 = 1 << 20;
/// So many samples of this size are spread between, which also finds data of a kind that nobody recognises.
const SAMPLES: u64 = 64;
const SAMPLE_BYTES: u32 = 64 << 10;

impl Member {
    /// Reads as much of the range as the export has.
    pub async fn read(&self, offset: u64, len: u32) -> Result<Bytes, Errno> {
        let offset = offset.min(self.size());
        let len = u32::try_from(self.size() - offset).map_or(len, |left| left.min(len));
        self.call(Request::new(Command::Read, offset, len), Bytes::new()).await
    }

    /// Reads the disk's first bytes, also if their chunk fails its checksum. They serve only to recognise the disk.
    pub async fn read_head(&self) -> Result<Bytes, Errno> {
        let len = self.size().min(identity::HEAD_BYTES as u64).try_into().expect("a head is short");
        let read = Request::new(Command::Read, 0, len);
        match self.call(read, Bytes::new()).await {
            Err(Errno::IO) => {
                let unverified = Request { flags: command_flag::UNVERIFIED, ..read };
                self.call(unverified, Bytes::new()).await.or(Err(Errno::IO))
            }
            head => head,
        }
    }

    pub async fn takes_chains(&self) -> bool {
        let known = lock(&self.machine).takes_chains;
        match known {
            Some(known) => known,
            None => {
                self.call(Request::new(Command::ChainedWrite, 0, 0), Bytes::new()).await.is_ok()
            }
        }
    }

    pub async fn has_commit_log(&self) -> bool {
        // With FUA it is not kept for a replay, which a node that has lost its log would refuse.
        let ask = Request { flags: command_flag::FUA, ..Request::new(Command::Batch, 0, 0) };
        self.is_writable && self.call(ask, Bytes::new()).await.is_ok()
    }

    /// Reads the disk's id, so that a disk with another is not taken for this one. Nothing may write to its head meanwhile.
    pub async fn learn_id(&self) -> Result<(), Errno> {
        self.flush().await?;
        let id = self.read_id().await?;
        lock(&self.machine).queue.witnesses.id = id;
        Ok(())
    }

    /// The id that was learnt, in hexadecimal.
    pub fn disk_id(&self) -> Option<String> {
        lock(&self.machine).queue.witnesses.id.as_ref().map(in_hex)
    }

    /// The id that the disk bears now, in hexadecimal.
    pub async fn read_disk_id(&self) -> Option<String> {
        self.read_id().await.ok()?.as_ref().map(in_hex)
    }

    /// Whether any probe or sample of the disk finds anything but zeros.
    pub async fn holds_data(&self) -> Result<bool, Errno> {
        let size = self.size();
        let mut probes = Vec::new();
        for offset in (0..END_PROBES).map(|index| index * u64::from(END_PROBE_BYTES)) {
            let from_end = size.saturating_sub(offset + u64::from(END_PROBE_BYTES));
            probes.extend([(offset, END_PROBE_BYTES), (from_end, END_PROBE_BYTES)]);
        }
        probes.extend((1..=SAMPLES).map(|index| (size / (SAMPLES + 1) * index, SAMPLE_BYTES)));
        for (offset, len) in probes {
            if !self.is_zeros(offset, len).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether the disk still has what an earlier member of the same export is sure to have written.
    pub async fn has_writes_of(&self, former: &Self) -> bool {
        let witnesses = lock(&former.machine).queue.sure_witnesses();
        for witness in witnesses {
            let found = self.read(witness.offset, witness.read().len).await;
            if !found.is_ok_and(|found| found == witness.bytes) {
                return false;
            }
        }
        true
    }

    async fn read_id(&self) -> Result<Option<Witness>, Errno> {
        let head = self.read_head().await?;
        Ok(identity::locate(&head)
            .map(|place| Witness { offset: place.start as u64, bytes: head[place].into() }))
    }

    /// Asks for digests, which keep the bytes off this server's link. An older node has none, and is read.
    async fn is_zeros(&self, offset: u64, len: u32) -> Result<bool, Errno> {
        match self.call(Request::new(Command::Digest, offset, len), Bytes::new()).await {
            Err(Errno::INVAL) => Ok(self.read(offset, len).await?.iter().all(|byte| *byte == 0)),
            digests => {
                let digests = Digest::decode_all(&digests?);
                if digests.contains(&Digest::UNREADABLE) {
                    return Err(Errno::IO);
                }
                Ok(digests.iter().all(|digest| *digest == Digest::ZEROS))
            }
        }
    }
}

fn in_hex(id: &Witness) -> String {
    id.bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
