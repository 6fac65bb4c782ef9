//! A node: the agent's own pending versions and sealing, between a tunnel in the real format and a disk in memory.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use bytes::BytesMut;
use nad_core::sealed::{Sealed, Unsealed};
use nad_core::versions::{PinId, Versions};
use nbd_proto::mirroring::Digest;
use nbd_proto::tunnel::{Dli, FromNode, Packet, Piece, PinSeq, Refusal, ToNode};

use crate::storage::{BLOCK, VOLUME_BLOCKS, in_memory, random_bytes};
use crate::{Sabotage, index, percent};

pub struct Node {
    pub disk: Vec<u8>,
    pub versions: Versions<PinSeq>,
    /// The two directions of the tunnel.
    pub inbox: BytesMut,
    pub outbox: BytesMut,
    /// Whether a write has saved a block.
    pub has_saved: bool,
    pub sabotage: Option<Sabotage>,
    /// Whether its disk, or another copy's, has changed by itself.
    pub has_rot: bool,
    pub is_stopping: bool,
    limit_bytes: u64,
    pins: BTreeMap<PinSeq, Held>,
    reading: Option<Reading>,
}

/// A packet whose bytes were read from the disk, and are not yet overlaid.
struct Reading {
    packet: Packet,
    fetch: bool,
    parts: Vec<Part>,
}

/// A literal, or a DLI with all of its pin's bytes.
type Part = (Option<(Held, Dli)>, Vec<u8>);

#[derive(Clone)]
struct Held {
    id: PinId,
    offset: u64,
    len: u32,
    sealed: Option<Rc<Sealed>>,
}

impl Node {
    pub fn new(limit_bytes: u64, sabotage: Option<Sabotage>) -> Self {
        let disk = random_bytes(VOLUME_BLOCKS * index(BLOCK));
        Self {
            disk,
            versions: Versions::new(limit_bytes),
            inbox: Default::default(),
            outbox: Default::default(),
            has_saved: false,
            sabotage,
            has_rot: false,
            is_stopping: false,
            limit_bytes,
            pins: Default::default(),
            reading: None,
        }
    }

    pub fn restart(&mut self) {
        self.close_tunnel();
        self.versions = Versions::new(self.limit_bytes);
        self.is_stopping = false;
    }

    pub fn begin_stopping(&mut self) {
        self.is_stopping = true;
        self.say(&FromNode::Stopping);
    }

    pub fn close_tunnel(&mut self) {
        for pin in std::mem::take(&mut self.pins).into_values() {
            self.versions.release(pin.id);
        }
        (self.inbox, self.outbox, self.reading) = Default::default();
    }

    pub fn holds_nothing(&self) -> bool {
        self.pins.is_empty() && (self.versions.pin_count(), self.versions.saved_bytes()) == (0, 0)
    }

    pub fn save(&mut self, written: &Range<u64>) {
        if let Some(old) = self.versions.unsaved(written) {
            self.has_saved = true;
            for seq in self.versions.save(
                written,
                old.start,
                &self.disk[in_memory(old.start)..][..index(old.end - old.start)],
            ) {
                self.say(&FromNode::Lost(seq));
            }
        }
    }

    /// Works through some messages, and returns the packets to transmit with their payloads.
    pub fn step(&mut self) -> Vec<(Packet, Vec<u8>)> {
        let mut transmitted = Vec::new();
        while percent(85) {
            if let Some(reading) = self.reading.take() {
                transmitted.extend(self.finish(reading));
                continue;
            }
            match ToNode::decode(&mut self.inbox).unwrap() {
                Some(ToNode::Pin { seq, .. } | ToNode::Spare { seq, .. }) if self.is_stopping => {
                    self.say(&FromNode::Refused(seq, Refusal::NotClaimed))
                }
                Some(
                    ToNode::Pin { seq, offset, len, .. } | ToNode::Spare { seq, offset, len, .. },
                ) => {
                    assert!(!self.pins.contains_key(&seq), "a pin's number was used twice");
                    match self.versions.pin(offset..offset + u64::from(len), seq) {
                        Ok(id) => {
                            self.pins.insert(seq, Held { id, offset, len, sealed: None });
                            self.say(&FromNode::Pinned(seq));
                        }
                        Err(refusal) => self.say(&FromNode::Refused(seq, refusal)),
                    }
                }
                Some(ToNode::Check(seq))
                    if self.pins.get(&seq).is_some_and(|pin| {
                        self.sabotage == Some(Sabotage::PinCheck)
                            || self.versions.is_untouched(pin.id)
                    }) =>
                {
                    self.say(&FromNode::Pinned(seq));
                }
                Some(ToNode::Check(seq)) => {
                    self.release(seq);
                    self.say(&FromNode::Refused(seq, Refusal::BeingWritten));
                }
                Some(ToNode::Share { seq, of }) => match self.share(seq, of) {
                    Some(shared) => drop(self.pins.insert(seq, shared)),
                    None => self.say(&FromNode::Lost(seq)),
                },
                Some(ToNode::Seal(seq, sealing)) => {
                    if let Some(pin) = self.pins.get_mut(&seq) {
                        pin.sealed = Some(Sealed::new(&sealing, pin.len, Arc::default()).into());
                    }
                }
                Some(ToNode::Inherit(seq, sealing, mut tags)) => {
                    if self.sabotage == Some(Sabotage::InheritedTags) {
                        tags.fill(None);
                    }
                    if let Some(pin) = self.pins.get_mut(&seq) {
                        pin.sealed = Some(
                            Sealed::inherit(&sealing, pin.len, Arc::default(), tags)
                                .unwrap()
                                .into(),
                        );
                    }
                }
                Some(ToNode::Surrender(seq)) => {
                    let tags = self.pins.get(&seq).and_then(|pin| pin.sealed.as_ref()?.surrender());
                    self.say(
                        &tags.map_or(FromNode::Lost(seq), |tags| FromNode::Surrendered(seq, tags)),
                    );
                }
                Some(ToNode::Digest(seq, number)) => {
                    let digest = self.digest(seq).unwrap_or(Digest::UNREADABLE);
                    self.say(&FromNode::Digest(seq, number, digest));
                }
                Some(ToNode::Heartbeat) => self.say(&FromNode::Heartbeat),
                Some(ToNode::Release(seq)) => self.release(seq),
                Some(ToNode::Transmit(packet) | ToNode::Paced(packet, _)) => {
                    self.reading = self.read(packet, false)
                }
                Some(ToNode::Fetch(packet)) => self.reading = self.read(packet, true),
                Some(ToNode::Fence(flow)) => self.say(&FromNode::Fenced(flow)),
                Some(ToNode::Datagram(_) | ToNode::Inspect(_)) => {
                    unreachable!("the simulation is of TCP")
                }
                Some(ToNode::Ping) | None => break,
            }
        }
        transmitted
    }

    fn share(&mut self, seq: PinSeq, of: Dli) -> Option<Held> {
        let source = self.pins.get(&of.pin)?;
        let offset = source.offset + u64::from(of.offset);
        let id = self.versions.share(source.id, offset..offset + u64::from(of.len), seq)?;
        Some(Held { id, offset, len: of.len, sealed: None })
    }

    fn digest(&self, seq: PinSeq) -> Option<Digest> {
        let pin = self.pins.get(&seq)?;
        let mut bytes = self.disk[in_memory(pin.offset)..][..pin.len as usize].to_vec();
        self.versions.overlay(pin.id, pin.offset, &mut bytes).then_some(())?;
        Some(if self.sabotage == Some(Sabotage::Comparison) {
            Digest::ZEROS
        } else {
            Digest::of(&bytes)
        })
    }

    fn release(&mut self, seq: PinSeq) {
        self.pins.remove(&seq).map(|pin| self.versions.release(pin.id));
    }

    fn read(&self, packet: Packet, fetch: bool) -> Option<Reading> {
        let parts = packet.pieces.iter().map(|piece| match piece {
            Piece::Literal(bytes) => Some((None, bytes.to_vec())),
            Piece::Dli(dli) => {
                let pin = self.pins.get(&dli.pin)?;
                Some((
                    Some((pin.clone(), *dli)),
                    self.disk[in_memory(pin.offset)..][..pin.len as usize].to_vec(),
                ))
            }
        });
        Some(Reading { parts: parts.collect::<Option<_>>()?, packet, fetch })
    }

    fn finish(&mut self, Reading { packet, fetch, parts }: Reading) -> Option<(Packet, Vec<u8>)> {
        let mut payload = Vec::new();
        for (source, bytes) in parts {
            payload.extend(match source {
                Some((pin, dli)) => self.inflate(&pin, dli, &bytes)?,
                None => bytes,
            });
        }
        if !fetch {
            return Some((packet, payload));
        }
        self.say(&FromNode::Fetched(Packet {
            pieces: vec![Piece::Literal(payload.into())],
            ..packet
        }));
        None
    }

    fn inflate(&mut self, pin: &Held, dli: Dli, from_disk: &[u8]) -> Option<Vec<u8>> {
        let read = async |at: u32, part: &mut [u8]| {
            part.copy_from_slice(&from_disk[at as usize..][..part.len()]);
            self.versions.overlay(pin.id, pin.offset + u64::from(at), part).then_some(()).ok_or(())
        };
        let mut bytes = vec![0; dli.len as usize];
        match pin
            .sealed
            .as_ref()
            .map(|sealed| pollster::block_on(sealed.fill(dli.offset, &mut bytes, read)))
        {
            None => pollster::block_on(read(dli.offset, &mut bytes)).ok().map(|()| bytes),
            Some(Err(Unsealed::Changed)) if self.has_rot => {
                self.release(dli.pin);
                self.say(&FromNode::Lost(dli.pin));
                None
            }
            // With disks that do not fail, the last guard must never be needed. The checker gets to see it.
            Some(Err(Unsealed::Changed)) => Some(bytes),
            Some(filled) => filled.ok().map(|()| bytes),
        }
    }

    fn say(&mut self, message: &FromNode) {
        let mut frame = Vec::new();
        message.encode(&mut frame);
        self.outbox.extend(frame);
    }
}
