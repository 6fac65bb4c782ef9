//! Searches in sets of 100,000 and 1,000,000 objects.

use std::time::Instant;

use anyhow::{Result, ensure};
use spiral_config::HostArgs;
use spiral_lab::Lab;
use spiral_nfs_client::{Client, Options, Query, Tags, Url};
use spiral_objects::{Caller, Changes, New, Store};

use super::Args;
use crate::report::{Figure, Table};

/// Each has a lab and a catalog of its own.
const SIZES: [i64; 2] = [100_000, 1_000_000];
/// As many as the server's first page holds, at least.
const PAGE: usize = 200;
/// A run is the median of this many, each for other objects.
const TRIES: i64 = 21;

/// A name, how many objects are taken, and the query for a place in the set.
type Case = (&'static str, usize, fn(i64) -> String);

const CASES: [Case; 6] = [
    ("one name", 1, |at| format!("objname = 'shot-{at}.jpg'")),
    ("one value that 100 objects have", 100, |at| format!("batch = {}", at / 100)),
    ("a range of 99", 99, |at| format!("serial > {} and serial < {}", at - 100, at)),
    ("that value, and two common tests", 1, |at| {
        format!("year > 2010 and not kind = raw and batch = {}", at / 100)
    }),
    ("either of two values", 200, |at| format!("batch = {} or batch = 0", at / 100)),
    ("only common tests", PAGE, |_| "year > 2020 and not (kind = raw or kind = tmp)".into()),
];

impl Args {
    pub(super) fn objects(&self) -> Result<Table> {
        let mut table = Table::new(
            "objects",
            "A search's first page over NFS, ms",
            &["Query", "100,000 objects", "1,000,000 objects"],
        );
        let mut compare = |labs: [&Lab; 2]| {
            let sides = [(labs[0], SIZES[0]), (labs[1], SIZES[1])];
            sides.iter().try_for_each(|(lab, size)| fill(lab, *size))?;
            for case in CASES {
                let runs = self.alternate(&sides, |(lab, size)| {
                    let runtime =
                        tokio::runtime::Builder::new_current_thread().enable_all().build()?;
                    let url = format!("nfs://{}", lab.server.addr).parse()?;
                    lab.client.enter(|| runtime.block_on(time(&url, *size, case)))?
                })?;
                table.row(case.0, runs.iter().map(|runs| Figure::of(runs, 2, |time| *time)));
            }
            Ok(())
        };
        self.with_lab(
            |_| {},
            |small| self.with_lab(|_| {}, |large| compare([small.lab, large.lab])),
        )?;
        Ok(table)
    }
}

/// Through the store itself, in large transactions. The objects are empty.
fn fill(lab: &Lab, size: i64) -> Result<()> {
    let store =
        Store::new(&HostArgs { config: Some(lab.server_config()), ..HostArgs::default() }.load()?)?;
    let root = store.root(&Caller {
        address: (lab.client.addr, 1).into(),
        user: None,
        over_http: false,
    })?;
    let set = root.create(New { is_set: true, name: "set".into(), ..New::default() })?;
    let mut rng = fastrand::Rng::with_seed(1);
    let mut object = |serial: i64| {
        let mut tags = Tags::default();
        [("serial", serial), ("batch", serial / 100), ("year", rng.i64(2000..2027))]
            .into_iter()
            .for_each(|(name, value)| tags.add(name, value));
        tags.add("kind", ["raw", "tmp", "cut", "final"][rng.usize(..4)]);
        New {
            is_set: false,
            name: format!("shot-{serial}.jpg"),
            with: Changes { tags: Some(tags), ..Changes::default() },
        }
    };
    (0..size).step_by(50_000).try_for_each(|start| {
        Ok(set.create_all((start..start + 50_000).map(&mut object)).map(drop)?)
    })
}

async fn time(url: &Url, size: i64, (name, wanted, text): Case) -> Result<f64> {
    let set = Client::connect(url, Options::default()).await?.set("set").await?;
    let mut times = Vec::new();
    for _ in 0..TRIES {
        let (query, mut found): (Query, _) = (text(fastrand::i64(200..size)).parse()?, 0);
        let started = Instant::now();
        set.find_ids(&query, |_| {
            found += 1;
            Ok(found < wanted)
        })
        .await?;
        times.push(started.elapsed());
        ensure!(found == wanted, "{name}: {found} objects were found");
    }
    times.sort_unstable();
    Ok(times[times.len() / 2].as_secs_f64() * 1e3)
}
