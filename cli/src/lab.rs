//! `spiral lab` and `spiral demo`.

use std::env::current_exe;
use std::path::PathBuf;

use anyhow::Result;
use spiral_config::{Period, Size};
use spiral_lab::demo::{self, Subject};
use spiral_lab::{Card, ClientPath, Options};
use spiral_volume::FileSystem;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Build the cluster, describe it in DIR/lab.json, and keep it up until SIGINT or SIGTERM
    Up {
        /// Where the disk images, mount points and logs go
        #[arg(long)]
        dir: PathBuf,
        /// How many disk nodes
        #[arg(long, value_name = "N", default_value_t = 1)]
        nodes: usize,
        /// Shape what the server and each node send, such as 1gbit
        #[arg(long)]
        rate: Option<String>,
        /// Give their cards a transmit queue for each processor, each with that rate
        #[arg(long)]
        multi_queue: bool,
        /// Have their cards take only bursts that are shorter than this, such as 32KiB
        #[arg(long, value_name = "SIZE")]
        max_burst: Option<Size>,
        /// Make one volume across all nodes, instead of one on each
        #[arg(long, value_name = "SIZE")]
        stripe: Option<Size>,
        /// Make one volume across all nodes, with each block on this many of them
        #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=3))]
        copies: u8,
        /// The size of each node's sparse image
        #[arg(long, value_name = "SIZE", default_value = "2GiB")]
        disk_size: Size,
        /// The volumes' file system
        #[arg(long = "fs", value_name = "FILE_SYSTEM", default_value = "ext4")]
        file_system: FileSystem,
        /// Add this to each read of the first node's disk, such as 10ms
        #[arg(long, value_name = "TIME")]
        read_delay: Option<Period>,
        /// Give each node a commit log
        #[arg(long)]
        commit_log: bool,
        /// Have the nodes borrow connections for long downloads
        #[arg(long)]
        lend: bool,
        /// Add this to the client's round trips, such as 40ms
        #[arg(long, value_name = "TIME")]
        client_delay: Option<Period>,
        /// Lose this share of the packets to the client
        #[arg(long, value_name = "PERCENT", value_parser = clap::value_parser!(u32).range(1..100))]
        client_loss: Option<u32>,
        /// Give the client a last hop of this rate, such as 20mbit, which queues 20 ms
        #[arg(long, value_name = "RATE")]
        client_rate: Option<String>,
        /// Have a far client acknowledge every second segment, as behind a last hop of so many Mbit/s
        #[arg(long, value_name = "MBITS", requires = "client_delay", value_parser = clap::value_parser!(u32).range(1..))]
        client_acks: Option<u32>,
    },
}

impl Command {
    pub fn run(self) -> Result<()> {
        let Self::Up {
            dir,
            nodes,
            rate,
            multi_queue,
            max_burst,
            stripe,
            copies,
            disk_size,
            file_system,
            read_delay,
            commit_log,
            lend,
            client_delay,
            client_loss,
            client_rate,
            client_acks,
        } = self;
        let read_delay = read_delay.map(|delay| delay.0);
        spiral_lab::up(&Options {
            nodes,
            rate,
            card: Card { is_multi_queue: multi_queue, max_burst },
            stripe,
            copies,
            disk_size,
            file_system,
            read_delay,
            commit_log,
            lend,
            s3: true,
            client_path: ClientPath {
                by_ring: false,
                delay: client_delay.map(|delay| delay.0),
                loss_percent: client_loss,
                last_hop: client_rate,
                eager_megabits: client_acks,
                keeps_bursts: false,
            },
            ..Options::new(current_exe()?, dir)
        })
    }
}

#[derive(clap::Args)]
pub struct DemoArgs {
    /// A file of your own to download both ways. The rest of the demo is then left out
    file: Option<PathBuf>,
    /// The size of the generated file
    #[arg(long, default_value = "1GiB", conflicts_with = "file")]
    size: Size,
}

impl DemoArgs {
    pub fn run(self) -> Result<()> {
        let spiral = current_exe()?;
        demo::run(
            &spiral,
            self.file.as_deref().map_or(Subject::Generated(self.size), Subject::File),
        )?;
        if self.file.is_none() { spiral_lab::tour::run(&spiral) } else { Ok(()) }
    }
}
