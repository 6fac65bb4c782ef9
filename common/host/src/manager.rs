//! Whoever runs this host's daemons: systemd, `spiral up`, or the user by hand.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixDatagram;
use std::path::{Component, Path, PathBuf};
use std::process::Command;

use spiral_config::{Config, HostArgs};

pub const AGENT_UNIT: &str = "spiral-agent.service";
pub const REDIRECTOR_UNIT: &str = "spiral-redirector.service";
pub const HTTP_UNIT: &str = "spiral-http.service";
/// systemd's limit.
const MAX_UNIT_NAME_BYTES: usize = 255;

pub enum Manager {
    /// It is connected to the socket of a running `spiral up`.
    Up(UnixDatagram),
    Systemd,
    User,
}

/// What to do with a unit.
#[derive(Clone, Copy)]
pub enum Order {
    Start,
    Reload,
    Restart,
}

impl Manager {
    /// systemd counts only if it has this unit, and the unit would read this configuration.
    pub fn find(host: &HostArgs, config: &Config, unit: &str) -> Self {
        let up = UnixDatagram::unbound()
            .and_then(|socket| socket.connect(up_socket(host, config)).map(|()| socket));
        match up {
            Ok(socket) => Self::Up(socket),
            _ if host.is_default()
                && Path::new("/run/systemd/system").is_dir()
                && systemctl(&["cat", unit]).is_ok() =>
            {
                Self::Systemd
            }
            _ => Self::User,
        }
    }

    /// Brings the daemons into line with the configuration, and has systemd start these units at each boot. `spiral up`
    /// finds out by itself which are needed, and is not waited for.
    pub fn apply(&self, units: &[(&str, Order)]) -> io::Result<()> {
        match self {
            Self::Up(socket) => socket.send(&[]).map(drop),
            Self::User => Ok(()),
            Self::Systemd => units.iter().try_for_each(|(unit, order)| {
                let verb = match order {
                    Order::Start => "start",
                    Order::Reload => "reload-or-restart",
                    Order::Restart => "restart",
                };
                systemctl(&["enable", unit])?;
                systemctl(&[verb, unit]).map(drop).map_err(|_| {
                    io::Error::other(format!(
                        "{unit} has failed; `journalctl -u '{unit}'` says why"
                    ))
                })
            }),
        }
    }
}

/// The unit of the volume at an absolute path, which is spelled as by `systemd-escape --path`.
pub fn attach_unit(mount: &Path) -> Result<String, String> {
    let refusal = |why: &str| format!("systemd cannot name a unit after {mount:?}: {why}");
    let mut instance = String::new();
    for component in mount.components() {
        let name = match component {
            Component::Normal(name) => name,
            Component::ParentDir => return Err(refusal("write the path without `..`")),
            _ => continue,
        };
        if !instance.is_empty() {
            instance.push('-');
        }
        for &byte in name.as_bytes() {
            let is_inner_dot = byte == b'.' && !instance.is_empty();
            if byte.is_ascii_alphanumeric() || b":_".contains(&byte) || is_inner_dot {
                instance.push(byte.into());
            } else {
                instance += &format!("\\x{byte:02x}");
            }
        }
    }
    let unit = format!("spiral-attach@{instance}.service");
    if unit.len() > MAX_UNIT_NAME_BYTES {
        return Err(refusal(&format!(
            "the name would have {} characters, and may have {MAX_UNIT_NAME_BYTES}. Choose a shorter path; \
             each byte but an ASCII letter or digit can count as four",
            unit.len()
        )));
    }
    Ok(unit)
}

/// Any datagram to it has the `spiral up` of this configuration read that again.
pub fn up_socket(host: &HostArgs, config: &Config) -> PathBuf {
    let mut hasher = DefaultHasher::new();
    host.path().canonicalize().ok().hash(&mut hasher);
    config.run_dir.join(format!("up-{:016x}", hasher.finish()))
}

/// Lets a unit write to just these paths, beside those in its own file, from its next start on. Returns whether that is a change.
pub fn allow_writes<'a>(
    unit: &str,
    paths: impl IntoIterator<Item = &'a PathBuf>,
) -> io::Result<bool> {
    let mut lines = String::new();
    for path in paths {
        let text = path
            .to_str()
            .filter(|text| !text.contains(|c: char| c.is_control() || "\"\\".contains(c)));
        let text = text
            .ok_or_else(|| io::Error::other(format!("systemd cannot be told the path {path:?}")))?;
        lines += &format!("ReadWritePaths=\"-{}\"\n", text.replace('%', "%%"));
    }
    let text = format!("# `spiral bucket` writes this file.\n[Service]\n{lines}");
    set_drop_in(unit, "writes.conf", Some(&*text).filter(|_| !lines.is_empty()))
}

/// Writes one of a unit's drop-in files, or removes it. Returns whether that is a change.
pub fn set_drop_in(unit: &str, name: &str, text: Option<&str>) -> io::Result<bool> {
    let dir = PathBuf::from(format!("/etc/systemd/system/{unit}.d"));
    let file = dir.join(name);
    if std::fs::read_to_string(&file).ok().as_deref() == text {
        return Ok(false);
    }
    match text {
        Some(text) => std::fs::create_dir_all(dir).and_then(|()| std::fs::write(file, text))?,
        None => std::fs::remove_file(file)?,
    }
    systemctl(&["daemon-reload"]).map(|_| true)
}

/// A unit's setting, with its drop-ins applied.
pub(crate) fn property(unit: &str, name: &str) -> Option<String> {
    systemctl(&["show", "--value", "--property", name, unit]).ok()
}

/// Returns what it has printed.
fn systemctl(arguments: &[&str]) -> io::Result<String> {
    let output = Command::new("systemctl").args(arguments).output()?;
    match output.status.success() {
        true => Ok(String::from_utf8_lossy(&output.stdout).trim().into()),
        false => Err(io::Error::other(format!(
            "systemctl failed: {}",
            String::from_utf8_lossy(&output.stderr).trim()
        ))),
    }
}
