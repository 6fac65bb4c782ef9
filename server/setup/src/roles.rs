//! Which daemons a configuration asks for.

use std::ffi::OsString;
use std::fmt;
use std::path::PathBuf;

use spiral_channel::credentials::{self, Authority};
use spiral_config::Config;

/// They start in this order, and stop in reverse.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Agent,
    Registrar,
    Guard,
    Attach(PathBuf),
    Redirector,
    Serve,
    Admin,
}

impl Role {
    pub fn all_of(config: &Config) -> Vec<Self> {
        let serves = config.is_for_http() || config.is_for_nfs();
        let redirects = !config.volumes.is_empty() || !config.redirector.ports.is_empty();
        let registers = Authority::exists_in(&config.registrar.authority)
            && credentials::are_for_server(&config.credentials);
        let singles = [
            (Self::Agent, !config.agent.disks.is_empty()),
            (Self::Registrar, registers),
            (Self::Guard, redirects),
            (Self::Redirector, redirects),
            (Self::Serve, serves),
            (Self::Admin, serves || redirects),
        ];
        let wanted = singles.into_iter().filter_map(|(role, is_wanted)| is_wanted.then_some(role));
        let mut roles: Vec<_> = wanted
            .chain(config.volumes.iter().map(|volume| Self::Attach(volume.mount.clone())))
            .collect();
        roles.sort();
        roles
    }

    /// The words after `spiral` that run it.
    pub fn words(&self) -> Vec<OsString> {
        match self {
            Self::Agent => vec!["agent".into()],
            Self::Registrar => vec!["registrar".into()],
            Self::Guard => vec!["net".into(), "guard".into()],
            Self::Attach(mount) => vec!["attach".into(), mount.into()],
            Self::Redirector => vec!["redirector".into()],
            Self::Serve => vec!["serve".into()],
            Self::Admin => vec!["admin".into()],
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.words().join(std::ffi::OsStr::new(" ")).display().fmt(out)
    }
}
