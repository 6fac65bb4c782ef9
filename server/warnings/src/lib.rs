//! Finds the settings that do not do what they seem to. None keeps a daemon from starting.

mod patterns;
#[cfg(test)]
mod tests;

use std::fmt;
use std::io::ErrorKind;
use std::path::Path;

use spiral_config::{Access, Clients, Config, Export, Network, NfsRule};
use spiral_run_dir::home::Home;

const ALL_SETS: &str = "name each set, or leave the key out for all";

/// A setting that is taken, and that its writer can hardly have meant.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Warning {
    pub fact: String,
    /// What to do, as a clause in lower case.
    pub remedy: String,
}

/// Those of the configuration itself. The files of secrets are the HTTP server's to judge. It may block.
pub fn find(config: &Config) -> Vec<Warning> {
    let mut warnings = Warnings { config, found: Vec::new() };
    for export in &config.exports {
        let owner = format!("the export {:?}", export.path.to_string());
        warnings.check_directories(&owner, export);
        warnings.check_patterns(&owner, export);
        warnings.check_readers(&owner, export);
        warnings.check_nfs_rules(&owner, &export.nfs);
    }
    warnings.check_objects();
    for pattern in config.journal.rules.iter().flat_map(|rule| &rule.names) {
        let text = pattern.as_str();
        warnings.add_pattern("names of a journal rule", text, patterns::slip(text));
    }
    warnings.check_networks("http.per_client.exempt", &config.http.per_client.exempt);
    warnings.check_networks("agent.plain_nbd_from", &config.agent.plain_nbd_from);
    warnings.found
}

struct Warnings<'a> {
    config: &'a Config,
    found: Vec<Warning>,
}

impl Warnings<'_> {
    fn check_directories(&mut self, owner: &str, export: &Export) {
        self.check_directory(&format!("dir of {owner}"), &export.dir);
        for dir in &export.links_into {
            self.check_directory(&format!("links_into of {owner}"), dir);
        }
    }

    fn check_directory(&mut self, key: &str, dir: &Path) {
        if self.is_missing(dir) {
            self.add(format!("{dir:?} in {key} is no directory"), "make it, or correct the path");
        }
    }

    /// False if that cannot be told, as on a volume that is away.
    fn is_missing(&self, dir: &Path) -> bool {
        if !Home::of(dir, self.config).is_answering() {
            return false;
        }
        match dir.metadata() {
            Ok(metadata) => !metadata.is_dir(),
            Err(error) => matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory),
        }
    }

    fn check_patterns(&mut self, owner: &str, export: &Export) {
        let hidden = export.hide.iter().map(|pattern| ("hide", pattern));
        let headers = export.headers.iter().flat_map(|rule| &rule.pattern);
        let headers = headers.map(|pattern| ("headers", pattern));
        let types = export.types.iter().map(|rule| ("types", &rule.pattern));
        for (key, pattern) in hidden.chain(headers).chain(types) {
            let text = pattern.as_str();
            let mut remedy = patterns::slip(text).or_else(|| self.outer_path(text, export));
            if key != "hide" {
                remedy = remedy.or_else(|| patterns::slip_for_files(text));
            }
            self.add_pattern(&format!("{key} of {owner}"), text, remedy);
        }
        for name in &export.index {
            if name.is_empty() || name.starts_with('/') || name.contains(['*', ',']) {
                let remedy = "give each file's plain name, as in [\"index.html\", \"index.htm\"]";
                self.add(format!("{name:?} in index of {owner} names no file"), remedy);
            }
        }
    }

    /// The remedy for a pattern that begins with the export's own directory or path, unless that is inside it too.
    fn outer_path(&self, pattern: &str, export: &Export) -> Option<&'static str> {
        let path = export.path.to_string();
        let is_start = |outer: &Path| {
            let outer = outer.strip_prefix("/").unwrap_or(outer);
            !outer.as_os_str().is_empty()
                && Path::new(pattern.trim_start_matches('/')).starts_with(outer)
                && self.is_missing(&export.dir.join(outer))
        };
        let is_outer = pattern.trim_end_matches('/').contains('/')
            && (is_start(&export.dir) || is_start(path.as_ref()));
        is_outer.then_some("a pattern's path begins inside the export, so drop the export's own")
    }

    fn check_readers(&mut self, owner: &str, export: &Export) {
        let access = &export.access;
        self.check_networks(&format!("access.clients of {owner}"), access.clients.iter().flatten());
        self.check_networks(&format!("access.trusted of {owner}"), &access.trusted);
        if !access.trusted.is_empty() && !access.has_secrets() && export.is_for_http() {
            self.add(
                format!("access.trusted of {owner} keeps nobody out, since it has no tokens or signing keys"),
                "use access.clients to serve only those addresses",
            );
        }
        let Some(bucket) = &export.s3 else { return self.check_without_bucket(owner, export) };
        if bucket.anonymous {
            if access.has_secrets() {
                self.add(
                    format!("{owner} is read over S3 with no token or signed URL, since it has s3.anonymous = true"),
                    "give s3.keys instead",
                );
            }
            return;
        }
        for other in &self.config.exports {
            if other.dir != export.dir || !other.is_for_http() || !is_open_to_all(&other.access) {
                continue;
            }
            let opener = match other == export {
                true => "http = true".into(),
                false => format!("the export {:?} of the same directory", other.path.to_string()),
            };
            self.add(
                format!(
                    "{owner} is a bucket with keys, but {opener} opens it to everyone over HTTP"
                ),
                "write http = false, or give access.tokens, access.signing_keys or access.clients",
            );
        }
    }

    fn check_without_bucket(&mut self, owner: &str, export: &Export) {
        let is_for_nfs_alone = !export.nfs.is_empty() && !export.is_for_http();
        let has_access = export.access != Access::default();
        for (key, is_set) in [("hide", !export.hide.is_empty()), ("access", has_access)] {
            if is_for_nfs_alone && is_set {
                self.add(
                    format!("{key} of {owner} does nothing, since only NFS serves it"),
                    "NFS goes by its rules and the files' modes, so use those",
                );
            }
        }
    }

    fn check_nfs_rules(&mut self, owner: &str, rules: &[NfsRule]) {
        let key = format!("an NFS rule of {owner}");
        for (index, rule) in rules.iter().enumerate() {
            self.check_clients(&key, &rule.clients);
            let is_shadowed = |clients: &Clients| {
                rules[..index].iter().flat_map(|rule| &rule.clients).any(|its| its.cover(clients))
            };
            if rule.clients.iter().all(is_shadowed) {
                self.add(
                    format!("NFS rule {} of {owner} never applies, since earlier rules name all its clients", index + 1),
                    "put the narrower rule first",
                );
            }
        }
    }

    fn check_objects(&mut self) {
        let objects = &self.config.objects;
        for dir in &objects.volumes {
            self.check_directory("objects.volumes", dir);
        }
        for rule in &objects.rules {
            self.check_clients("a rule for objects", &rule.nfs.clients);
            if rule.sets.as_ref().is_some_and(Vec::is_empty) {
                self.add("a rule for objects has an empty list of sets".into(), ALL_SETS);
            }
            for name in rule.sets.iter().flatten().filter(|name| name.contains('*')) {
                self.add(format!("{name:?} in sets is taken as a name, not a pattern"), ALL_SETS);
            }
        }
    }

    fn check_clients(&mut self, key: &str, all: &[Clients]) {
        for clients in all {
            match clients {
                Clients::Network(network) => self.check_networks(key, [network]),
                Clients::Wildcard(pattern) => {
                    self.add_pattern(key, pattern.as_str(), patterns::slip(pattern.as_str()))
                }
                Clients::All | Clients::Host(_) => {}
            }
        }
    }

    fn check_networks<'a>(&mut self, key: &str, all: impl IntoIterator<Item = &'a Network>) {
        for network in all {
            if let Some(remedy) = network.slip() {
                self.add(format!("{network} in {key} matches no client"), remedy);
            }
        }
    }

    fn add_pattern(&mut self, key: &str, pattern: &str, remedy: Option<&str>) {
        if let Some(remedy) = remedy {
            self.add(
                format!("the pattern {pattern:?} in {key} matches nothing that it seems to"),
                remedy,
            );
        }
    }

    fn add(&mut self, fact: String, remedy: &str) {
        self.found.push(Warning { fact, remedy: remedy.into() });
    }
}

fn is_open_to_all(access: &Access) -> bool {
    let has_all = |networks: &[Network]| networks.iter().any(Network::is_whole_family);
    access.clients.as_deref().is_none_or(has_all)
        && (!access.has_secrets() || has_all(&access.trusted))
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; {}", self.fact, self.remedy)
    }
}
