//! Translates a plan from the volume to its nodes, and decides which of its bytes can go third-party.

use std::time::Instant;

use nbd_proto::control::{Run, Span};
use nbd_proto::geometry::Geometry;
use nbd_proto::reason::Reason;
use nbd_proto::tunnel::{
    CHANGES_VERSION, DATAGRAM_VERSION, MAX_PIECES, SEAL_VERSION, SHARE_VERSION,
};

use super::copies::{Spare, SpareState};
use super::holds::{Purpose, Wanted};
use super::{Engine, NodeId};
use crate::resolve::Plan;

/// A datagram's head and tail are a piece each.
pub const LITERAL_PIECES: usize = 2;

/// The volume that a file lies on, as it is now.
pub struct Volume {
    pub geometry: Geometry,
    /// The copies of each mirror set.
    pub sets: Vec<Vec<Member>>,
    /// It moves on whenever a copy ceases or begins to be current.
    pub generation: u64,
}

#[derive(Clone, Copy)]
pub struct Member {
    pub node: NodeId,
    /// The token of attach's claim, which names the disk.
    pub token: u128,
    /// The version of the tunnel to its node, or `None` while there is none.
    pub tunnel_version: Option<u16>,
    /// Whether it has every write that was acknowledged.
    pub is_current: bool,
}

/// Bytes of a hold that lie together on one disk.
pub struct Located {
    /// How far into the hold they begin.
    pub skip: u32,
    pub len: u32,
    pub member: Member,
    pub disk_offset: u64,
    /// The other copies. Those that are `Asked` are to be pinned too.
    pub spares: Vec<Spare>,
    pub is_in_long_run: bool,
}

impl Engine {
    /// Returns the parts to pin, and the runs that the application will write.
    pub(super) fn locate(
        &mut self,
        wanted: Wanted,
        plan: &Plan,
        volume: &Volume,
        now: Instant,
    ) -> Result<(Vec<Located>, Vec<Run>), Reason> {
        let is_for_records = matches!(wanted.purpose, Purpose::Records(_));
        let is_in_long_run = volume
            .geometry
            .narrowest_stripe()
            .is_none_or(|stripe| stripe >= self.min_lent_stripe_bytes);
        let mut parts = Vec::new();
        let mut runs = Vec::<Run>::new();
        let mut add_run = |len, ordinary: Option<Reason>| match runs.last_mut() {
            _ if len == 0 => {}
            Some(last) if last.ordinary == ordinary && (ordinary.is_some() || !is_for_records) => {
                last.len += len
            }
            _ => runs.push(Run { len, ordinary }),
        };
        let mut skip = 0;
        for mapped in &plan.mapped {
            add_run(mapped.skip - skip, Some(Reason::NoBlocks));
            skip = mapped.skip;
            for chunk in volume.geometry.chunks(mapped.volume_offset, mapped.len) {
                let set = &volume.sets[chunk.member];
                let chosen = self.choose_member(wanted, set, now);
                if let Ok(member) = chosen {
                    let spares = self.spares_beside(member, set);
                    parts.push(Located {
                        skip,
                        len: chunk.len,
                        member,
                        disk_offset: chunk.offset,
                        spares,
                        is_in_long_run,
                    });
                }
                add_run(chunk.len, chosen.err());
                skip += chunk.len;
            }
        }
        add_run(plan.len - skip, Some(Reason::NoBlocks));

        match wanted.purpose {
            Purpose::Datagram => fit_one_datagram(wanted.span, &parts, &runs)?,
            Purpose::Sharing | Purpose::Stretch(_) => {}
            Purpose::Stream(flow) | Purpose::Records(flow) => {
                let will_learn =
                    wanted.may_learn && (self.may_learn(flow, now) || self.is_learning(flow));
                if !parts.is_empty() && !will_learn {
                    self.takes_placeholders(flow)?;
                }
            }
        }
        Ok((parts, runs))
    }

    /// The copy that is to send, or why none can.
    fn choose_member(
        &mut self,
        wanted: Wanted,
        set: &[Member],
        now: Instant,
    ) -> Result<Member, Reason> {
        let current = || set.iter().copied().filter(|member| member.is_current);
        let able = current().filter(|member| self.obstacle(wanted.purpose, *member, now).is_none());
        let chosen = self.choose_sender(wanted, able.map(|member| member.node).collect(), now);
        current().find(|member| Some(member.node) == chosen).ok_or_else(|| {
            current()
                .find_map(|member| self.obstacle(wanted.purpose, member, now))
                .unwrap_or(Reason::NodeDown)
        })
    }

    fn spares_beside(&self, sender: Member, set: &[Member]) -> Vec<Spare> {
        let spare = |member: &Member| {
            let is_usable = member.is_current && self.mirrors.is_fit(member.node);
            let state = if is_usable { SpareState::Asked } else { SpareState::Missing };
            Spare { node: member.node, token: member.token, state }
        };
        set.iter().filter(|member| member.node != sender.node).map(spare).collect()
    }

    /// Why the member cannot serve the purpose now, if it cannot.
    fn obstacle(&self, purpose: Purpose, member: Member, now: Instant) -> Option<Reason> {
        let Some(version) = member.tunnel_version else { return Some(Reason::NodeDown) };
        match purpose {
            Purpose::Datagram => (version < DATAGRAM_VERSION).then_some(Reason::Outdated),
            Purpose::Sharing => (version < SHARE_VERSION).then_some(Reason::Outdated),
            Purpose::Stretch(_) => (version < CHANGES_VERSION).then_some(Reason::Outdated),
            Purpose::Records(_) if version < SEAL_VERSION => Some(Reason::Outdated),
            Purpose::Stream(flow) | Purpose::Records(flow) => {
                self.is_blocked(flow, member.node, now).then_some(Reason::PathBlocked)
            }
        }
    }
}

/// One node must be able to send all of a datagram.
fn fit_one_datagram(span: Span, parts: &[Located], runs: &[Run]) -> Result<(), Reason> {
    if let Some(reason) = runs.iter().find_map(|run| run.ordinary) {
        Err(reason)
    } else if runs[0].len < span.len || parts.len() + LITERAL_PIECES > MAX_PIECES {
        Err(Reason::Busy)
    } else if parts.iter().any(|part| part.member.node != parts[0].member.node) {
        Err(Reason::SeveralNodes)
    } else {
        Ok(())
    }
}
