//! The file that ties a table of checksums to its disk, and lists the disk's damage. This is a stored format, which
//! `docs/protocol.md` spells out.

use std::fmt::Write;
use std::io;
use std::ops::Range;

use crate::state_dir::{StateDir, StateFile};

const FIRST_LINE: &str = "spiral-checksums 1";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    /// The id that the table's pages must have.
    pub table: u128,
    pub disk_bytes: u64,
    /// The checksums that the disk's head may have, the latest last. Mounting a file system changes its head, so any
    /// other shows that the disk was written without the agent.
    pub heads: Vec<u32>,
    /// Where reads have failed. The table has the truth, and this says where to look.
    pub unreadable: Vec<Range<u64>>,
}

impl Header {
    /// Returns `None` if there is no header, or none that this release can read.
    pub fn load(state_dir: &impl StateDir) -> io::Result<Option<Self>> {
        let bytes = state_dir.read(StateFile::ChecksumHeader)?.unwrap_or_default();
        Ok(Self::parse(&String::from_utf8_lossy(&bytes)))
    }

    pub fn store(&self, state_dir: &impl StateDir) -> io::Result<()> {
        state_dir.replace(StateFile::ChecksumHeader, self.to_text().as_bytes())
    }

    fn to_text(&self) -> String {
        let heads: Vec<_> = self.heads.iter().map(|head| format!("{head:08x}")).collect();
        let mut text = format!(
            "{FIRST_LINE}\n{:032x}\n{}\n{}\n",
            self.table,
            self.disk_bytes,
            heads.join(" ")
        );
        for Range { start, end } in &self.unreadable {
            writeln!(text, "{start} {end}").expect("a string takes any text");
        }
        text
    }

    fn parse(text: &str) -> Option<Self> {
        let mut lines = text.strip_prefix(FIRST_LINE)?.strip_prefix('\n')?.lines();
        let table = u128::from_str_radix(lines.next()?, 16).ok()?;
        let disk_bytes = lines.next()?.parse().ok()?;
        let heads = lines.next()?.split_whitespace().map(|head| u32::from_str_radix(head, 16).ok());
        let heads = heads.collect::<Option<_>>()?;
        let range = |line: &str| {
            let (start, end) = line.split_once(' ')?;
            Some(start.parse().ok()?..end.parse().ok()?)
        };
        Some(Self {
            table,
            disk_bytes,
            heads,
            unreadable: lines.map(range).collect::<Option<_>>()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_opens_and_is_written_back_unchanged() {
        const STORED: &str = "spiral-checksums 1\n000000000000000000000000000000ab\n1048576\n00000001 deadbeef\n0 4096\n65536 131072\n";
        let header = Header::parse(STORED).unwrap();
        assert_eq!((header.table, header.disk_bytes), (0xAB, 1 << 20));
        assert_eq!(header.heads, [1, 0xDEAD_BEEF]);
        assert_eq!(header.unreadable, [0..4096, 65_536..131_072]);
        assert_eq!(header.to_text(), STORED);
        assert_eq!(Header::parse(&STORED.replace("sums 1", "sums 2")), None);
    }
}
