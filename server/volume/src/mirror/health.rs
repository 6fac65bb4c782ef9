//! Watches the copies, and faults those whose members have failed, fallen silent, stalled or grown slow.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use spiral_sys::lock;
use tokio::time::sleep;

use super::Mirror;
use super::faults::FaultReason;
use super::state::CopyState;
use crate::member::Member;
use crate::server::VolumeFailure;

const TICK: Duration = Duration::from_millis(100);
/// The tick of a set of one copy, which has nothing to decide.
const IDLE_TICK: Duration = Duration::from_millis(500);
/// A copy is silent after this many ticks without a reply. A node's restart takes less. Ticks are counted, and not time,
/// so that a pause of this process is not held against the nodes.
const SILENT_TICKS: u32 = 15;
/// A copy is stalled if its disk ends no request for this long.
const STALL_TIMEOUT: Duration = Duration::from_secs(5);
/// Neither is faulted unless a current copy is responsive: it has replied within so many ticks, and its requests have
/// waited less than this.
const RESPONSIVE_TICKS: u32 = 5;
const RESPONSIVE_WAIT: Duration = Duration::from_secs(1);
/// A copy *lags* in a tick in which its requests have waited that long, while a current one is responsive. Each such tick
/// adds this much to its score, and each other takes 1 off. So a copy that lags for under a quarter of the time has none.
const LAG_STEP: u32 = 3;
/// With this score a copy is slow: it is named, and read only if no other can be. With the next it is faulted.
const SLOW_SCORE: u32 = 30 * LAG_STEP;
const TOO_SLOW_SCORE: u32 = 100 * LAG_STEP;

/// For each copy's id, its member's count of replies, and for how many ticks that has not moved.
type Silences = BTreeMap<u64, (u64, u32)>;

impl Mirror {
    pub(super) async fn watch(self: Arc<Self>) {
        let mut silences = Silences::new();
        while self.pause_for_a_tick().await {
            self.look_for_failures();
            self.look_for_silence(&mut silences);
            let mut state = lock(&self.state);
            for copy in &mut state.copies {
                if copy.state == CopyState::Faulted && !copy.is_being_readded {
                    copy.is_being_readded = true;
                    tokio::spawn(self.clone().keep_readding(copy.id));
                }
            }
            // A write would store the fault, but none may come.
            let has_unstored_fault = state.stored < state.required;
            if has_unstored_fault && self.server.is_writable() && self.storing.try_lock().is_ok() {
                let mirror = self.clone();
                tokio::spawn(async move { mirror.store().await });
            }
        }
    }

    /// Faults the copies whose members have failed. If one cannot be spared, the volume has failed.
    pub(super) fn look_for_failures(&self) {
        let members = lock(&self.state).members();
        for member in members {
            let Some(failure) = member.health().failure else { continue };
            if !self.fault(&member, FaultReason::MemberFailed(failure.clone())) {
                self.server.fail(VolumeFailure::Member(member.export.clone(), failure));
            }
        }
    }

    /// Sleeps, and returns whether the set is still open.
    pub async fn pause(&self, time: Duration) -> bool {
        sleep(time).await;
        !lock(&self.state).is_closed
    }

    pub(super) async fn pause_for_a_tick(&self) -> bool {
        let is_alone = lock(&self.state).copies.len() == 1;
        self.pause(if is_alone { IDLE_TICK } else { TICK }).await
    }

    /// Returns the copies that have held the set up for too long.
    fn score_lag(&self) -> Vec<(Arc<Member>, FaultReason)> {
        let mut too_slow = Vec::new();
        for copy in &mut lock(&self.state).copies {
            let Some(member) = &copy.member else { continue };
            copy.lag_score = match member.health().waiting >= RESPONSIVE_WAIT {
                true => TOO_SLOW_SCORE.min(copy.lag_score + LAG_STEP),
                false => copy.lag_score.saturating_sub(1),
            };
            copy.is_slow = copy.lag_score >= SLOW_SCORE || copy.is_slow && copy.lag_score > 0;
            if copy.lag_score == TOO_SLOW_SCORE {
                too_slow.push((member.clone(), FaultReason::Slow));
            }
        }
        too_slow
    }

    fn look_for_silence(&self, silences: &mut Silences) {
        let earlier = std::mem::take(silences);
        let mut has_responsive = false;
        let mut suspects = Vec::new();
        for copy in &lock(&self.state).copies {
            let Some(member) = &copy.member else { continue };
            let health = member.health();
            let ticks = match earlier.get(&copy.id) {
                Some((replies, ticks)) if *replies == health.replies => ticks.saturating_add(1),
                _ => 0,
            };
            silences.insert(copy.id, (health.replies, ticks));
            has_responsive |= copy.state == CopyState::Current
                && ticks < RESPONSIVE_TICKS
                && health.waiting < RESPONSIVE_WAIT;
            if ticks >= SILENT_TICKS {
                suspects.push((member.clone(), FaultReason::Silent));
            } else if health.waiting >= STALL_TIMEOUT {
                suspects.push((member.clone(), FaultReason::Stalled(STALL_TIMEOUT)));
            }
        }
        if has_responsive {
            suspects.extend(self.score_lag());
            for (member, why) in suspects {
                self.fault(&member, why);
            }
        }
    }
}
