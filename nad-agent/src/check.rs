//! Finds what would keep the agent, or one of its disks, from starting. No disk is opened, since an agent may have it.

use std::os::unix::fs::FileTypeExt;

use rustix::fs::{Access, AtFlags, CWD};
use spiral_channel::credentials;
use spiral_config::{Config, Disk};
use spiral_host::manager::AGENT_UNIT;
use spiral_host::preflight;
use spiral_host::rights::Rights;
use spiral_sys::dir::writable_dir;

use crate::commit_log;
use crate::error::Error;
use crate::state_files::StateFiles;

/// One sentence for each fault. Its port is not looked at.
pub fn check(config: &Config, rights: Rights) -> Vec<String> {
    check_all(config, rights, false)
}

/// The same, but a disk that has been in use may be out of reach, since the agent waits for it.
pub fn check_without_late_disks(config: &Config, rights: Rights) -> Vec<String> {
    check_all(config, rights, true)
}

fn check_all(config: &Config, rights: Rights, may_be_late: bool) -> Vec<String> {
    let mut faults = rights.faults_of(AGENT_UNIT, || check_files(config, may_be_late));
    // systemd makes this folder for the unit's user, so that user need not be able to.
    faults.extend(writable_dir(&config.agent.state_dir).err());
    faults
}

fn check_files(config: &Config, may_be_late: bool) -> Vec<String> {
    let agent = &config.agent;
    let mut faults = Vec::from_iter(agent.disks.is_empty().then(|| Error::NoDisks.to_string()));
    if !is_plain_only(config) {
        faults.extend(
            credentials::for_node(&config.credentials).err().map(|error| error.to_string()),
        );
    }
    for (index, disk) in agent.disks.iter().enumerate() {
        let place = |disk: &Disk| disk.path.canonicalize().ok();
        let is_shared = |earlier: &Disk| {
            place(earlier) == place(disk) && !(earlier.read_only && disk.read_only)
        };
        let why = check_disk(disk).err();
        let is_known = StateFiles::new(&agent.state_dir, disk.name.as_str()).has_known_disk();
        if why.is_some() && may_be_late && is_known {
            continue;
        }
        let why = why.or(agent.disks[..index]
            .iter()
            .any(is_shared)
            .then(|| "an earlier disk is the same one".into()));
        faults.extend(why.map(|why| format!("cannot export {}: {why}", disk.path.display())));
    }
    faults
}

/// Whether the node serves NBD without TLS, and nothing else.
pub(crate) fn is_plain_only(config: &Config) -> bool {
    !config.agent.plain_nbd_from.is_empty() && !config.credentials.exists()
}

fn check_disk(disk: &Disk) -> Result<(), String> {
    let kind = disk.path.metadata().map_err(|error| error.to_string())?.file_type();
    if !kind.is_file() && !kind.is_block_device() {
        return Err("it is neither a regular file nor a block device".into());
    }
    let rights = if disk.read_only { Access::READ_OK } else { Access::READ_OK | Access::WRITE_OK };
    rustix::fs::accessat(CWD, &disk.path, rights, AtFlags::EACCESS)
        .map_err(|errno| errno.to_string())?;
    let Some(log) = &disk.commit_log else { return Ok(()) };
    if commit_log::names_device(log) && !log.exists() {
        return Err(format!("its commit log, {}, is missing", log.display()));
    }
    preflight::writable_file(log)
}
