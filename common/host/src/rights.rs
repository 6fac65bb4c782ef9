//! Lets root check a configuration with the rights of the users that the packaged daemons run as.
//!
//! Root can read any file, so its own check would pass a key that keeps the HTTP server from starting.

use std::ffi::CString;
use std::io;

use nix::unistd::{Group, User, getgrouplist};
use rustix::process::{Gid, Uid, geteuid};
use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};
use spiral_config::{Config, HostArgs};

use crate::manager::{self, Manager};

/// Whose rights a check judges by.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Rights {
    /// Those of whoever runs it.
    #[default]
    Own,
    /// Those that systemd gives each daemon.
    OfUnits,
}

/// The user that a unit runs as, with all its groups.
struct Account {
    user: User,
    groups: Vec<Gid>,
}

impl Rights {
    /// They are the units' if this is root, and systemd would start a daemon with this configuration.
    pub fn find(host: &HostArgs, config: &Config) -> Self {
        let is_for_systemd = |unit| matches!(Manager::find(host, config, unit), Manager::Systemd);
        let units = [manager::AGENT_UNIT, manager::REDIRECTOR_UNIT];
        if geteuid().is_root() && units.into_iter().any(is_for_systemd) {
            Self::OfUnits
        } else {
            Self::Own
        }
    }

    /// Returns the faults that `find` meets with this unit's rights. One that root would not meet names the user.
    pub fn faults_of(self, unit: &str, find: impl Fn() -> Vec<String> + Sync) -> Vec<String> {
        let own = find();
        let account = (self == Self::OfUnits && own.is_empty()).then(|| Account::of(unit));
        let Some(account) = account.flatten() else { return own };
        let name = &account.user.name;
        // A thread cannot become root again, so it is used for nothing else.
        let found = std::thread::scope(|scope| {
            scope.spawn(|| account.assume().map(|()| find())).join().expect("a check has panicked")
        });
        let explain = |fault| format!("{unit} runs as {name}, and would fail: {fault}");
        match found {
            Ok(faults) => faults.into_iter().map(explain).collect(),
            Err(error) => vec![format!("cannot check with the rights of {name}: {error}")],
        }
    }
}

/// The ids of the user and the group that a unit runs as. `None` if that is root.
pub fn user_of(unit: &str) -> Option<(u32, u32)> {
    Account::of(unit).map(|Account { user, .. }| (user.uid.as_raw(), user.gid.as_raw()))
}

impl Account {
    /// `None` if the unit runs as root, or is not installed.
    fn of(unit: &str) -> Option<Self> {
        let user = User::from_name(&manager::property(unit, "User")?).ok()??;
        let own = getgrouplist(&CString::new(user.name.clone()).ok()?, user.gid).ok()?;
        let further = manager::property(unit, "SupplementaryGroups")?;
        let further =
            further.split_whitespace().filter_map(|name| Some(Group::from_name(name).ok()??.gid));
        let groups = own.into_iter().chain(further).map(|gid| Gid::from_raw(gid.as_raw()));
        Some(Self { groups: groups.collect(), user })
    }

    /// It changes only the calling thread.
    fn assume(&self) -> io::Result<()> {
        let gid = Gid::from_raw(self.user.gid.as_raw());
        let uid = Uid::from_raw(self.user.uid.as_raw());
        set_thread_groups(&self.groups)?;
        set_thread_res_gid(gid, gid, gid)?;
        Ok(set_thread_res_uid(uid, uid, uid)?)
    }
}
