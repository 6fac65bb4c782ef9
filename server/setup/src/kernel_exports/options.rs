//! What the options of exports(5) become.

use spiral_config::{NfsRule, Squash};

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
/// The options that each flavor has for itself.
const FLAGS: &[&str] = &[
    "rw",
    "ro",
    "secure",
    "insecure",
    "root_squash",
    "no_root_squash",
    "all_squash",
    "no_all_squash",
];
const FLAVORS: &[&str] = &["sys", "unix", "none", "null", "krb5", "krb5i", "krb5p"];
const TRANSPORTS: &[&str] = &["none", "tls", "mtls"];

/// The options of one client, as far as they have been read.
#[derive(Clone)]
pub struct Options {
    /// Without its clients.
    rule: NfsRule,
    squashes_root: bool,
    squashes_all: bool,
    auth_sys: AuthSys,
    obstacle: Option<&'static str>,
    /// The first thing among them that exportfs does not take.
    refusal: Option<String>,
}

/// Where `sys` stands in the `sec=` lists. A flavor starts with all options before its first list, and then takes
/// those that follow a list of its own.
#[derive(Clone, Copy, PartialEq)]
enum AuthSys {
    Assumed,
    Unlisted,
    InLatestList,
    InEarlierList,
    /// In a list of the default options, which a client's own flags do not reach.
    InDefaults,
}

impl Options {
    pub fn new() -> Self {
        Self {
            rule: NfsRule::new(Vec::new()),
            squashes_root: true,
            squashes_all: false,
            auth_sys: AuthSys::Assumed,
            obstacle: None,
            refusal: None,
        }
    }

    /// Takes a list with commas in it, and returns a remark for each option that is not carried over.
    pub fn add(&mut self, list: &str) -> Vec<String> {
        if matches!(self.auth_sys, AuthSys::InLatestList | AuthSys::InEarlierList) {
            self.auth_sys = AuthSys::InDefaults;
        }
        let mut losses = Vec::new();
        for option in list.split_terminator(',').map(str::trim_ascii_start) {
            if let Err(why) = self.take(option) {
                // The value is left out, so that `fsid=1` and `fsid=2` are one cause.
                let name = option.split('=').next().unwrap_or_default();
                losses.push(format!("{name:?} is not carried over: {why}"));
            }
        }
        losses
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

    /// Why the kernel's server gives the files to no client that could use Spiral.
    pub fn obstacle(&self) -> Option<&'static str> {
        let lacks_auth_sys = self.auth_sys == AuthSys::Unlisted;
        self.obstacle.or(lacks_auth_sys.then_some("its \"sec=\" does not list \"sys\""))
    }

    pub fn refusal(&self) -> Option<&str> {
        self.refusal.as_deref()
    }

    pub fn refuse(&mut self, what: String) {
        self.refusal.get_or_insert(what);
    }

    fn take(&mut self, option: &str) -> Result<(), &'static str> {
        if FLAGS.contains(&option) {
            return self.take_flag(option);
        }
        if IMPLIED.contains(&option) {
            return Ok(());
        }
        match option.split_once('=') {
            Some(("anonuid", value)) => self.rule.anonymous_uid = self.take_id(option, value),
            Some(("anongid", value)) => self.rule.anonymous_gid = self.take_id(option, value),
            Some(("sec", flavors)) if are_among(flavors, FLAVORS) => self.take_flavors(flavors)?,
            Some(("xprtsec", transports)) if are_among(transports, TRANSPORTS) => {
                self.take_transports(transports)?
            }
            Some(("refer", _)) => self.obstacle = Some("it sends its clients to another server"),
            _ => match difference(option) {
                Some(difference) => return Err(difference),
                None => self.refuse(format!("{option:?}")),
            },
        }
        Ok(())
    }

    fn take_flag(&mut self, flag: &str) -> Result<(), &'static str> {
        let (field, value) = match flag {
            "rw" | "ro" => (&mut self.rule.writable, flag == "rw"),
            "secure" | "insecure" => (&mut self.rule.privileged_port, flag == "secure"),
            "root_squash" | "no_root_squash" => (&mut self.squashes_root, flag == "root_squash"),
            _ => (&mut self.squashes_all, flag == "all_squash"),
        };
        let grants_more = matches!(flag, "rw" | "insecure" | "no_root_squash" | "no_all_squash");
        match self.auth_sys {
            AuthSys::InEarlierList => {}
            AuthSys::InDefaults if grants_more && *field != value => {
                return Err("exportfs ignores it after a \"sec=\" among the default options");
            }
            _ => *field = value,
        }
        Ok(())
    }

    /// Old files write `-2` for nobody.
    fn take_id(&mut self, option: &str, value: &str) -> u32 {
        let id = value.parse().ok().or(value.parse().ok().map(i32::cast_unsigned));
        match id {
            None => self.refuse(format!("{option:?}")),
            Some(u32::MAX) => self.obstacle = Some("-1 is no user's or group's id"),
            Some(_) => {}
        }
        id.unwrap_or(u32::MAX)
    }

    fn take_flavors(&mut self, flavors: &str) -> Result<(), &'static str> {
        self.auth_sys = match self.auth_sys {
            _ if flavors.split(':').any(|flavor| matches!(flavor, "sys" | "unix")) => {
                AuthSys::InLatestList
            }
            AuthSys::Assumed | AuthSys::Unlisted => AuthSys::Unlisted,
            _ => AuthSys::InEarlierList,
        };
        if flavors.contains("krb5") { Err("there is no Kerberos") } else { Ok(()) }
    }

    fn take_transports(&mut self, transports: &str) -> Result<(), &'static str> {
        if !transports.split(':').any(|transport| transport == "none") {
            self.obstacle = Some("it demands TLS");
        }
        (transports == "none").then_some(()).ok_or("there is no NFS over TLS")
    }
}

fn are_among(list: &str, known: &[&str]) -> bool {
    list.split(':').all(|name| known.contains(&name))
}

/// A number, or a UUID with any punctuation.
fn is_fsid(text: &str) -> bool {
    const UUID_DIGITS: usize = 32;
    let is_hex = |digits| u64::from_str_radix(digits, 16).is_ok();
    text.parse::<i64>().is_ok()
        || text.strip_prefix("0x").is_some_and(is_hex)
        || text.bytes().filter(u8::is_ascii_hexdigit).count() == UUID_DIGITS
}

/// What Spiral does instead. `None` if exportfs knows no such option.
fn difference(option: &str) -> Option<&'static str> {
    let (name, value) = option.split_at(option.find('=').map_or(option.len(), |at| at + 1));
    Some(match name {
        "async" => "a change is on the disk before it is answered",
        "subtree_check" => "a file's handle stays good when the file leaves the export",
        "crossmnt" | "nohide" => "give each file system an export, and clients cross into it",
        "fsid=" if matches!(value, "0" | "root") => {
            "NFSv4 clients mount the whole path, unless you shorten each `path` below"
        }
        "fsid=" if is_fsid(value) => "an export's handles depend on its `path` and `dir`",
        "mp" | "mp=" | "mountpoint" | "mountpoint=" => {
            "only an export on a volume waits for its file system"
        }
        "replicas=" => "there are no referrals",
        "pnfs" => "there is no pNFS",
        "nordirplus" => "READDIRPLUS is always answered",
        "security_label" => "there are no security labels",
        "insecure_locks" | "no_auth_nlm" => "a lock needs the right to open the file",
        "no_acl" => "ACLs always apply",
        "reexport=" => "an NFS mount cannot be exported",
        "sign_fh" => "handles are always signed, with a key of Spiral's own",
        _ => return None,
    })
}
