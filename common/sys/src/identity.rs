//! Makes one thread's file access another user's, so that the kernel checks permissions and quotas.

use std::cell::OnceCell;
use std::io;

use rustix::fs::Mode;
use rustix::process::{Gid, getegid, geteuid, getgroups, umask};
use rustix::thread::{
    CapabilitySet, CapabilitySets, capabilities, set_capabilities, set_thread_groups,
};

/// What root keeps, of the capabilities that the process has.
const FILE_CAPABILITIES: CapabilitySet = CapabilitySet::CHOWN
    .union(CapabilitySet::DAC_OVERRIDE)
    .union(CapabilitySet::DAC_READ_SEARCH)
    .union(CapabilitySet::FOWNER)
    .union(CapabilitySet::FSETID)
    .union(CapabilitySet::MKNOD);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct User {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
}

/// What a thread goes back to.
struct Own {
    user: User,
    capabilities: CapabilitySets,
    umask: Mode,
}

thread_local!(static OWN: OnceCell<Own> = const { OnceCell::new() });

impl User {
    /// Runs `work` as this user, with no umask. Needs `CAP_SETUID` and `CAP_SETGID`, and cannot be nested.
    pub fn act<T>(&self, work: impl FnOnce() -> T) -> io::Result<T> {
        OWN.with(|own| {
            let own = match own.get() {
                Some(own) => own,
                None => Own::take().map(|taken| own.get_or_init(|| taken))?,
            };
            let _restore = Restore(own);
            self.assume()?;
            let kept = if self.uid == 0 { FILE_CAPABILITIES } else { CapabilitySet::empty() };
            set_capabilities(
                None,
                CapabilitySets { effective: own.capabilities.effective & kept, ..own.capabilities },
            )?;
            umask(Mode::empty());
            Ok(work())
        })
    }

    fn assume(&self) -> io::Result<()> {
        if self.groups.iter().chain([&self.uid, &self.gid]).any(|id| *id == u32::MAX) {
            return Err(rustix::io::Errno::PERM.into());
        }
        set_thread_groups(&self.groups.iter().copied().map(Gid::from_raw).collect::<Vec<_>>())?;
        // SAFETY: the calls take no pointer. They report no failure, so each is repeated with an invalid
        // id, which only reads the id in force.
        let now = unsafe {
            libc::setfsgid(self.gid);
            libc::setfsuid(self.uid);
            [libc::setfsuid(u32::MAX), libc::setfsgid(u32::MAX)].map(i32::cast_unsigned)
        };
        if now == [self.uid, self.gid] { Ok(()) } else { Err(rustix::io::Errno::PERM.into()) }
    }
}

impl Own {
    fn take() -> io::Result<Self> {
        // SAFETY: this only gives the thread a umask and working directory of its own.
        crate::check(unsafe { libc::unshare(libc::CLONE_FS) })?;
        let groups = getgroups()?.into_iter().map(Gid::as_raw).collect();
        let user = User { uid: geteuid().as_raw(), gid: getegid().as_raw(), groups };
        // Whatever could not be undone must not begin.
        user.assume()?;
        Ok(Self { user, capabilities: capabilities(None)?, umask: umask(Mode::empty()) })
    }
}

struct Restore<'a>(&'a Own);

impl Drop for Restore<'_> {
    fn drop(&mut self) {
        let own = self.0;
        umask(own.umask);
        // Going back to uid 0 raises capabilities by itself, so they are set on both sides of it.
        let raise = || Ok(set_capabilities(None, own.capabilities)?);
        raise()
            .and_then(|()| own.user.assume())
            .and_then(|()| raise())
            .expect("a thread can always become itself again");
    }
}
