//! Scripted histories. Each leads the real volume and nodes into one narrow race that a seed has once lost, and asserts
//! that it got there. A seed's number could not keep such a case, since any change to a model moves all seeds.

use std::cell::Cell;
use std::time::Duration;

use nad_core::{StateDir as _, StateFile};
use nbd_proto::transmission::Command;
use nbd_proto::tunnel::{FromNode, PinSeq, Refusal, ToNode};
use spiral_offsets::FileOffset;
use spiral_redirector::logic::{confirm, plan};
use spiral_run_dir::attached::AttachedCopy;
use spiral_run_dir::condition::MemberState;
use spiral_volume::Error;

use super::attach::{RESYNC_BYTES_PER_SECOND, superblock};
use super::file_system::{PageId, random_page};
use super::operator::Upkeep;
use super::wire::export;
use super::{BLOCK, OpenFile, Setup, Storage, VOLUME_BLOCKS};
use crate::task::poll;
use crate::{index, panics, short, tally};

/// Each history runs with so many timings of the disks.
const TIMINGS: u64 = 20;
const FOR_GOOD: u32 = u32::MAX;
const PAGE: PageId = (0, 0);

#[test]
fn a_copy_that_is_faulted_while_its_ready_is_on_the_way_is_never_published() {
    run(2, |storage| {
        storage.fault(1);
        storage.nodes[1].gate.command.set(Some(Command::Ready));
        storage.nodes[1].cut_off_ticks = 0;
        storage.wait_for_gate(1);
        storage.fault(1);
        storage.write_durably();

        storage.nodes[1].gate.command.set(None);
        let token = storage.published()[1].token;
        storage.wait_for(|storage| storage.nodes[1].honours(token));
        storage.idle(20);
        assert!(!storage.published()[1].is_current);
    });
}

#[test]
fn an_offer_from_before_a_replay_is_not_fetched() {
    run(2, |storage| {
        storage.fault(1);
        storage.write_durably();
        storage.nodes[1].gate.command.set(Some(Command::Pull));
        storage.nodes[1].cut_off_ticks = 0;
        storage.wait_for_gate(1);
        storage.nodes[0].wires.iter().for_each(|wire| wire.cut(0));
        storage.idle(3);

        tally::take();
        storage.nodes[1].gate.command.set(None);
        storage.wait_for(Storage::is_healthy);
        assert_eq!(tally::take().get("offer refused"), Some(&1));
    });
}

#[test]
fn a_copy_that_is_removed_while_it_joins_gets_no_ready() {
    run(2, |storage| {
        storage.fault(1);
        storage.nodes[1].cut_off_ticks = 0;
        while storage.current_on_record(0) == 1 {
            storage.nodes[1].gate.command.set(None);
            storage.idle(1);
            storage.nodes[1].gate.command.set(Some(Command::StoreRecord));
            storage.wait_for_gate(1);
        }
        assert_eq!(storage.state_of(1), Some(MemberState::Rebuilding));
        storage.run(Upkeep::Remove(1));
        storage.wait_for(|storage| storage.state_of(1).is_none());

        storage.nodes[1].gate.command.set(Some(Command::Ready));
        storage.wait_for(|storage| !storage.is_command_running());
        storage.idle(20);
        assert_eq!((storage.nodes[1].gate.caught.get(), storage.published().len()), (0, 1));
    });
}

#[test]
fn no_write_passes_a_removal_that_a_crash_would_undo() {
    run(2, |storage| {
        storage.wait_for(|storage| storage.record(0).contains(r#""dirty":[]"#));
        storage.nodes[0].gate.command.set(Some(Command::StoreRecord));
        storage.run(Upkeep::Remove(1));
        storage.wait_for_gate(0);
        assert_eq!(storage.state_of(1), None);
        let before = storage.nodes[0].disk.peek(0..storage.setup.disk_bytes());
        storage.begin_write();
        storage.idle(40);
        assert!(storage.file_system.borrow().write_under_way(PAGE).is_some());
        assert!(storage.nodes[0].disk.peek(0..storage.setup.disk_bytes()) == before);

        storage.nodes[0].kill(0);
        storage.nodes[0].gate.command.set(None);
        storage.kill_attach(0);
        storage.wait_for(Storage::is_healthy);
        assert_eq!(storage.published().len(), 2);
    });
}

#[test]
fn a_stale_copy_beside_a_blank_disk_is_not_attached() {
    fastrand::seed(0);
    let mut storage = start(2);
    storage.fault(1);
    storage.write_durably();
    storage.kill_attach(0);
    storage.swap_disk(0);
    storage.operator.swapped = None;
    storage.mend();
    storage.idle(1000);
    assert_eq!(storage.current_on_record(1), 2);
    assert!(storage.device().is_none());
    let refusal = &storage.operator.refusal;
    assert!(matches!(refusal, Some(Error::MayBeNewer(missing, _)) if *missing == export(0)));
}

#[test]
fn a_snapshot_beside_a_copy_that_was_replaced_since_is_no_restore() {
    fastrand::seed(0);
    let mut storage = start_with(Setup { spare_nodes: 1, ..setup(2) });
    let snapshot = (storage.nodes[0].disk.snapshot(), storage.nodes[0].state_dir.snapshot());
    storage.fault(1);
    storage.run(Upkeep::Replace { old: 1, new: 2 });
    storage.wait_for(|storage| storage.has_settled_on(&[0, 2]) && !storage.is_command_running());
    storage.write_durably();
    storage.kill_attach(0);
    storage.nodes[0].cut_power(0);
    (storage.nodes[0].disk, storage.nodes[0].state_dir) = snapshot;
    (storage.nodes[1].cut_off_ticks, storage.nodes[2].cut_off_ticks) = (0, FOR_GOOD);
    storage.idle(1000);
    assert!(storage.device().is_none());
    assert!(matches!(storage.operator.refusal, Some(Error::RolledBack(_))));
}

#[test]
fn a_replacement_whose_node_loses_its_state_is_rebuilt_in_place() {
    run_with(Setup { spare_nodes: 1, ..setup(1) }, |storage| {
        storage.nodes[1].gate.command.set(Some(Command::Ready));
        storage.run(Upkeep::Replace { old: 0, new: 1 });
        storage.wait_for_gate(1);
        storage.wait_for(|storage| !storage.is_command_running());
        storage.lose_state_dir(1);
        storage.nodes[1].gate.command.set(None);
        storage.kill_attach(0);
        storage.wait_for(|storage| storage.has_settled_on(&[1]));
    });
}

#[test]
fn a_new_copy_that_loses_its_first_block_in_a_power_cut_is_resynced_unaided() {
    run(2, |storage| {
        storage.swap_disk(1);
        storage.wait_for(|storage| storage.state_of(1) == Some(MemberState::Rebuilding));
        storage.nodes[1].gate.command.set(Some(Command::Flush));
        storage.wait_for_gate(1);

        let node = &mut storage.nodes[1];
        assert!(node.disk.peek(0..BLOCK).starts_with(b"XFSB"));
        node.kill(0);
        node.disk.state().lose_cache(100);
        node.disk.state().overwrite(&vec![0; index(BLOCK)], 0);
        node.gate.command.set(None);
    });
}

#[test]
fn a_blank_disk_whose_node_dies_as_it_becomes_a_copy_is_resynced_unaided() {
    run(2, |storage| {
        storage.swap_disk(1);
        storage.nodes[1].gate.command.set(Some(Command::StoreRecord));
        storage.wait_for_gate(1);

        // The node's first change to its files is its last.
        storage.nodes[1].state_dir.set_full(true);
        storage.nodes[1].gate.command.set(None);
        storage.idle(40);
        assert_eq!(storage.state_of(1), Some(MemberState::Away));
        storage.nodes[1].kill(0);
    });
}

#[test]
fn a_copy_that_is_slow_again_and_again_is_named_and_then_faulted() {
    run(2, |storage| {
        let is_slow = |storage: &Storage| storage.device().unwrap().volume.copies()[1].is_slow;
        let mut was_named = false;
        for _ in 0..20 {
            if storage.state_of(1) == Some(MemberState::Away) {
                break;
            }
            was_named |= is_slow(storage);
            // That is 3 s, and a stall takes 5.
            storage.nodes[1].disk.state().stalled_ticks = 60;
            storage.begin_write();
            storage.wait_for(Storage::is_at_rest);
        }
        assert!(was_named && storage.state_of(1) == Some(MemberState::Away));
    });
}

#[test]
fn after_a_crash_either_copy_may_be_lost_and_what_was_read_stays() {
    for (lost, is_read_first) in [(0, false), (0, true), (1, false), (1, true)] {
        run(2, |storage| {
            storage.write_durably();
            storage.nodes[1].gate.command.set(Some(Command::Write));
            storage.begin_write();
            storage.wait_for_gate(1);
            storage.idle(5);
            storage.nodes[1].kill(0);
            storage.nodes[1].gate.command.set(None);
            storage.kill_attach(0);
            storage.wait_for(Storage::is_healthy);
            if is_read_first {
                storage.read_all();
            }

            storage.nodes[lost].kill(FOR_GOOD);
            storage.read_all();
            storage.write_durably();
            assert_eq!(storage.state_of(lost), Some(MemberState::Away));
        });
    }
}

#[test]
fn a_read_before_the_comparison_after_a_crash_is_never_taken_back() {
    for (ahead, behind) in [(0, 1), (1, 0)] {
        // The start of the disks is compared before the volume is mounted, so the blocks must lie further on.
        run_with(Setup { is_wide: true, ..setup(2) }, |storage| {
            storage.write_durably();
            storage.nodes[behind].gate.command.set(Some(Command::Write));
            storage.begin_write();
            storage.wait_for_gate(behind);
            storage.idle(5);
            storage.nodes[behind].kill(0);
            storage.nodes[behind].gate.command.set(None);
            storage.kill_attach(0);
            storage.wait_for(|storage| storage.device().is_some());
            storage.nodes[behind].gate.command.set(Some(Command::Digest));
            for block in 0..VOLUME_BLOCKS {
                storage.file_system.borrow_mut().block_layer.read(block);
            }
            storage.idle(10);

            storage.nodes[ahead].kill(FOR_GOOD);
            storage.nodes[behind].gate.command.set(None);
            storage.read_all();
        });
    }
}

#[test]
fn a_scrub_keeps_to_its_rate_on_zeros_that_must_be_read() {
    let scrub_time = |has_holes: bool| {
        fastrand::seed(0);
        let mut storage = start_with(Setup { is_wide: true, ..setup(1) });
        if !has_holes {
            let size = storage.setup.disk_bytes();
            for offset in (8 << 20..size).step_by(4 << 20) {
                storage.nodes[0].disk.state().overwrite(&vec![0; index(BLOCK)], offset);
            }
        }
        storage.setup.tick = Duration::from_millis(1);
        let started = storage.clock.get();
        storage.run(Upkeep::Scrub);
        storage.wait_for(|storage| !storage.is_command_running());
        (storage.clock.get() - started).as_secs_f64() * RESYNC_BYTES_PER_SECOND as f64
            / storage.setup.disk_bytes() as f64
    };
    assert!(scrub_time(false) > 0.9 && scrub_time(true) < 0.5);
}

#[test]
fn a_command_that_is_killed_at_any_tick_is_done_or_not_and_can_be_run_again() {
    let changes = [
        (1, Upkeep::AddCopy(vec![1]), vec![0, 1]),
        (1, Upkeep::Replace { old: 0, new: 1 }, vec![1]),
        (1, Upkeep::Grow(vec![1, 2]), vec![0, 1, 2]),
        (2, Upkeep::Replace { old: 0, new: 2 }, vec![1, 2]),
        (2, Upkeep::Replace { old: 0, new: 0 }, vec![0, 1]),
        (2, Upkeep::Remove(0), vec![1]),
        (2, Upkeep::Grow(vec![2, 3]), vec![0, 1, 2, 3]),
    ];
    for (copies, change, after) in changes {
        let before = Vec::from_iter(0..copies);
        for ticks in 0.. {
            fastrand::seed(ticks.into());
            let mut storage = start_with(Setup { spare_nodes: 2, ..setup(copies) });
            storage.write_durably();
            storage.run(change.clone());
            storage.idle(ticks);
            let was_over = !storage.is_command_running() && storage.has_settled_on(&after);
            storage.kill_attach(0);
            storage.wait_for(|storage| {
                storage.has_settled_on(&before) || storage.has_settled_on(&after)
            });
            if storage.has_settled_on(&before) {
                storage.run(change.clone());
                storage.wait_for(|storage| !storage.is_command_running());
                let error = &storage.operator.command_error;
                assert!(error.is_none(), "{change:?} after {ticks} ticks: {error:?}");
                storage.wait_for(|storage| storage.has_settled_on(&after));
            }
            storage.read_all();
            assert_eq!(storage.finish(), Ok(()), "{change:?} after {ticks} ticks");
            if was_over {
                break;
            }
        }
    }
}

#[test]
fn a_grown_volume_outlives_any_one_state_directory_and_takes_no_other_disk() {
    for (lost, is_foreign) in [(0, false), (1, false), (0, true)] {
        fastrand::seed(0);
        let mut storage = start_with(Setup { spare_nodes: 1, ..setup(1) });
        storage.write_durably();
        storage.run(Upkeep::Grow(vec![1]));
        storage.wait_for(|storage| !storage.is_command_running());
        storage.kill_attach(0);
        storage.lose_state_dir(lost);
        if is_foreign {
            storage.nodes[lost].disk.state().overwrite(&superblock(), 0);
            storage.idle(500);
            assert!(storage.device().is_none());
            assert!(matches!(storage.operator.refusal, Some(Error::SetMissing(0, _))));
        } else {
            storage.wait_for(|storage| storage.has_settled_on(&[0, 1]));
            assert_eq!(storage.finish(), Ok(()));
        }
    }
}

#[test]
fn a_node_that_goes_back_to_when_it_was_alone_is_not_attached_alone() {
    run(2, |storage| {
        storage.fault(1);
        let snapshot = (storage.nodes[0].disk.snapshot(), storage.nodes[0].state_dir.snapshot());
        storage.mend();
        storage.wait_for(Storage::is_healthy);
        storage.write_durably();
        storage.kill_attach(0);
        storage.nodes[0].cut_power(0);
        (storage.nodes[0].disk, storage.nodes[0].state_dir) = snapshot;
        storage.nodes[1].kill(FOR_GOOD);
        storage.idle(500);
        assert!(storage.device().is_none());
        assert!(matches!(storage.operator.refusal, Some(Error::RolledBack(_))));
        storage.operator.swapped = Some(0);
    });
}

#[test]
fn a_write_that_comes_late_on_an_old_connection_is_refused() {
    run(1, |storage| {
        storage.nodes[0].cut_off_ticks = FOR_GOOD;
        storage.idle(1);
        storage.begin_write();
        storage.idle(2);
        storage.nodes[0].wires[0].cut(FOR_GOOD);
        storage.nodes[0].cut_off_ticks = 0;
        storage.wait_for(Storage::is_at_rest);
        storage.write_durably();

        tally::take();
        storage.mend();
        storage.idle(40);
        assert_eq!(tally::take().get("late write refused"), Some(&1));
    });
}

#[test]
fn a_write_that_a_dead_node_has_torn_is_made_whole_before_the_node_takes_pins() {
    run(1, |storage| {
        let token = storage.published()[0].token;
        storage.nodes[0].disk.state().next_write_ticks = FOR_GOOD;
        storage.begin_write();
        storage.wait_for(|storage| storage.nodes[0].disk.state().next_write_ticks == 0);
        let whole_disk = 0..storage.setup.disk_bytes();
        let before = storage.nodes[0].disk.peek(whole_disk.clone());
        storage.nodes[0].kill(1);
        storage.wait_for(|storage| storage.nodes[0].honours(token));
        let at_ready = storage.nodes[0].disk.peek(whole_disk.clone());
        storage.wait_for(Storage::is_at_rest);
        assert!(
            at_ready != before && at_ready == storage.nodes[0].disk.peek(whole_disk),
            "a torn write could be pinned"
        );
    });
}

#[test]
fn a_slow_write_of_an_old_connection_never_lands_on_a_newer_one() {
    const SLOW_TICKS: u32 = 60;
    // A chunk's lock would keep these writes in order too.
    run_with(Setup { has_checksums: false, ..setup(1) }, |storage| {
        storage.write_durably();
        storage.nodes[0].disk.state().next_write_ticks = SLOW_TICKS;
        storage.begin_write();
        storage.wait_for(|storage| storage.nodes[0].disk.state().next_write_ticks == 0);
        storage.nodes[0].wires.iter().for_each(|wire| wire.cut(0));
        storage.wait_for(Storage::is_at_rest);
        storage.write_durably();
        storage.idle(SLOW_TICKS);
        storage.read_all();
    });
}

#[test]
fn a_torn_page_of_checksums_still_tells_of_a_decayed_block() {
    /// The checksums that reads have given are then on file, and closed.
    const SETTLING_TICKS: u32 = 900;
    const MAX_CUTS: usize = 500;
    let torn = Cell::new(0);
    run_with(Setup { is_wide: true, ..setup(1) }, |storage| {
        storage.read_all();
        storage.idle(SETTLING_TICKS);
        while !storage.has_decay(0) {
            storage.decay();
        }
        assert!(!storage.has_open_decay(0));
        let is_torn = (0..MAX_CUTS).any(|_| {
            storage.write_durably();
            storage.nodes[0].cut_power(1);
            storage.idle(5);
            tally::take().contains_key("table pages torn")
        });
        torn.set(torn.get() + u64::from(is_torn));
        storage.read_all();
    });
    // A write may change only one half of its page.
    assert!(torn.get() > TIMINGS / 2);
}

#[test]
fn a_block_that_moves_away_and_back_around_a_pin_fails_the_check_alone() {
    run(1, |storage| {
        let file = OpenFile::open(&storage.file_system, PAGE.0).unwrap();
        let plan = storage.drive(plan(&file, FileOffset(0), short(BLOCK))).unwrap();
        let seq = PinSeq(1);
        let offset = plan.mapped[0].volume_offset.0;
        let pin = ToNode::Pin { seq, token: storage.published()[0].token, offset, len: plan.len };

        storage.trade_blocks();
        let held = storage.nodes[0].disk.peek(offset..offset + BLOCK);
        assert_eq!(held, storage.file_system.borrow().read(1, 0..BLOCK));
        assert!(matches!(storage.ask(&pin), FromNode::Pinned(_) | FromNode::PinnedAfter(..)));
        storage.trade_blocks();

        assert_eq!(storage.drive(confirm(&file, &plan)), Ok(()));
        assert_eq!(storage.ask(&ToNode::Check(seq)), FromNode::Refused(seq, Refusal::BeingWritten));
    });
}

/// Runs a history on one set of so many copies. After it the volume must become healthy, and have lost nothing.
fn run(copies: usize, history: impl Fn(&mut Storage)) {
    run_with(setup(copies), history);
}

fn run_with(setup: Setup, history: impl Fn(&mut Storage)) {
    for timing in 0..TIMINGS {
        fastrand::seed(timing);
        let verdict = panics::catch(|| {
            let mut storage = start_with(setup);
            history(&mut storage);
            storage.finish()
        });
        assert_eq!(verdict, Ok(()), "with timing {timing}");
    }
}

fn start(copies: usize) -> Storage {
    start_with(setup(copies))
}

fn start_with(setup: Setup) -> Storage {
    let mut storage = Storage::format(setup).unwrap();
    storage.wait_for(Storage::is_at_rest);
    storage
}

fn setup(copies: usize) -> Setup {
    Setup {
        sets: 1,
        copies,
        spare_nodes: 0,
        tick: Duration::from_millis(50),
        is_wide: false,
        has_checksums: true,
        has_commit_logs: false,
        has_direct_path: true,
        min_chained_bytes: u32::MAX,
        saved_limit_bytes: u64::MAX,
        replay_bytes: 8 << 20,
        churn_percent: 0,
    }
}

impl Storage {
    fn wait_for(&mut self, is_reached: impl Fn(&Self) -> bool) {
        self.run_until(is_reached).unwrap();
    }

    /// Waits until the node's gate has caught a request, and counts from 0 again.
    fn wait_for_gate(&mut self, node: usize) {
        self.wait_for(|storage| storage.nodes[node].gate.caught.get() > 0);
        self.nodes[node].gate.caught.set(0);
    }

    fn idle(&mut self, ticks: u32) {
        for _ in 0..ticks {
            self.step().unwrap();
        }
    }

    fn drive<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = std::pin::pin!(work);
        loop {
            match poll(&mut work) {
                Some(output) => return output,
                None => self.idle(1),
            }
        }
    }

    /// Cuts a node off, until its copy is faulted and the first node has that on record.
    fn fault(&mut self, node: usize) {
        self.nodes[node].cut_off_ticks = FOR_GOOD;
        self.wait_for(|storage| {
            storage.state_of(node) == Some(MemberState::Away) && storage.current_on_record(0) == 1
        });
    }

    fn begin_write(&mut self) {
        let mut file_system = self.file_system.borrow_mut();
        file_system.store(PAGE, random_page());
        file_system.start_write_back(PAGE);
    }

    fn write_durably(&mut self) {
        self.begin_write();
        self.wait_for(Self::is_at_rest);
        self.file_system.borrow_mut().block_layer.flush();
        self.wait_for(Self::is_at_rest);
    }

    /// Whether the volume is healthy, and has just these nodes.
    fn has_settled_on(&self, nodes: &[usize]) -> bool {
        let is_right = |node| self.state_of(node).is_some() == nodes.contains(&node);
        self.is_healthy() && (0..self.nodes.len()).all(is_right)
    }

    fn read_all(&mut self) {
        for block in 0..VOLUME_BLOCKS {
            self.file_system.borrow_mut().block_layer.read(block);
        }
        self.wait_for(Self::is_at_rest);
    }

    fn trade_blocks(&mut self) {
        self.file_system.borrow_mut().trade_blocks(PAGE.1);
        self.wait_for(Self::is_at_rest);
    }

    /// Sends the first node a message, and returns its answer.
    fn ask(&mut self, message: &ToNode) -> FromNode {
        let tunnel = self.nodes[0].tunnel().unwrap();
        let outbox = tunnel.outbox.0.clone();
        tunnel.deliver(message);
        self.wait_for(|_| !outbox.borrow().is_empty());
        outbox.borrow_mut().pop_front().unwrap()
    }

    fn published(&self) -> Vec<AttachedCopy> {
        self.device().unwrap().attached().unwrap().sets[0].clone()
    }

    fn record(&self, node: usize) -> String {
        let record = self.nodes[node].state_dir.read(StateFile::MirrorRecord);
        String::from_utf8(record.unwrap().unwrap()).unwrap()
    }

    /// How many copies the node's mirror record calls current.
    fn current_on_record(&self, node: usize) -> usize {
        self.record(node).matches(r#""is_current":true"#).count()
    }
}
