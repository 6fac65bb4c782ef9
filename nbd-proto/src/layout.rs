//! How a volume's bytes are spread over its members.

use std::ops::Range;

use spiral_offsets::VolumeOffset;

use crate::Error;

/// A striped member begins with this much room for its label.
pub const LABEL_AREA_BYTES: u64 = 1 << 20;
pub const MAX_MEMBERS: usize = 64;
pub const MIN_STRIPE_BYTES: u64 = 64 << 10;
pub const MAX_STRIPE_BYTES: u64 = 1 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    members: u64,
    stripe: Option<u64>,
}

/// The part of a volume's range that is contiguous on one member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Chunk {
    pub member: usize,
    /// Where it begins on the member's disk.
    pub offset: u64,
    pub len: u32,
}

impl Layout {
    /// One export, byte for byte.
    pub const PLAIN: Self = Self { members: 1, stripe: None };

    /// Stripe `n` of the volume is stripe `n / members` of member `n % members`, after its label area.
    pub fn striped(members: usize, stripe: u64) -> Result<Self, Error> {
        if !(1..=MAX_MEMBERS).contains(&members) {
            return Err(Error::OutOfRange("the number of members (1 to 64)"));
        }
        if !(MIN_STRIPE_BYTES..=MAX_STRIPE_BYTES).contains(&stripe) || !stripe.is_power_of_two() {
            return Err(Error::OutOfRange("the stripe size (a power of two from 64KiB to 1GiB)"));
        }
        Ok(Self { members: members as u64, stripe: Some(stripe) })
    }

    pub fn stripe(&self) -> Option<u64> {
        self.stripe
    }

    pub fn members(&self) -> usize {
        usize::try_from(self.members).expect("there are few members")
    }

    /// How much of each member a volume of this size uses, with its label area.
    pub fn member_size(&self, volume_size: u64) -> u64 {
        self.stripe.map_or(volume_size, |_| LABEL_AREA_BYTES + volume_size / self.members)
    }

    /// The size of the volume whose smallest member has `member_size` bytes.
    pub fn volume_size(&self, member_size: u64) -> u64 {
        match self.stripe {
            None => member_size,
            Some(stripe) => (member_size.saturating_sub(LABEL_AREA_BYTES) / stripe * stripe)
                .saturating_mul(self.members),
        }
    }

    /// Cuts a range of the volume at its stripe boundaries.
    pub fn chunks(self, mut offset: VolumeOffset, mut len: u32) -> impl Iterator<Item = Chunk> {
        std::iter::from_fn(move || {
            let chunk = (len > 0).then(|| self.first_chunk(offset, len))?;
            offset += u64::from(chunk.len);
            len -= chunk.len;
            Some(chunk)
        })
    }

    /// The ranges of the volume that lie in this range of a member's disk, in their order.
    pub fn volume_ranges(self, member: usize, range: Range<u64>) -> Vec<Range<u64>> {
        let Some(stripe) = self.stripe else { return vec![range] };
        let [start, end] = [range.start, range.end].map(|at| at.saturating_sub(LABEL_AREA_BYTES));
        let rows = if start < end { start / stripe..end.div_ceil(stripe) } else { 0..0 };
        let in_row = |row: u64| {
            let shift = (row * (self.members - 1) + member as u64) * stripe;
            start.max(row * stripe) + shift..end.min((row + 1) * stripe) + shift
        };
        rows.map(in_row).collect()
    }

    #[expect(
        clippy::cast_possible_truncation,
        reason = "both are below limits checked in `striped`"
    )]
    fn first_chunk(&self, VolumeOffset(offset): VolumeOffset, len: u32) -> Chunk {
        let Some(stripe) = self.stripe else { return Chunk { member: 0, offset, len } };
        let number = offset / stripe;
        let within = offset % stripe;
        Chunk {
            member: (number % self.members) as usize,
            offset: LABEL_AREA_BYTES + number / self.members * stripe + within,
            len: len.min((stripe - within) as u32),
        }
    }
}
