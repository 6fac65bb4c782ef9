//! The agent's command line, shared by both binaries.

use spiral_config::HostArgs;
use spiral_daemon::trace;
use spiral_host::preflight;
use spiral_host::rights::Rights;

use crate::args::Args;
use crate::error::Error;
use crate::{borrow_setting, check, join, listener};

const EXAMPLES: &str = "Examples:
  nad-agent join TOKEN --disk /dev/sdb
  nad-agent --disk disk0=/srv/disk0.img";

// With no subcommand, it runs the agent. A doc comment here would replace the help text of whatever includes this.
#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true, after_help = EXAMPLES)]
pub struct Invocation {
    #[command(subcommand)]
    task: Option<Task>,
    #[command(flatten)]
    args: Args,
}

#[derive(clap::Subcommand)]
enum Task {
    /// Get credentials from a file server, add disks to the configuration, and start the agent
    Join(join::Args),
    /// Choose whether this node borrows connections, so that long downloads cost the file server less
    Borrow(borrow_setting::Args),
    /// Check that the agent would start with the configuration
    Check {
        /// Check only what a running agent reads again on SIGHUP
        #[arg(long)]
        reload: bool,
        #[command(flatten)]
        host: HostArgs,
    },
    /// Have the agent log each packet of one client, until Ctrl-C
    Trace {
        /// The client's IP address, with a port for one connection only
        client: trace::Client,
        #[command(flatten)]
        host: HostArgs,
    },
}

impl Invocation {
    pub fn run(self) -> Result<(), Error> {
        match self.task {
            None => listener::run(&self.args),
            Some(Task::Join(args)) => args.run(),
            Some(Task::Borrow(args)) => args.run(),
            Some(Task::Trace { client, host }) => Ok(trace::run(&host.load()?.run_dir, client)?),
            Some(Task::Check { reload, host }) => {
                let config = host.load()?;
                let mut faults = check::check(&config, Rights::find(&host, &config));
                if !reload {
                    faults.extend(preflight::ports(&[config.agent.listen]));
                }
                if faults.is_empty() { Ok(()) } else { Err(Error::Faults(faults)) }
            }
        }
    }
}
