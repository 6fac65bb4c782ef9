//! What the options of exports(5) become.

use crate::{NfsRule, Squash};

/// Spiral behaves as these ask without being told, or they change only the kernel's speed.
const IMPLIED: &[&str] = &[
    "sync",
    "no_subtree_check",
    "wdelay",
    "no_wdelay",
    "hide",
    "nocrossmnt",
    "no_pnfs",
    "secure_locks",
    "auth_nlm",
    "acl",
];

/// The options of one client, as far as they have been read.
#[derive(Clone)]
pub struct Options {
    /// Without its clients.
    rule: NfsRule,
    squashes_root: bool,
    squashes_all: bool,
    auth_sys: AuthSys,
    /// Why no rule can stand for these options.
    obstacle: Option<String>,
}

/// Where `sys` stands in the `sec=` lists. A flavor starts with all options before its first list, and then takes
/// those that follow a list of its own.
#[derive(Clone, Copy, PartialEq)]
enum AuthSys {
    Assumed,
    Unlisted,
    InLatestList,
    InEarlierList,
}

impl Options {
    pub fn new() -> Self {
        Self {
            rule: NfsRule::new(Vec::new()),
            squashes_root: true,
            squashes_all: false,
            auth_sys: AuthSys::Assumed,
            obstacle: None,
        }
    }

    /// Takes a list with commas in it, and returns a remark for each option that is not carried over.
    pub fn add(&mut self, list: &str) -> Vec<String> {
        let options = list.split(',').map(str::trim).filter(|option| !option.is_empty());
        options
            .filter_map(|option| {
                Some(format!("{option:?} is not carried over: {}", self.take(option).err()?))
            })
            .collect()
    }

    /// What they grant, to no clients yet.
    pub fn rule(&self) -> NfsRule {
        let squash = match (self.squashes_all, self.squashes_root) {
            (true, _) => Squash::All,
            (false, true) => Squash::Root,
            (false, false) => Squash::None,
        };
        NfsRule { squash, ..self.rule.clone() }
    }

    pub fn obstacle(&self) -> Option<&str> {
        let lacks_auth_sys = self.auth_sys == AuthSys::Unlisted;
        self.obstacle.as_deref().or(lacks_auth_sys.then_some("its \"sec=\" does not list \"sys\""))
    }

    fn take(&mut self, option: &str) -> Result<(), &'static str> {
        let (name, value) = option.split_once('=').unwrap_or((option, ""));
        let mut flag = |field: fn(&mut Self) -> &mut bool, value| {
            if self.auth_sys != AuthSys::InEarlierList {
                *field(self) = value;
            }
        };
        match option {
            "rw" | "ro" => flag(|all| &mut all.rule.writable, option == "rw"),
            "secure" | "insecure" => flag(|all| &mut all.rule.privileged_port, option == "secure"),
            "root_squash" | "no_root_squash" => {
                flag(|all| &mut all.squashes_root, option == "root_squash")
            }
            "all_squash" | "no_all_squash" => {
                flag(|all| &mut all.squashes_all, option == "all_squash")
            }
            _ if IMPLIED.contains(&option) => {}
            _ => match (name, id(value)) {
                ("anonuid", Some(id)) => self.rule.anonymous_uid = id,
                ("anongid", Some(id)) => self.rule.anonymous_gid = id,
                ("sec", _) => self.take_flavors(value)?,
                ("xprtsec", _) => self.take_transports(value)?,
                _ => match difference(name, value) {
                    Some(difference) => return Err(difference),
                    None => self.obstacle = Some(format!("exportfs does not take {option:?}")),
                },
            },
        }
        Ok(())
    }

    fn take_flavors(&mut self, flavors: &str) -> Result<(), &'static str> {
        let is_sys = |flavor| matches!(flavor, "sys" | "unix");
        self.auth_sys = match self.auth_sys {
            _ if flavors.split(':').any(is_sys) => AuthSys::InLatestList,
            AuthSys::Assumed | AuthSys::Unlisted => AuthSys::Unlisted,
            AuthSys::InLatestList | AuthSys::InEarlierList => AuthSys::InEarlierList,
        };
        let is_offered = |flavor| is_sys(flavor) || matches!(flavor, "none" | "null");
        flavors.split(':').all(is_offered).then_some(()).ok_or("there is no Kerberos")
    }

    fn take_transports(&mut self, transports: &str) -> Result<(), &'static str> {
        if !transports.split(':').any(|transport| transport == "none") {
            self.obstacle = Some("it demands TLS".into());
        }
        (transports == "none").then_some(()).ok_or("there is no NFS over TLS")
    }
}

/// Old files write `-2` for nobody.
fn id(text: &str) -> Option<u32> {
    let id = text.parse().ok().or(text.parse().ok().map(i32::cast_unsigned));
    id.filter(|id| *id != u32::MAX)
}

/// What Spiral does instead. `None` if exportfs knows no such option.
fn difference(name: &str, value: &str) -> Option<&'static str> {
    Some(match name {
        "async" => "a change is on the disk before it is answered",
        "subtree_check" => "a file's handle stays good when the file leaves the export",
        "crossmnt" | "nohide" => "give each file system an export, and clients cross into it",
        "fsid" if matches!(value, "0" | "root") => {
            "NFSv4 clients mount the whole path, unless you shorten each `path` below"
        }
        "fsid" => "an export's handles depend on its `path` and `dir`",
        "mp" | "mountpoint" => "only an export on a volume waits for its file system",
        "refer" | "replicas" => "there are no referrals",
        "pnfs" => "there is no pNFS",
        "nordirplus" => "READDIRPLUS is always answered",
        "security_label" => "there are no security labels",
        "insecure_locks" | "no_auth_nlm" => "a lock needs the right to open the file",
        "no_acl" => "ACLs always apply",
        "reexport" => "an NFS mount cannot be exported",
        _ => return None,
    })
}
