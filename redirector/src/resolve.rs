//! Proves that a range of a file lies in certain blocks, and that the device holds it.
//!
//! 1. [`plan`] maps the range and then writes it back, so that each mapped block holds this file's bytes.
//! 2. The engine pins the blocks.
//! 3. [`confirm`] maps again and writes back again. If neither the map nor the change time has moved,
//!    the blocks hold the file's bytes now.
//! 4. The engine asks the node whether anything has written to them since the pin. If not, the pin has
//!    those same bytes. Step 3 cannot show that: defragmentation leaves the change time alone, and may
//!    take a block away and bring it back, with another file's bytes in it meanwhile.
//!
//! Mostly the node can say that nothing has written to the blocks since before step 1. The pin is then as good as one from that
//! time, so step 3 may come before it, and its answer is step 4.
//!
//! On a mirrored volume, step 3 also waits for the writes that have reached some copies and not others. A direct write
//! is no part of any write-back, and could otherwise lie in one copy's pin and come after another's check.
//!
//! Both functions may wait. A real file blocks its thread meanwhile, and the simulation's lets all else go on.

use std::io;

use nbd_proto::reason::Reason;
use spiral_offsets::{FileOffset, VolumeOffset};
use spiral_sys::fiemap::{Extent, MAX_EXTENTS};

/// What resolving asks of a file.
#[allow(async_fn_in_trait, reason = "no caller moves these futures between threads")]
pub trait Mapped {
    async fn stamp(&self) -> io::Result<Stamp>;
    /// Returns at most [`MAX_EXTENTS`] extents, in order.
    async fn map(&self, offset: FileOffset, len: u64) -> io::Result<Vec<Extent>>;
    async fn write_back(&self, offset: FileOffset, len: u64) -> io::Result<()>;

    /// Whether attach withholds any of these blocks, since their copies may differ.
    fn is_withheld(&self, _: &MappedRange) -> bool {
        false
    }

    /// Returns whether each write to these blocks that had reached any copy has now reached all.
    async fn await_copies(&self, _: &[MappedRange]) -> bool {
        true
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    pub size: u64,
    /// The change time, in seconds and nanoseconds.
    pub changed: (i64, i64),
}

/// Bytes of the range that lie together on the volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MappedRange {
    /// How far into the range they begin.
    pub skip: u32,
    pub len: u32,
    pub volume_offset: VolumeOffset,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    offset: FileOffset,
    stamp: Stamp,
    /// How much of the range the plan speaks for. A very fragmented range takes several plans.
    pub len: u32,
    /// What is not listed must be read the ordinary way.
    pub mapped: Vec<MappedRange>,
}

pub async fn plan(file: &impl Mapped, offset: FileOffset, len: u32) -> Result<Plan, Reason> {
    let steps = async {
        // Fresh data has no blocks until it is written back.
        file.write_back(offset, len.into()).await?;
        let plan = map_range(file, file.stamp().await?, offset, len).await?;
        file.write_back(offset, plan.len.into()).await?;
        io::Result::Ok(plan)
    };
    let plan = steps.await.map_err(|_| Reason::IoError)?;
    if plan.mapped.iter().any(|part| file.is_withheld(part)) {
        return Err(Reason::CopiesDiffer);
    }
    Ok(plan)
}

pub async fn confirm(file: &impl Mapped, plan: &Plan) -> Result<(), Reason> {
    let unchanged = async {
        let same_map = map_range(file, plan.stamp, plan.offset, plan.len).await? == *plan;
        file.write_back(plan.offset, plan.len.into()).await?;
        let has_reached_all = same_map && file.await_copies(&plan.mapped).await;
        io::Result::Ok(has_reached_all && file.stamp().await? == plan.stamp)
    };
    if unchanged.await.map_err(|_| Reason::IoError)? { Ok(()) } else { Err(Reason::FileChanging) }
}

async fn map_range(
    file: &impl Mapped,
    stamp: Stamp,
    offset: FileOffset,
    len: u32,
) -> io::Result<Plan> {
    /// Any other flag, also one that is new, means that the blocks are not simply the file's bytes.
    const HARMLESS: u32 = Extent::LAST | Extent::MERGED | Extent::SHARED;
    let within =
        |at: u64| u32::try_from(at.saturating_sub(offset.0)).map_or(len, |skip| skip.min(len));
    let stored = within(stamp.size);
    let extents = if stored == 0 { Vec::new() } else { file.map(offset, stored.into()).await? };
    let end_of = |extent: &Extent| within(extent.logical.0.saturating_add(extent.len)).min(stored);
    let cut = extents
        .last()
        .filter(|_| extents.len() == MAX_EXTENTS)
        .map(end_of)
        .filter(|end| (1..stored).contains(end));

    let mut mapped: Vec<MappedRange> = Vec::new();
    for extent in extents.iter().filter(|extent| extent.flags & !HARMLESS == 0) {
        // A map taken while the file changes can repeat a range.
        let skip =
            within(extent.logical.0).max(mapped.last().map_or(0, |last| last.skip + last.len));
        let len @ 1.. = end_of(extent).saturating_sub(skip) else { continue };
        let volume_offset = extent.physical + (offset + u64::from(skip) - extent.logical);
        match mapped.last_mut() {
            Some(last)
                if last.skip + last.len == skip
                    && last.volume_offset + u64::from(last.len) == volume_offset =>
            {
                last.len += len
            }
            _ => mapped.push(MappedRange { skip, len, volume_offset }),
        }
    }
    Ok(Plan { offset, stamp, len: cut.unwrap_or(len), mapped })
}

impl Plan {
    /// The plan of a span that lies at the volume's start.
    pub fn contiguous(span: nbd_proto::control::Span) -> Self {
        let stamp = Stamp { size: u64::MAX, changed: (0, 0) };
        let mapped =
            vec![MappedRange { skip: 0, len: span.len, volume_offset: VolumeOffset::ZERO }];
        Self { offset: span.offset, stamp, len: span.len, mapped }
    }
}

#[cfg(test)]
mod tests {
    use pollster::block_on;

    use super::*;

    struct Fixed(Stamp, Vec<Extent>);

    impl Mapped for Fixed {
        async fn stamp(&self) -> io::Result<Stamp> {
            Ok(self.0)
        }

        async fn map(&self, _: FileOffset, _: u64) -> io::Result<Vec<Extent>> {
            Ok(self.1.clone())
        }

        async fn write_back(&self, _: FileOffset, _: u64) -> io::Result<()> {
            Ok(())
        }
    }

    fn file(size: u64, extents: impl IntoIterator<Item = (u64, u64, u64, u32)>) -> Fixed {
        let extents = extents.into_iter().map(|(logical, physical, len, flags)| Extent {
            logical: FileOffset(logical),
            physical: VolumeOffset(physical),
            len,
            flags,
        });
        Fixed(Stamp { size, changed: (1, 0) }, extents.collect())
    }

    #[test]
    fn only_plain_extents_inside_the_range_and_the_file_are_placed() {
        let unknown_flag = 1 << 20;
        let extents = [
            (0, 1000, 100, 0),
            (100, 1100, 100, Extent::SHARED),
            (200, 5000, 100, Extent::UNWRITTEN),
            (400, 6000, 100, unknown_flag),
            (500, 7000, 900, Extent::LAST),
        ];
        let plan = block_on(plan(&file(550, extents), FileOffset(30), 1000)).unwrap();
        let expected = [
            MappedRange { skip: 0, len: 170, volume_offset: VolumeOffset(1030) },
            MappedRange { skip: 470, len: 50, volume_offset: VolumeOffset(7000) },
        ];
        assert_eq!((plan.len, &plan.mapped[..]), (1000, &expected[..]));
    }

    #[test]
    fn a_full_map_speaks_only_for_what_it_lists() {
        let file = file(1 << 20, (0..MAX_EXTENTS as u64).map(|n| (n * 10, n * 100, 10, 0)));
        let plan = block_on(plan(&file, FileOffset(0), 1 << 20)).unwrap();
        assert_eq!((plan.len as usize, plan.mapped.len()), (MAX_EXTENTS * 10, MAX_EXTENTS));
        assert_eq!(block_on(confirm(&file, &plan)), Ok(()));
    }

    #[test]
    fn a_moved_extent_or_a_new_change_time_is_not_confirmed() {
        let mut before = file(100, [(0, 1000, 100, 0)]);
        let plan = block_on(plan(&before, FileOffset(0), 100)).unwrap();
        assert_eq!(
            block_on(confirm(&file(100, [(0, 2000, 100, 0)]), &plan)),
            Err(Reason::FileChanging)
        );
        before.0.changed.1 += 1;
        assert_eq!(block_on(confirm(&before, &plan)), Err(Reason::FileChanging));
    }
}
