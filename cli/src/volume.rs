//! `spiral volume`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use indicatif::{HumanBytes, ProgressBar};
use spiral_config::edit::Editor;
use spiral_config::{Config, HostArgs, RemoteExport};
use spiral_daemon::{eprintln, println};
use spiral_ops::{Text, volumes};
use spiral_run_dir::condition::REPORT_INTERVAL;
use spiral_run_dir::status::{Node, VolumeState};
use spiral_volume::commands::{self, Answer, Damage, Order, Scrub};
use spiral_volume::owners;

/// A volume's report is at most this old.
const REPORT_DELAY: Duration = REPORT_INTERVAL.saturating_mul(2);
/// So many ranges fit an order.
const MAX_RANGES_PER_ORDER: usize = 1000;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a volume of disks, mount it, serve it, and print its URL
    Add(Box<crate::setup::AddArgs>),
    /// Show each volume's members, and how far a rebuild has come
    Status {
        /// Only the volume that is mounted here
        mount: Option<PathBuf>,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        host: HostArgs,
    },
    /// Wait until a volume is attached, and any one of its copies can be lost with no download broken
    Wait(Target),
    /// Give a volume one more copy, which is then built from node to node
    AddCopy {
        #[command(flatten)]
        target: Target,
        /// One for each mirror set, in their order, as HOST[:PORT]/NAME
        #[arg(required = true, value_name = "MEMBER")]
        members: Vec<RemoteExport>,
        /// Destroy any data on them
        #[arg(long)]
        overwrite: bool,
    },
    /// Put another disk in a member's place. A member that works stays until the new one is current
    Replace {
        #[command(flatten)]
        target: Target,
        old: RemoteExport,
        new: RemoteExport,
        /// Destroy any data on the new one
        #[arg(long)]
        overwrite: bool,
    },
    /// Take a copy out of a volume
    Remove {
        #[command(flatten)]
        target: Target,
        member: RemoteExport,
    },
    /// Enlarge a volume and its file system, by new members or by disks that have become larger
    Grow {
        #[command(flatten)]
        target: Target,
        /// The new members. As many in a row as the volume has copies hold the same bytes
        #[arg(value_name = "MEMBER")]
        members: Vec<RemoteExport>,
        /// Destroy any data on them
        #[arg(long)]
        overwrite: bool,
    },
    /// Verify and compare a volume's copies, and repair what is clear. It exits with 0 if nothing was wrong
    Scrub {
        #[command(flatten)]
        target: Target,
        /// Where two copies differ, take this one's bytes; may be repeated
        #[arg(long = "trust", value_name = "MEMBER")]
        trusted: Vec<RemoteExport>,
    },
    /// Take damaged blocks as they are, so that their files can be read again, with wrong bytes in them
    Accept {
        #[command(flatten)]
        target: Target,
        /// Damaged files on the volume
        #[arg(value_name = "FILE", required_unless_present = "all", conflicts_with = "all")]
        files: Vec<PathBuf>,
        /// Accept all damage, also that in the file system's own blocks and in free space
        #[arg(long)]
        all: bool,
        /// Take this copy's bytes, and not the first one's; may be repeated
        #[arg(long = "trust", value_name = "MEMBER")]
        trusted: Vec<RemoteExport>,
    },
    /// Take a volume away from whichever server has it, so that this one can attach it
    Fence(Target),
}

#[derive(clap::Args)]
pub struct Target {
    /// The volume's mount point
    mount: PathBuf,
    #[command(flatten)]
    host: HostArgs,
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Add(args) => args.run(),
            Self::Status { mount, json, host } => {
                print_status(&host.load()?, mount.as_deref(), json)
            }
            Self::Wait(target) => target.wait(),
            Self::AddCopy { target, members, overwrite } => {
                target.change(&Order::AddCopy { members, overwrite })
            }
            Self::Replace { target, old, new, overwrite } => {
                target.change(&Order::Replace { old, new, overwrite })
            }
            Self::Remove { target, member } => target.change(&Order::Remove { member }),
            Self::Grow { target, members, overwrite } => {
                target.change(&Order::Grow { members, overwrite })
            }
            Self::Scrub { target, trusted } => target.scrub(trusted),
            Self::Accept { target, files, trusted, .. } => target.accept(&files, &trusted),
            Self::Fence(target) => target.fence(),
        }
    }
}

impl Target {
    fn load(&self) -> Result<(Config, PathBuf)> {
        Ok((self.host.load()?, std::path::absolute(&self.mount)?))
    }

    fn change(&self, order: &Order) -> Result<()> {
        let (config, mount) = self.load()?;
        let Answer { mut members, size_bytes, .. } = give(&config, &mount, order)?;
        // So that the next command's status shows the change.
        std::thread::sleep(REPORT_DELAY);
        println!(
            "{} has {} members and {}.",
            mount.display(),
            members.len(),
            HumanBytes(size_bytes)
        );
        if volumes::describe(&mount, &config.run_dir).state == VolumeState::Rebuilding {
            println!("It is being rebuilt; `spiral volume wait` waits for that.");
        }
        if let Order::Replace { old, new, .. } = order {
            members.retain(|member| member != old || member == new);
        }
        // The change is made, so a file that cannot be written is no failure of the command.
        match self.record(&mount, &members) {
            Ok(()) => println!(
                "{} lists them now. A standby server needs the same line:",
                self.host.path().display()
            ),
            Err(error) => {
                eprintln!("spiral: {error}");
                println!(
                    "Put this in its [[volume]] table, so that any of them can be away when it is next attached:"
                );
            }
        }
        println!("{}", spiral_volume::members_line(&members));
        Ok(())
    }

    /// With the old list, a volume whose disks have all been replaced would not be found at the next boot.
    fn record(&self, mount: &Path, members: &[RemoteExport]) -> Result<(), spiral_config::Error> {
        let file = HostArgs { config: self.host.config.clone(), ..HostArgs::default() };
        let mut editor = Editor::open(&file)?;
        editor.set_members(mount, members)?;
        editor.save()
    }

    fn wait(&self) -> Result<()> {
        let (config, mount) = self.load()?;
        let progress = ProgressBar::new_spinner();
        loop {
            // The report at hand may be from before whatever is waited for.
            std::thread::sleep(REPORT_DELAY);
            let mut volume = volumes::describe(&mount, &config.run_dir);
            volumes::heed_redirector(&mut volume, &redirectors_nodes(&config)?);
            if volume.state == VolumeState::Healthy && !volume.members.is_empty() {
                progress.finish_and_clear();
                return Ok(());
            }
            progress.set_message([volume.problems, volume.warnings].concat().join("; "));
        }
    }

    fn scrub(&self, trusted: Vec<RemoteExport>) -> Result<()> {
        let (config, mount) = self.load()?;
        let answer = std::thread::scope(|scope| {
            let scrubbing = scope.spawn(|| give(&config, &mount, &Order::Scrub { trusted }));
            let progress = ProgressBar::new_spinner();
            while !scrubbing.is_finished() {
                let left = volumes::describe(&mount, &config.run_dir).comparison.scrub_left_bytes;
                progress.set_message(format!("{} left", HumanBytes(left)));
                std::thread::sleep(REPORT_INTERVAL / 2);
            }
            progress.finish_and_clear();
            scrubbing.join().map_err(|_| anyhow!("the scrub's thread panicked"))?
        })?;
        let Scrub { repaired_bytes, damaged_bytes, damaged, repaired_ranges, damaged_ranges } =
            answer.scrub.context("the attach did not scrub")?;
        for (state, ranges) in [("repaired", repaired_ranges), ("damaged", damaged_ranges)] {
            for path in owners::find(&mount, &ranges) {
                println!("{state}: {}", path.to_string_lossy().escape_debug());
            }
        }
        for Damage { members, offset, len } in damaged {
            let members: Vec<_> = members.iter().map(RemoteExport::to_string).collect();
            println!("{len} bytes at {offset} of {}", members.join(" and "));
        }
        ensure!(
            damaged_bytes == 0,
            "{} differ between the copies or cannot be read, and {} were repaired; restore the files, name the right member with --trust, or see `spiral volume accept`",
            HumanBytes(damaged_bytes),
            HumanBytes(repaired_bytes)
        );
        ensure!(
            repaired_bytes == 0,
            "the copies were not equal; {} were repaired",
            HumanBytes(repaired_bytes)
        );
        println!("All of {} can be read, and no copy differs from another.", mount.display());
        Ok(())
    }

    /// With no `files`, it accepts all damage.
    fn accept(&self, files: &[PathBuf], trusted: &[RemoteExport]) -> Result<()> {
        let (config, mount) = self.load()?;
        let mut ranges = Vec::from_iter(files.is_empty().then_some(0..u64::MAX));
        for file in files {
            ranges.extend(owners::ranges_of(file, &mount).with_context(|| format!("{file:?}"))?);
        }
        let mut accepted_bytes = 0;
        for ranges in ranges.chunks(MAX_RANGES_PER_ORDER) {
            let order = Order::Accept { ranges: ranges.into(), trusted: trusted.into() };
            accepted_bytes += give(&config, &mount, &order)?.accepted_bytes;
        }
        ensure!(
            accepted_bytes > 0,
            "no damage is known there; `spiral volume scrub` looks for any"
        );
        std::thread::sleep(REPORT_DELAY);
        println!("{} are taken as they are, and may be wrong.", HumanBytes(accepted_bytes));
        Ok(())
    }

    fn fence(&self) -> Result<()> {
        let (config, mount) = self.load()?;
        let volume = config.volumes.iter().find(|volume| volume.mount == mount);
        let volume =
            volume.with_context(|| format!("no [[volume]] is mounted at {}", mount.display()))?;
        if volumes::attached_at(&mount, &config.run_dir).is_some() {
            println!("{} is attached here already.", mount.display());
            return Ok(());
        }
        spiral_volume::fence(&config, volume)?;
        println!("No other server can write to {} now.", mount.display());
        Ok(())
    }
}

fn give(config: &Config, mount: &Path, order: &Order) -> Result<Answer> {
    let socket = volumes::command_socket_at(mount, &config.run_dir);
    let socket = socket.with_context(|| format!("no volume is attached at {}", mount.display()))?;
    commands::give(&socket, order).map_err(|why| anyhow!(why))
}

/// Without a redirector no download depends on a node, and there are none.
fn redirectors_nodes(config: &Config) -> io::Result<Vec<Node>> {
    let status = crate::block_on(spiral_ops::ask_redirector(config))?;
    Ok(status.map(|status| status.nodes).unwrap_or_default())
}

fn print_status(config: &Config, mount: Option<&Path>, json: bool) -> Result<()> {
    let mut volumes = match mount {
        Some(mount) => vec![volumes::describe(&std::path::absolute(mount)?, &config.run_dir)],
        None => volumes::all(config),
    };
    let nodes = redirectors_nodes(config)?;
    for volume in &mut volumes {
        volumes::heed_redirector(volume, &nodes);
    }
    let mut out = io::stdout();
    if json {
        writeln!(out, "{{\"volumes\":{}}}", serde_json::to_string(&volumes)?)?;
    } else if volumes.is_empty() {
        writeln!(out, "No volume is configured or attached.")?;
    } else {
        volumes.iter().try_for_each(|volume| write!(out, "{}", Text(volume)))?;
    }
    Ok(())
}
