//! One set-up of file system and node, in a lab of its own, with its worker.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result};
use rustix::process::{Pid, Signal, kill_process};
use spiral_config::Size;
use tempfile::TempDir;

use super::{Cost, Setup};
use crate::{Lab, Options, Role, wait_until};

const GUEST: &str = "10.77.0.3";
/// The first boot downloads a kernel.
const BOOT_TIMEOUT: Duration = Duration::from_secs(600);

pub struct Bed {
    commands: Box<dyn Write>,
    answers: Box<dyn BufRead>,
    /// The sum of the answers.
    spent: [f64; 3],
    // Dropped in this order.
    _worker: Worker,
    lab: Lab,
    _dir: TempDir,
}

struct Worker(Child);

impl Bed {
    pub fn new(spiral: &Path, setup: &Setup, flush_delay: Option<Duration>) -> Result<Self> {
        let dir = crate::scratch_dir("spiral-journal-")?;
        let lab = Lab::start(&Options {
            disk_size: Size(256 << 20),
            flush_delay,
            commit_log: setup.commit_log,
            ext4_features: Some(setup.features.into()),
            volume_config: format!("options = {:?}", setup.options),
            ..Options::new(spiral, dir.path())
        })?;
        let flag = if setup.is_adaptive { "--adaptive" } else { "--" };
        let (worker, commands, answers): (_, Box<dyn Write>, Box<dyn BufRead>) = if setup.in_guest {
            let (worker, stream) = boot(&lab, spiral, dir.path(), setup.options, flag)?;
            (worker, Box::new(stream.try_clone()?), Box::new(BufReader::new(stream)))
        } else {
            let mut command = lab.server.command(spiral);
            command.args(["bench", "transactions", flag]).arg(&lab.volumes[0]);
            let mut worker = Worker(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?);
            let (input, output) =
                worker.0.stdin.take().zip(worker.0.stdout.take()).context("no pipes")?;
            (worker, Box::new(input), Box::new(BufReader::new(output)))
        };
        Ok(Self { commands, answers, spent: [0.0; 3], _worker: worker, lab, _dir: dir })
    }

    pub fn ask(&mut self, command: &str) -> Result<()> {
        crate::signals::check()?;
        let mut answer = String::new();
        self.commands.write_all(format!("{command}\n").as_bytes())?;
        self.answers.read_line(&mut answer)?;
        let figures =
            answer.split_whitespace().map(str::parse).collect::<Result<Vec<f64>, _>>().ok();
        let figures = figures
            .filter(|figures| figures.len() == self.spent.len())
            .with_context(|| format!("the worker failed: {answer}"))?;
        self.spent.iter_mut().zip(figures).for_each(|(sum, figure)| *sum += figure);
        Ok(())
    }

    /// Of all commands so far.
    pub fn cost(&self) -> Result<Cost> {
        let [seconds, flushes, bytes] = self.spent;
        Ok([seconds * 1e3, self.replies()?, flushes, bytes])
    }

    /// How many packets with replies the node has sent. Requests that it answers together make one round trip.
    fn replies(&self) -> Result<f64> {
        let sockets = self.lab.nodes[0].run("ss -Htni")?;
        Ok(sockets
            .split_whitespace()
            .filter_map(|field| field.strip_prefix("data_segs_out:")?.parse::<f64>().ok())
            .sum())
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        // It ends by itself when its input does.
        if !wait_until(Duration::from_secs(20), || !matches!(self.0.try_wait(), Ok(None))) {
            let _: Result<(), _> = kill_process(Pid::from_child(&self.0), Signal::TERM);
            drop(self.0.wait());
        }
    }
}

/// Hands the volume to a guest, whose worker listens on port 23.
fn boot(
    lab: &Lab,
    spiral: &Path,
    dir: &Path,
    options: &str,
    flag: &str,
) -> Result<(Worker, TcpStream)> {
    let name = spiral.file_name().unwrap_or_default().to_string_lossy();
    let job = format!(
        "SPIRAL_LOG=warn '/files/{name}' attach --credentials /files/server --run-dir /tmp/run -o '{options}' 10.77.0.11/disk0 /mnt >&2 &
         until grep -q ' /mnt ' /proc/mounts; do kill -0 $! || exit; sleep 0.2; done
         nc -l -p 23 -e '/files/{name}' bench transactions {flag} /mnt
         kill $!; wait"
    );
    let scripts = [
        ("job", &*job),
        ("kernel-guest", include_str!("../../kernel-guest")),
        ("unpack-packages", include_str!("../../unpack-packages")),
    ];
    for (name, text) in scripts {
        let mut file =
            File::options().write(true).create_new(true).mode(0o755).open(dir.join(name))?;
        // The guest's cache is made anew if it is older than its script.
        file.write_all(text.as_bytes()).and_then(|()| file.set_modified(UNIX_EPOCH))?;
    }
    lab.stop(Role::Attach(0));
    lab.switch.run("ip tuntap add dev guest mode tap")?;
    lab.switch.run("ip link set guest master br0 up")?;
    let mut command = Command::new(dir.join("kernel-guest"));
    let log = File::create(dir.join("guest.log"))?;
    command.args([&lab.switch.netns, "guest", &format!("{GUEST}/24")]).args([
        &dir.join("job"),
        spiral,
        &lab.server_credentials(),
    ]);
    let mut worker =
        Worker(command.env("GUEST_TIMEOUT", "3600").stdout(log.try_clone()?).stderr(log).spawn()?);
    let mut stream = None;
    let address = format!("{GUEST}:23").parse()?;
    let _is_settled = wait_until(BOOT_TIMEOUT, || {
        stream = lab
            .client
            .enter(|| TcpStream::connect_timeout(&address, Duration::from_millis(300)).ok())
            .ok()
            .flatten();
        stream.is_some() || !matches!(worker.0.try_wait(), Ok(None))
    });
    let said = fs::read_to_string(dir.join("guest.log"))?;
    let failed = format!(
        "the guest did not start; it needs Debian, busybox-static and cpio, and --no-guest does without it:\n{said}"
    );
    Ok((worker, stream.context(failed)?))
}
