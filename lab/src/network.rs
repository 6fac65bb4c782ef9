//! Hosts as network namespaces, each with one interface on a bridge.

use std::ffi::OsStr;
use std::fs::File;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Mutex;

use anyhow::{Context, Result, ensure};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use spiral_daemon::eprintln;
use spiral_sys::lock;

#[derive(Clone, Debug)]
pub struct Host {
    pub netns: String,
    pub addr: Ipv4Addr,
    pub addr6: Ipv6Addr,
    /// The other end of `eth0`, in the switch's namespace.
    pub switch_port: String,
}

/// Bytes through a host's `eth0`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    pub received: u64,
    pub sent: u64,
}

impl Traffic {
    pub fn since(self, earlier: Self) -> Self {
        Self { received: self.received - earlier.received, sent: self.sent - earlier.sent }
    }

    pub fn total(self) -> u64 {
        self.received + self.sent
    }
}

impl Host {
    /// A command in this host's network. Unlike with `ip netns exec`, it shares the caller's mounts.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("nsenter");
        // Ctrl-C reaches only the lab, which stops things in their order.
        command.arg(format!("--net=/run/netns/{}", self.netns)).arg(program).process_group(0);
        command
    }

    /// Runs a line of words with single spaces between them, and returns its output.
    pub fn run(&self, line: &str) -> Result<String> {
        let mut words = line.split(' ');
        output(self.command(words.next().unwrap_or_default()).args(words))
            .with_context(|| format!("`{line}` in {}", self.netns))
    }

    /// Runs a shell script that sees this host's own interfaces in /sys, which [`Self::command`] does not.
    pub fn run_with_sysfs(&self, script: &str) -> Result<()> {
        output(Command::new("ip").args(["netns", "exec", &self.netns, "sh", "-ec", script]))
            .map(drop)
    }

    /// Calls `work` on a thread in this host's network. Sockets that it makes stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> Result<T> {
        let namespace = File::open(format!("/run/netns/{}", self.netns))?;
        let inside = || {
            move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network))
                .map(|()| work())
        };
        Ok(std::thread::scope(|scope| scope.spawn(inside).join())
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))?)
    }

    /// Sets a key below `/proc/sys/net`, such as `ipv4/ip_forward`.
    pub fn sysctl(&self, key: &str, value: &str) -> Result<()> {
        self.enter(|| std::fs::write(format!("/proc/sys/net/{key}"), value))?
            .with_context(|| format!("cannot set {key}"))
    }

    /// The processes in this host's network.
    pub fn pids(&self) -> Result<Vec<u32>> {
        let list = output(Command::new("ip").args(["netns", "pids", &self.netns]))?;
        Ok(list.lines().map(str::parse).collect::<Result<_, _>>()?)
    }

    pub fn traffic(&self) -> Result<Traffic> {
        let counters = self.device_counters("eth0")?;
        Ok(Traffic { received: counters[0], sent: counters[8] })
    }

    /// A counter from the `Tcp` row of `/proc/net/snmp`, such as `RetransSegs`.
    pub fn tcp_counter(&self, name: &str) -> Result<u64> {
        self.counter("Tcp:", name)
    }

    /// How many UDP datagrams it has taken, of both families.
    pub(crate) fn datagrams(&self) -> Result<u64> {
        let table = self.net_file("snmp6").unwrap_or_default();
        let of_ipv6 = table.lines().find_map(|line| line.strip_prefix("Udp6InDatagrams"));
        Ok(self.counter("Udp:", "InDatagrams")? + of_ipv6.unwrap_or("0").trim().parse::<u64>()?)
    }

    fn counter(&self, row: &str, name: &str) -> Result<u64> {
        let table = self.net_file("snmp")?;
        let rows: Vec<_> = table.lines().filter(|line| line.starts_with(row)).collect();
        let (_, count) = rows[0]
            .split(' ')
            .zip(rows[1].split(' '))
            .find(|(key, _)| *key == name)
            .context("no such counter")?;
        Ok(count.parse()?)
    }

    pub fn listens_on(&self, port: u16) -> bool {
        let listening = |line: &str| {
            let columns: Vec<_> = line.split_whitespace().collect();
            matches!(columns[..], [_, local, _, "0A", ..] if local.ends_with(&format!(":{port:04X}")))
        };
        ["tcp6", "tcp"]
            .iter()
            .any(|file| self.net_file(file).is_ok_and(|table| table.lines().any(listening)))
    }

    fn device_counters(&self, device: &str) -> Result<Vec<u64>> {
        let table = self.net_file("dev")?;
        let row = table
            .lines()
            .find_map(|line| line.trim_start().strip_prefix(device)?.strip_prefix(':'));
        let row = row.with_context(|| format!("the host has no {device}"))?;
        Ok(row.split_whitespace().map(str::parse).collect::<Result<_, _>>()?)
    }

    fn net_file(&self, name: &str) -> Result<String> {
        Ok(self.enter(|| std::fs::read_to_string(format!("/proc/thread-self/net/{name}")))??)
    }
}

/// The namespaces of one lab. Dropping it deletes them.
pub struct Network {
    prefix: String,
    made: Mutex<Vec<String>>,
}

impl Network {
    /// Returns the network and its switch.
    pub fn new(prefix: &str) -> Result<(Self, Host)> {
        let network = Self { prefix: prefix.to_owned(), made: Mutex::default() };
        let switch = network.add_namespace("switch", 254)?;
        // A switch neither speaks nor filters. Each key is missing where its feature is.
        for (key, value) in [
            ("ipv6/conf/default/disable_ipv6", "1"),
            ("bridge/bridge-nf-call-iptables", "0"),
            ("bridge/bridge-nf-call-ip6tables", "0"),
        ] {
            drop(switch.sysctl(key, value));
        }
        switch.run("ip link add br0 up type bridge mcast_snooping 0")?;
        Ok((network, switch))
    }

    /// Adds a host with the addresses 10.77.0.`number` and fd77::`number`.
    pub fn add_host(&self, switch: &Host, name: &str, number: u8) -> Result<Host> {
        let host = self.add_namespace(name, number)?;
        switch.run(&format!(
            "ip link add {name} up master br0 type veth peer name eth0 netns {}",
            host.netns
        ))?;
        host.run(&format!("ip address add {}/24 dev eth0", host.addr))?;
        if host.sysctl("ipv6/conf/eth0/accept_dad", "0").is_ok() {
            host.run(&format!("ip address add {}/64 dev eth0 nodad", host.addr6))?;
        }
        host.run("ip link set eth0 up")?;
        Ok(host)
    }

    fn add_namespace(&self, name: &str, number: u8) -> Result<Host> {
        let netns = format!("{}-{name}", self.prefix);
        output(Command::new("ip").args(["netns", "add", &netns]).process_group(0))?;
        lock(&self.made).push(netns.clone());
        let addr6 = format!("fd77::{number}").parse()?;
        let host = Host {
            netns,
            addr: Ipv4Addr::new(10, 77, 0, number),
            addr6,
            switch_port: name.to_owned(),
        };
        host.run("ip link set lo up")?;
        Ok(host)
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        for netns in lock(&self.made).iter() {
            if let Err(error) =
                output(Command::new("ip").args(["netns", "delete", netns]).process_group(0))
            {
                eprintln!("cannot delete the namespace {netns}: {error}");
            }
        }
    }
}

/// Runs a command, and returns what it printed. Its failure is an error.
pub fn output(command: &mut Command) -> Result<String> {
    let output =
        command.output().with_context(|| format!("cannot run {:?}", command.get_program()))?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
