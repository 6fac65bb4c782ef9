//! One connection's application, and the daemon's steps of `tp_read` for it, one in each tick.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::ops::Range;
use std::time::Instant;

use nbd_proto::tunnel::FlowId;
use spiral_datalink::Tuple;
use spiral_sys::fiemap::Extent;

use super::client::{Client, Promise};
use super::storage::{BLOCK, FILE_BLOCKS, FILES, Open, Storage, random_bytes};
use super::tcp::Socket;
use super::tls::Keys;
use super::{Sabotage, Tally, percent, short};
use crate::bases::Base;
use crate::engine::{Engine, Located, NodeId, Placement, WindowId};
use crate::resolve::{self, Plan};

/// What the application may touch in one tick.
pub struct Context<'a> {
    pub engine: &'a mut Engine,
    pub storage: &'a mut Storage,
    pub tally: &'a mut Tally,
    pub nodes_up: &'a [bool],
    pub now: Instant,
    /// Whether the engine has seen every packet that was captured. The daemon makes sure of it where it matters.
    pub drained: bool,
}

struct Read {
    file: usize,
    range: Range<u64>,
    since: u64,
    plan: Plan,
    first_map: Option<Vec<Extent>>,
    parts: Vec<Located>,
}

enum Step {
    Idle,
    Planned(Read),
    Pinning(Read),
    Confirmed(Read),
    Checking(Read),
    /// Checked, and waiting for its turn in the stream.
    Held(Read),
}

pub struct Connection {
    pub id: FlowId,
    pub socket: Socket,
    pub client: Client,
    /// Whether something happened that may cost the connection.
    pub excused: bool,
    pub window: Option<WindowId>,
    pub answered: bool,
    /// Whether the SYN-ACK was seen.
    has_base: bool,
    windows_left: u32,
    step: Step,
    /// Granted or literal bytes that wait for room in the socket.
    unwritten: VecDeque<u8>,
    placeholders_end: u64,
    keys: Option<Keys>,
}

impl Connection {
    pub fn new(number: u16) -> Self {
        let tuple = Tuple {
            server: ([10, 0, 0, 1], 80).into(),
            client: ([10, 0, 0, 2 + u8::from(percent(50))], 1000 + number).into(),
        };
        let (excused, answered, unwritten, placeholders_end) = Default::default();
        let (keys, mut client) = (percent(40).then(Keys::random), Client::default());
        client.keys = keys;
        let (id, socket, has_base, windows_left) =
            (FlowId(number.into()), Socket::new(tuple), percent(85), fastrand::u32(1..8));
        Self {
            id,
            socket,
            client,
            excused,
            window: None,
            answered,
            has_base,
            windows_left,
            step: Step::Idle,
            unwritten,
            placeholders_end,
            keys,
        }
    }

    /// Whether the client has all that the application meant to send.
    pub fn is_complete(&self) -> bool {
        let all_written =
            self.windows_left == 0 && matches!(self.step, Step::Idle) && self.unwritten.is_empty();
        all_written && self.socket.acked == self.socket.progress().written
    }

    /// The library takes the mark off if it can, and is otherwise left to the new redirector's resets.
    pub fn redirector_died(&mut self) {
        (self.step, self.window, self.has_base) = (Step::Idle, None, false);
        self.socket.marked &= self.socket.acked < self.placeholders_end;
        self.excused |= self.socket.marked;
    }

    pub fn step(&mut self, context: &mut Context<'_>) {
        let room = fastrand::usize(..20_000).min(self.unwritten.len());
        self.socket.stream.extend(self.unwritten.drain(..room));
        let (id, known) = (self.id, context.engine.knows(self.id));
        if self.socket.marked && !known {
            self.write_literal(fastrand::usize(1..100));
            return;
        }
        if known && context.drained && context.engine.is_learning(id) {
            if context.engine.conclude_learning(id, &self.socket.progress()) {
                *context.tally.entry("learnt").or_default() += 1;
            } else if percent(2) {
                context.engine.abandon_learning(id, context.now);
            }
        }
        if self.socket.marked
            && context.drained
            && percent(10)
            && context.engine.unmark(id, self.socket.acked, context.now)
        {
            self.socket.marked = false;
            *context.tally.entry("unmarked").or_default() += 1;
        }
        self.step = match std::mem::replace(&mut self.step, Step::Idle) {
            Step::Idle
                if self.windows_left > 0 && self.unwritten.len() < 20_000 && context.drained =>
            {
                self.plan(context)
            }
            Step::Planned(read) => self.pin(read, context),
            Step::Pinning(read) if self.answered => self.confirm(read, context),
            Step::Confirmed(read) if context.storage.sabotage == Some(Sabotage::PinCheck) => {
                self.commit(read, context)
            }
            Step::Confirmed(read) => {
                self.answered = false;
                if self.window.is_some_and(|window| context.engine.check(window).is_ok()) {
                    Step::Checking(read)
                } else {
                    self.give_up(read, context)
                }
            }
            Step::Checking(read) if self.answered && percent(30) => Step::Held(read),
            Step::Checking(read) if self.answered => self.commit(read, context),
            Step::Held(read) if percent(10) => self.commit(read, context),
            waiting => waiting,
        };
    }

    fn plan(&mut self, context: &mut Context<'_>) -> Step {
        self.windows_left -= 1;
        if percent(50) {
            self.write_literal(if percent(70) {
                fastrand::usize(1..300)
            } else {
                fastrand::usize(1..6000)
            });
        }
        let (engine, socket) = (&mut *context.engine, &mut self.socket);
        if !engine.knows(self.id) {
            // Now and then the base is an earlier connection's.
            let stale = if percent(2) { fastrand::u32(1 << 20..u32::MAX - (1 << 20)) } else { 0 };
            self.excused |= self.has_base && stale != 0;
            let base =
                self.has_base.then_some(Base { seq: socket.base.wrapping_add(stale), ack: 1 });
            engine.open(self.id, socket.tuple, base, context.now).unwrap();
        }
        engine.progress(self.id, socket.acked, context.now);
        if engine.may_learn(self.id, context.now) {
            socket.marked = true;
            engine.begin_learning(self.id, socket.progress());
        }
        let (file, size, since) =
            (fastrand::usize(..FILES), FILE_BLOCKS as u64 * BLOCK, context.storage.time);
        let start = fastrand::u64(..size);
        let range = start..fastrand::u64(start + 1..=size);
        let open =
            Open { storage: RefCell::new(context.storage), file, last_map: RefCell::default() };
        let plan = resolve::plan(&open, start, short(range.end - start)).unwrap();
        Step::Planned(Read {
            file,
            range,
            since,
            plan,
            first_map: open.last_map.into_inner(),
            parts: Vec::new(),
        })
    }

    fn pin(&mut self, mut read: Read, context: &mut Context<'_>) -> Step {
        for placed in &read.plan.mapped {
            let mut done = 0;
            while done < placed.len {
                let offset = placed.volume_offset + u64::from(done);
                let (node, room) = context.storage.node_of(offset);
                let len = (placed.len - done).min(short(room));
                if context.nodes_up[node]
                    && !context.engine.is_blocked(self.id, NodeId(node), context.now)
                {
                    read.parts.push(Located {
                        skip: placed.skip + done,
                        len,
                        node: NodeId(node),
                        token: 0,
                        offset,
                    });
                }
                done += len;
            }
        }
        self.answered = false;
        self.window = (!read.parts.is_empty()).then(|| context.engine.pin(&read.parts).unwrap());
        if self.window.is_some() { Step::Pinning(read) } else { self.give_up(read, context) }
    }

    fn confirm(&mut self, read: Read, context: &mut Context<'_>) -> Step {
        let last_map = RefCell::new(
            read.first_map
                .clone()
                .filter(|_| context.storage.sabotage == Some(Sabotage::SecondMap)),
        );
        let open = Open { storage: RefCell::new(context.storage), file: read.file, last_map };
        if context
            .engine
            .pinned(self.window.unwrap())
            .and_then(|()| resolve::confirm(&open, &read.plan))
            .is_ok()
        {
            return Step::Confirmed(read);
        }
        *context.tally.entry("not confirmed").or_default() += 1;
        self.give_up(read, context)
    }

    /// Now and then only a part is committed, and the window is held for more.
    fn commit(&mut self, read: Read, context: &mut Context<'_>) -> Step {
        let (progress, window, len) = (
            self.socket.progress(),
            self.window.unwrap(),
            short(read.range.end - read.range.start),
        );
        let is_last = percent(60) || self.keys.is_some();
        let skip = if is_last { 0 } else { fastrand::u32(..len) };
        let mut part = skip..if is_last { len } else { fastrand::u32(skip + 1..=len) };
        if let Some(keys) = self.keys.as_mut().filter(|_| percent(20)) {
            self.unwritten.extend(keys.update());
            *context.tally.entry("key updates").or_default() += 1;
        }
        if context.engine.takes_placeholders(self.id).is_ok() {
            self.socket.marked = true;
            context.engine.note_mark(self.id, &progress, &progress);
        }
        let stream_offset = progress.written + self.unwritten.len() as u64;
        let placement = self
            .keys
            .map_or(Placement::Part(part.clone()), |keys| Placement::Sealed(keys.sealing()));
        if context.engine.commit(window, placement, self.id, stream_offset).is_err() {
            return self.give_up(read, context);
        }
        // A short `sendfile`, after which anything may follow.
        if self.keys.is_none() && percent(30) {
            part.end = fastrand::u32(part.start..part.end);
            assert!(context.engine.trim(self.id, stream_offset + u64::from(part.end - part.start)));
            *context.tally.entry("trimmed").or_default() += 1;
        }
        self.write(&read, part, context);
        if is_last {
            context.engine.cancel(window);
            self.window = None;
            return Step::Idle;
        }
        *context.tally.entry("parts").or_default() += 1;
        Step::Held(read)
    }

    fn give_up(&mut self, read: Read, context: &mut Context<'_>) -> Step {
        self.window.take().into_iter().for_each(|window| context.engine.cancel(window));
        let len = short(read.range.end - read.range.start);
        self.write(&Read { parts: Vec::new(), ..read }, 0..len, context);
        Step::Idle
    }

    /// Queues `wanted` of the window: placeholders for what is pinned, and the file's bytes between them.
    fn write(&mut self, read: &Read, wanted: Range<u32>, context: &mut Context<'_>) {
        let start = self.client.meant.len();
        let [from, to] = [wanted.start, wanted.end].map(|skip| read.range.start + u64::from(skip));
        let mut bytes = context.storage.read(read.file, from..to);
        let mut pins = Vec::new();
        for part in &read.parts {
            let first = part.skip.max(wanted.start);
            let len @ 1.. = (part.skip + part.len).min(wanted.end).saturating_sub(first) as usize
            else {
                continue;
            };
            let skip = (first - wanted.start) as usize;
            bytes[skip..skip + len].fill(0);
            self.client.promises.push(Promise {
                at: start + skip,
                len,
                file: read.file,
                offset: from + skip as u64,
                since: read.since,
            });
            pins.push(skip..skip + len);
        }
        let third_party: usize = pins.iter().map(Range::len).sum();
        *context.tally.entry("third-party bytes").or_default() += third_party as u64;
        *context.tally.entry("ordinary bytes").or_default() += (bytes.len() - third_party) as u64;
        *context.tally.entry("sealed").or_default() +=
            u64::from(self.keys.is_some() && third_party > 0);
        self.queue(bytes, &pins);
    }

    fn write_literal(&mut self, len: usize) {
        self.queue(random_bytes(len), &[]);
    }

    fn queue(&mut self, plaintext: Vec<u8>, pins: &[Range<usize>]) {
        self.client.meant.extend(&plaintext);
        let (bytes, placeholders_end) = match &mut self.keys {
            Some(keys) => keys.frame(&plaintext, pins),
            None => (plaintext, pins.last().map_or(0, |pin| pin.end)),
        };
        if !pins.is_empty() {
            self.placeholders_end =
                self.socket.progress().written + (self.unwritten.len() + placeholders_end) as u64;
        }
        self.unwritten.extend(bytes);
    }
}
