//! Gives a write to every copy. A large one crosses the server's link once: one copy gets its bytes, and the others fetch
//! them from there.
//!
//! Only the bytes are chained. Each copy still has its command from attach, and answers for itself. One that cannot fetch
//! them, or gets others than the tag says, is sent them directly, and nobody is faulted for that. The copies take turns
//! at being first, so that no node's link carries more than the server's.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::{join, join_all};
use nbd_proto::mirroring::{Chain, MAX_RANGE_BYTES, Source, WriteTag};
use nbd_proto::transmission::{Command, Errno, Request};
use spiral_sys::lock;
use tokio::time::Instant;

use super::paths::Path;
use super::{Members, Mirror};
use crate::member::Member;

/// A shorter write is sent to each copy, which takes less time than the hop between the nodes.
pub const MIN_CHAINED_BYTES: u32 = 128 << 10;

/// The way of one write. The numbers are places among its members.
struct Route {
    first: usize,
    followers: Vec<(usize, Path)>,
}

impl Mirror {
    /// Returns each member's outcome. The request's range must be locked, so that the first copy still has its bytes.
    pub(super) async fn write_to_all(
        &self,
        members: &Members,
        request: Request,
        data: &Bytes,
    ) -> Vec<Result<(), Errno>> {
        let send = |member| self.call(member, request, data.clone());
        let Some(Route { first, followers }) = self.route(members, &request).await else {
            return join_all(members.iter().map(send)).await;
        };
        let range = request.offset..request.offset + u64::from(request.len);
        let chained = async {
            let offers = join_all(followers.iter().map(|_| self.offer(&members[first], &range)));
            let (written, offers) = join(send(&members[first]), offers).await;
            let follow =
                async |(&(place, path), offer): (&(usize, Path), Result<Source, Errno>)| {
                    match written.and(offer) {
                        Ok(source) => {
                            (place, self.follow(&members[place], path, source, request, data).await)
                        }
                        Err(_) => (place, send(&members[place]).await),
                    }
                };
            let mut outcomes = join_all(followers.iter().zip(offers).map(follow)).await;
            outcomes.push((first, written));
            outcomes
        };
        let is_direct =
            |place: &usize| *place != first && followers.iter().all(|(its, _)| its != place);
        let direct = (0..members.len())
            .filter(is_direct)
            .map(async |place| (place, send(&members[place]).await));
        let (mut outcomes, direct) = join(chained, join_all(direct)).await;
        outcomes.extend(direct);
        outcomes.sort_by_key(|(place, _)| *place);
        outcomes.into_iter().map(|(_, outcome)| outcome).collect()
    }

    /// Chooses the first copy, and those that can fetch from it. A write with FUA is not chained, since the copies would
    /// flush one after the other.
    async fn route(&self, members: &Members, request: &Request) -> Option<Route> {
        let is_large = (self.server.min_chained_bytes..=MAX_RANGE_BYTES).contains(&request.len);
        if request.command != Command::Write
            || request.flags != 0
            || !is_large
            || members.len() == 1
        {
            return None;
        }
        let are_able = join_all(members.iter().map(|member| member.takes_chains())).await;
        let able: Vec<_> = (0..members.len()).filter(|place| are_able[*place]).collect();
        let (turn, may_lead): (_, Vec<_>) = {
            let mut state = lock(&self.state);
            state.chained_writes += 1;
            let is_quick = |place: &usize| {
                state
                    .current()
                    .any(|(copy, its)| Arc::ptr_eq(its, &members[*place]) && !copy.is_slow)
            };
            (state.chained_writes, able.iter().copied().filter(is_quick).collect())
        };
        let route_from = |first: usize| {
            let others = able.iter().filter(|place| **place != first);
            let follow =
                |place: &usize| Some((*place, self.open_path(&members[first], &members[*place])?));
            Route { first, followers: others.filter_map(follow).collect() }
        };
        let in_turn =
            may_lead.iter().cycle().skip(turn.checked_rem(may_lead.len())?).take(may_lead.len());
        let best =
            in_turn.map(|first| route_from(*first)).max_by_key(|route| route.followers.len());
        best.filter(|route| !route.followers.is_empty())
    }

    /// Has a member fetch a write's bytes, or else sends them.
    async fn follow(
        &self,
        member: &Arc<Member>,
        path: Path,
        source: Source,
        request: Request,
        data: &Bytes,
    ) -> Result<(), Errno> {
        let chain = Chain { source, tag: WriteTag::of(data, (self.server.random)()) };
        let started = Instant::now();
        let answer = member.call_chained(request, data.clone(), Some(chain.encode().into())).await;
        if self.note_fetch(path, &chain.source, started, &answer) {
            self.heed(member, request.command, answer)
        } else {
            self.call(member, request, data.clone()).await
        }
    }
}
