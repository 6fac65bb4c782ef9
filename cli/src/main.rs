//! The `spiral` binary: arguments and output. The work is done in the crates below it.

#![expect(rustdoc::broken_intra_doc_links, reason = "most comments are help texts, with brackets")]

mod attach;
mod bench;
mod bucket;
mod doctor;
mod files;
mod help;
mod import_exports;
mod journal;
mod lab;
mod manuals;
mod nfs;
mod object;
mod serve;
mod setup;
mod sign;
mod status;
mod transfer;
mod volume;

use std::io;
use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use spiral_channel::credentials::Outcome;
use spiral_config::{HostArgs, Size};
use spiral_daemon::{eprintln, println, trace};

/// A file server whose disk nodes send large reads straight to unmodified clients
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Make this host a file server, and print the line with which a disk node joins it
    Init(setup::InviteArgs),
    /// Invite, list and revoke disk nodes
    #[command(subcommand)]
    Node(setup::NodeCommand),
    /// Run all of this host's daemons in the foreground, where there is no systemd
    Up(HostArgs),
    /// Check that the daemons would start with the configuration
    Check(setup::CheckArgs),
    /// Give credentials to the nodes that join
    Registrar(HostArgs),
    /// Show what Spiral does, in a lab that is made for it
    Demo(lab::DemoArgs),
    /// Run a cluster in network namespaces on this machine
    #[command(subcommand)]
    Lab(lab::Command),
    /// Make credentials to copy to a file server and its nodes, instead of having them join
    Keygen {
        /// Where to put them. Credentials that are there already are kept
        #[arg(long, default_value = "credentials")]
        dir: PathBuf,
        /// Each node's name or address, as the server will dial it; several for one node with commas between
        #[arg(value_name = "NODE", required = true)]
        nodes: Vec<String>,
    },
    /// Run a disk node (the same as nad-agent)
    Agent(nad_agent::Invocation),
    /// Mount a volume from the nodes, and keep it mounted
    Attach(attach::Args),
    /// Add, show, mirror, repair and grow the volumes
    #[command(subcommand)]
    Volume(volume::Command),
    /// Make or undo the server's one-time network set-up
    #[command(subcommand)]
    Net(Net),
    /// Run the redirector, which sends placeholders' packets to the nodes
    Redirector {
        /// Watch this port too; may be repeated. `spiral serve` registers its own
        #[arg(long = "port", value_name = "PORT")]
        ports: Vec<NonZeroU16>,
        /// The shortest range that goes third-party [default: 64KiB]
        #[arg(long, value_name = "SIZE")]
        threshold: Option<Size>,
        #[command(flatten)]
        host: HostArgs,
    },
    /// Serve directories over HTTP, S3 and NFS
    Serve(Box<serve::Args>),
    /// Add S3 buckets, and apply the rights to write
    #[command(subcommand)]
    Bucket(bucket::Command),
    /// Make a link to a private export that holds for a time
    Sign(sign::Args),
    /// Print the kernel's /etc/exports as exports and rules, and name what cannot be carried over
    ImportExports(import_exports::Args),
    /// List, read and write files on any NFSv4.1 server, with no mount
    #[command(subcommand)]
    Nfs(nfs::Command),
    /// Store pathless objects, and find them by their attributes
    #[command(subcommand)]
    Object(object::Command),
    /// Choose whether files are sent third-party
    Tp(files::Args),
    /// Choose whether ext4 journals a file's data too
    #[command(subcommand)]
    Journal(journal::Command),
    /// Measure, in a lab that is made for it
    #[command(subcommand)]
    Bench(bench::Command),
    /// Show the health, exports, volumes and nodes, and what goes the ordinary way and why
    Status(status::Args),
    /// Check the server, its nodes and their way to a client, and name a remedy for each fault
    Doctor(doctor::Args),
    /// Show where a file lies, and whether it would go third-party
    Explain(doctor::ExplainArgs),
    /// Have this host's daemons log each step for one client, until Ctrl-C
    Trace {
        /// The client's IP address, with a port for one connection only
        client: trace::Client,
        #[command(flatten)]
        host: HostArgs,
    },
    /// Serve Prometheus metrics, a health check and a live page
    Admin {
        /// Where to listen [default: 127.0.0.1:9753]
        #[arg(long, value_name = "ADDRESS:PORT")]
        listen: Option<SocketAddr>,
        #[command(flatten)]
        host: HostArgs,
    },
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Disconnect an nbd device when the attach that started this has ended
    #[command(hide = true, name = spiral_volume::WATCH_COMMAND)]
    WatchNbd { index: u32 },
    /// Print the files that lie in the ranges on standard input
    #[command(hide = true, name = spiral_volume::OWNERS_COMMAND)]
    FindOwners { mount: PathBuf },
    /// Write the man pages and completions that the packages hold
    #[command(hide = true)]
    Manuals { dir: PathBuf },
}

#[derive(Subcommand)]
enum Net {
    /// Add the capture device, its routes and the firewall rules that guard them; safe to repeat
    Up,
    /// Remove them, unless a connection still needs them
    Down,
    /// Hold the firewall table that no flush removes, in the foreground; `up` starts this if it is not running
    Guard,
}

fn main() -> ExitCode {
    spiral_setup::follow_supervisor();
    let command = Command::from_arg_matches(&command_line().get_matches());
    match run(command.unwrap_or_else(|error| error.exit())) {
        Ok(()) => ExitCode::SUCCESS,
        // As when the output goes to `head`.
        Err(error)
            if error
                .downcast_ref::<io::Error>()
                .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::FAILURE
        }
        Err(error) => {
            eprintln!("spiral: {error:#}");
            match error.downcast_ref() {
                Some(spiral_volume::Error::TakenOver(_)) => {
                    ExitCode::from(spiral_volume::TAKEN_OVER)
                }
                _ => ExitCode::FAILURE,
            }
        }
    }
}

fn command_line() -> clap::Command {
    help::decorate(Command::command())
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Init(args) => args.init()?,
        Command::Node(command) => command.run()?,
        Command::Up(host) => spiral_setup::up(&std::env::current_exe()?, &host)?,
        Command::Check(args) => args.run()?,
        Command::Registrar(host) => spiral_join::Registrar::run(&host.load()?.registrar)?,
        Command::Demo(args) => args.run()?,
        Command::Lab(command) => command.run()?,
        Command::Keygen { dir, nodes } => {
            for issued in spiral_channel::credentials::keygen(&dir, &nodes)? {
                let dir = issued.dir.display();
                match issued.outcome {
                    Outcome::Made => println!("made {dir}"),
                    Outcome::Kept => println!("kept {dir}"),
                    Outcome::Renewed => println!(
                        "renewed {dir} for exactly these names; copy it again, and restart that agent"
                    ),
                }
            }
            println!(
                "Copy each host's folder to /etc/spiral/credentials there. Keep the authority's off the nodes."
            );
        }
        Command::Agent(invocation) => invocation.run()?,
        Command::Attach(args) => args.run()?,
        Command::Volume(command) => command.run()?,
        Command::WatchNbd { index } => spiral_volume::watch_nbd(index)?,
        Command::Net(Net::Up) => {
            let mut guard = std::process::Command::new(std::env::current_exe()?);
            guard.args(["net", "guard"]);
            if let Err(why) = spiral_redirector::network::up(guard)? {
                eprintln!(
                    "spiral: no eBPF capture ({why}); the redirector will use a packet socket, which is slower"
                );
            }
        }
        Command::Net(Net::Guard) => spiral_redirector::network::hold_guard()?,
        Command::Net(Net::Down) => spiral_redirector::network::down()?,
        Command::Redirector { ports, threshold, host } => {
            let mut config = host.load()?;
            config.redirector.ports.extend(ports);
            config.redirector.threshold = threshold.unwrap_or(config.redirector.threshold);
            spiral_redirector::run(&config)?;
        }
        Command::Serve(args) => args.run()?,
        Command::Bucket(command) => command.run()?,
        Command::Sign(args) => args.run()?,
        Command::ImportExports(args) => args.run()?,
        Command::Nfs(command) => block_on(command.run())??,
        Command::Object(command) => command.run()?,
        Command::Tp(args) => args.run()?,
        Command::Journal(command) => command.run()?,
        Command::Bench(command) => command.run()?,
        Command::Status(args) => args.run()?,
        Command::Doctor(args) => args.run()?,
        Command::Explain(args) => args.run()?,
        Command::Trace { client, host } => trace::run(&host.load()?.run_dir, client)?,
        Command::Admin { listen, host } => spiral_ops::run(host, listen)?,
        Command::Completions { shell } => manuals::print_completions(command_line(), shell)?,
        Command::FindOwners { mount } => spiral_volume::print_owners(&mount)?,
        Command::Manuals { dir } => manuals::write_all(command_line(), &dir)?,
    }
    Ok(spiral_daemon::output::finish()?)
}

fn block_on<T>(work: impl Future<Output = T>) -> io::Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(work);
    // A thread may still be waiting for standard input.
    runtime.shutdown_background();
    Ok(result)
}
