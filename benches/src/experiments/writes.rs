//! One writer of a large file, on unshaped links. `mirrors` has its rate on narrow ones.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Result, ensure};
use spiral_lab::pattern::Pattern;

use super::Args;
use crate::MIB;
use crate::report::Table;
use crate::start_lab;
use crate::whole::Whole;

const FILE_BYTES: u64 = 512 * MIB;

impl Args {
    pub(super) fn writes(&self) -> Result<Table> {
        let (dir, lab) = start_lab(|_| {})?;
        let daemons = self.earlier.as_ref().map(std::path::absolute).transpose()?;
        let earlier = daemons.map(|daemons| start_lab(|options| options.daemons = Some(daemons)));
        let (_earlier_dir, earlier_lab) = earlier.transpose()?.unzip();
        let mut cases =
            vec![("Spiral", &*lab.volumes[0]), ("The node's disk, locally", dir.path())];
        cases.extend(earlier_lab.as_ref().map(|lab| ("The earlier release", &*lab.volumes[0])));
        let results = self.alternate(&cases, |(_, target)| write(target, dir.path()))?;
        let columns = ["Written to", "Gbit/s", "All hosts, ms/GB"];
        let mut table = Table::new("writes", "A file of 512 MiB is written and synced", &columns);
        for ((name, _), runs) in cases.iter().zip(results) {
            table.row(name, Whole::figures(&runs));
        }
        Ok(table)
    }
}

fn write(dir: &Path, scratch: &Path) -> Result<Whole> {
    let file = tempfile::tempfile_in(dir)?;
    let block = Pattern(1).bytes(0..MIB);
    let starts = || (0..FILE_BYTES / MIB).map(|number| number * MIB);
    rustix::fs::syncfs(File::open(dir)?)?;
    let run = Whole::measure(scratch, FILE_BYTES, || {
        starts().try_for_each(|start| file.write_all_at(&block, start))?;
        Ok(file.sync_all()?)
    })?;
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
    let mut found = block.clone();
    for start in starts() {
        file.read_exact_at(&mut found, start)?;
        ensure!(found == block, "a wrong byte was read back after offset {start}");
    }
    Ok(run)
}
