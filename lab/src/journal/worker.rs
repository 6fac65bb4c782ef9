//! Runs SQLite's transactions on a volume, as lines on standard input ask, and answers each with what they cost.
//!
//! It is a process of its own so that it can run in a guest too.

use std::fs::{self, File};
use std::io::{Write, stdin, stdout};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use fastrand::Rng;
use rusqlite::{Connection, params};
use spiral_config::JournalMode;

/// With `adaptive`, a rollback log is data-journalled.
///
/// `open MODE` begins a database with that `journal_mode`. `plan OPERATION RECORDS` lines up that many, and
/// `commit COUNT SIZE` does the next transactions. The answer is the seconds, and the device's flushes and written bytes.
pub fn serve(volume: &Path, adaptive: bool) -> Result<()> {
    let device = volume.metadata()?.dev();
    let counters = || {
        let stat = fs::read_to_string(format!(
            "/sys/dev/block/{}:{}/stat",
            rustix::fs::major(device),
            rustix::fs::minor(device)
        ))?;
        let field = |at| {
            anyhow::Ok(
                stat.split_whitespace()
                    .nth(at)
                    .context("the kernel counts no flushes")?
                    .parse::<u64>()?,
            )
        };
        anyhow::Ok([field(15)?, field(6)? * 512])
    };
    let mut database = None;
    let mut plan = Plan::default();
    let mut rng = Rng::with_seed(1);
    for (number, line) in stdin().lines().enumerate() {
        let line = line?;
        let before = counters()?;
        let started = Instant::now();
        match line.split(' ').collect::<Vec<_>>()[..] {
            ["open", mode] => {
                database = Some(open(&volume.join(number.to_string()), mode, adaptive)?)
            }
            ["plan", operation, records] => plan = Plan::new(operation, records.parse()?, &mut rng),
            ["commit", count, size] => {
                let database = database.as_mut().context("no database")?;
                let size = size.parse()?;
                (0..count.parse::<u32>()?)
                    .try_for_each(|_| plan.commit(database, size, &mut rng))?;
            }
            _ => bail!("{line:?} is no command"),
        }
        let seconds = started.elapsed().as_secs_f64();
        let after = counters()?;
        writeln!(stdout(), "{seconds} {} {}", after[0] - before[0], after[1] - before[1])?;
    }
    Ok(())
}

fn open(dir: &Path, mode: &str, adaptive: bool) -> Result<Connection> {
    fs::create_dir(dir)?;
    let database = Connection::open(dir.join("db"))?;
    database.pragma_update(None, "journal_mode", mode)?;
    database.pragma_update(None, "synchronous", if mode == "off" { "off" } else { "full" })?;
    database.execute_batch("CREATE TABLE record (key INTEGER PRIMARY KEY, value TEXT)")?;
    if adaptive && mode == "delete" {
        // Each transaction's log inherits it.
        JournalMode::Data.set(&File::open(dir)?)?;
    }
    rustix::fs::syncfs(File::open(dir)?)?;
    Ok(database)
}

#[derive(Default)]
struct Plan {
    sql: &'static str,
    keys: std::vec::IntoIter<u32>,
}

impl Plan {
    fn new(operation: &str, records: u32, rng: &mut Rng) -> Self {
        let sql = match operation {
            "insert" => "INSERT INTO record VALUES (?1, ?2)",
            "update" => "UPDATE record SET value = ?2 WHERE key = ?1",
            _ => "DELETE FROM record WHERE key = ?1 AND ?2 NOT NULL",
        };
        let mut keys: Vec<_> = (0..records).collect();
        if operation != "insert" {
            rng.shuffle(&mut keys);
        }
        Self { sql, keys: keys.into_iter() }
    }

    fn commit(&mut self, database: &mut Connection, size: u32, rng: &mut Rng) -> Result<()> {
        let transaction = database.transaction()?;
        for _ in 0..size {
            let key = self.keys.next().context("no more records are planned")?;
            let changed = transaction
                .prepare_cached(self.sql)?
                .execute(params![key, format!("{:0100}", rng.u64(..))])?;
            anyhow::ensure!(changed == 1, "record {key} is missing");
        }
        Ok(transaction.commit()?)
    }
}
