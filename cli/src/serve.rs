//! `spiral serve`.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::Result;
use spiral_config::{
    Clients, Config, EtagKind, Export, HeaderRule, HostArgs, NamePattern, Network, NfsRule, Origin,
    Period, Squash, TypeRule,
};
use spiral_run_dir::service::Service;

#[derive(Clone, clap::Args)]
pub struct Args {
    /// A directory to serve at /, or at /PATH. These replace the configuration's exports and objects
    #[arg(value_name = "[/PATH=]DIR", value_parser = export)]
    exports: Vec<Export>,
    /// Where to listen for HTTP; may be repeated [default: [::]:8080]
    #[arg(long, value_name = "ADDRESS:PORT")]
    listen: Vec<SocketAddr>,
    /// List directories that have no index file
    #[arg(long)]
    listing: bool,
    /// Append a line for each request to this file; - is standard output
    #[arg(long, value_name = "FILE")]
    access_log: Option<PathBuf>,
    /// Never ask the redirector
    #[arg(long)]
    no_third_party: bool,
    /// Further HTTP connections are refused [default: 16384]
    #[arg(long, value_name = "COUNT")]
    max_connections: Option<NonZeroUsize>,
    /// How long to wait for an HTTP request [default: 30s]
    #[arg(long, value_name = "TIME")]
    idle_timeout: Option<Period>,
    /// How long to wait for a client that reads nothing [default: 60s]
    #[arg(long, value_name = "TIME")]
    send_timeout: Option<Period>,
    /// Serve just one protocol, so that HTTP can have a process without NFS's privileges
    #[arg(long, value_name = "PROTOCOL")]
    only: Option<Service>,
    #[command(flatten)]
    host: HostArgs,
    #[command(flatten)]
    origin: OriginArgs,
    #[command(flatten)]
    https: HttpsArgs,
    #[command(flatten)]
    nfs: NfsArgs,
}

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "For all exports over HTTP")]
struct OriginArgs {
    /// Let pages of this origin read, or of any with *; may be repeated
    #[arg(long, value_name = "ORIGIN")]
    cors: Vec<Origin>,
    /// Add a response header, as in '*.m3u8=Cache-Control: no-cache'; may be repeated
    #[arg(long = "header", value_name = "[PATTERN=]NAME: VALUE")]
    headers: Vec<HeaderRule>,
    /// Give files another type, as in '*.ts=text/plain'; may be repeated
    #[arg(long = "type", value_name = "PATTERN=TYPE")]
    types: Vec<TypeRule>,
    /// Neither list nor serve such names; may be repeated
    #[arg(long, value_name = "PATTERN")]
    hide: Vec<NamePattern>,
    /// Let symbolic links lead into this directory too; may be repeated
    #[arg(long, value_name = "DIR")]
    links_into: Vec<PathBuf>,
    /// What entity tags are made of [default: stable]
    #[arg(long, value_name = "KIND")]
    etag: Option<EtagKind>,
    /// Serve only this address or network; may be repeated
    #[arg(long, value_name = "CLIENTS")]
    allow: Vec<Network>,
    /// Ask for one of the bearer tokens in this file
    #[arg(long, value_name = "FILE")]
    tokens: Option<PathBuf>,
    /// Ask for a URL that `spiral sign` has signed with a key in this file
    #[arg(long, value_name = "FILE")]
    signing_keys: Option<PathBuf>,
}

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "HTTPS")]
struct HttpsArgs {
    /// Serve HTTPS too, with this PEM certificate chain. SIGHUP reads it again
    #[arg(long, value_name = "FILE")]
    certificate: Option<PathBuf>,
    /// Its private key [default: in the same file]
    #[arg(long, value_name = "FILE", requires = "certificate")]
    key: Option<PathBuf>,
    /// Where to listen for HTTPS; may be repeated [default: [::]:8443]
    #[arg(long, value_name = "ADDRESS:PORT")]
    https_listen: Vec<SocketAddr>,
    /// Do not listen for plain HTTP
    #[arg(long, conflicts_with = "listen")]
    https_only: bool,
    /// Send the clients of plain HTTP to HTTPS, but for ACME's challenges
    #[arg(long, conflicts_with = "https_only")]
    https_redirect: bool,
}

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "NFS")]
struct NfsArgs {
    /// Serve the directories on the command line over NFS, to this address, network, host or pattern such as '*.example.net'; may be repeated
    #[arg(long = "nfs", value_name = "CLIENTS", requires = "exports")]
    clients: Vec<Clients>,
    /// Let those clients write
    #[arg(long, requires = "clients")]
    writable: bool,
    /// Which of their users act as nobody [default: root]
    #[arg(long, value_name = "WHO", requires = "clients")]
    squash: Option<Squash>,
    /// Take their requests from unprivileged ports too
    #[arg(long, requires = "clients")]
    any_port: bool,
    /// Look their users' groups up on this host, for users with more than 16
    #[arg(long, requires = "clients")]
    server_groups: bool,
    /// Serve those directories over HTTP as well, to anyone
    #[arg(long, requires = "clients")]
    http: bool,
    /// Where to listen for NFS and MOUNT; may be repeated [default: [::]:2049]
    #[arg(long, value_name = "ADDRESS:PORT")]
    nfs_listen: Vec<SocketAddr>,
    /// Also serve NFSv3 over UDP
    #[arg(long)]
    udp: bool,
    /// Where NFS keeps what must outlast a restart [default: /var/lib/spiral]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
}

impl Args {
    pub fn run(self) -> Result<()> {
        spiral_serve::run(self.only, move || self.clone().into_config())
    }

    fn into_config(self) -> Result<Config> {
        let mut config = self.host.load()?;
        if !self.exports.is_empty() {
            config.exports = self.exports;
            config.objects = Default::default();
            config.s3 = Default::default();
        }
        config.exports.iter_mut().for_each(|export| export.listing |= self.listing);
        config.exports.iter_mut().for_each(|export| self.origin.apply(export));
        let http = &mut config.http;
        if !self.listen.is_empty() {
            http.listen = self.listen;
        }
        http.access_log = self.access_log.or(http.access_log.take());
        http.third_party &= !self.no_third_party;
        http.max_connections = self.max_connections.unwrap_or(http.max_connections);
        http.idle_timeout = self.idle_timeout.unwrap_or(http.idle_timeout);
        http.send_timeout = self.send_timeout.unwrap_or(http.send_timeout);
        config.nfs.third_party &= !self.no_third_party;
        config.nfs.send_timeout = self.send_timeout.unwrap_or(config.nfs.send_timeout);
        self.https.apply(&mut config);
        self.nfs.apply(&mut config);
        Ok(config)
    }
}

impl OriginArgs {
    fn apply(&self, export: &mut Export) {
        export.cors.extend_from_slice(&self.cors);
        export.headers.extend_from_slice(&self.headers);
        export.types.extend_from_slice(&self.types);
        export.hide.extend_from_slice(&self.hide);
        export.links_into.extend_from_slice(&self.links_into);
        export.etag = self.etag.unwrap_or(export.etag);
        let access = &mut export.access;
        if !self.allow.is_empty() {
            access.clients = Some(self.allow.clone());
        }
        access.tokens = self.tokens.clone().or(access.tokens.take());
        access.signing_keys = self.signing_keys.clone().or(access.signing_keys.take());
    }
}

impl HttpsArgs {
    fn apply(self, config: &mut Config) {
        let https = &mut config.https;
        if self.certificate.is_some() {
            https.certificate = self.certificate;
            https.key = self.key;
        }
        if !self.https_listen.is_empty() {
            https.listen = Some(self.https_listen);
        }
        https.redirect |= self.https_redirect;
        if self.https_only {
            config.http.listen.clear();
        }
    }
}

impl NfsArgs {
    fn apply(self, config: &mut Config) {
        if !self.clients.is_empty() {
            let rule = NfsRule {
                writable: self.writable,
                squash: self.squash.unwrap_or_default(),
                privileged_port: !self.any_port,
                server_groups: self.server_groups,
                ..NfsRule::new(self.clients)
            };
            for export in &mut config.exports {
                export.nfs = vec![rule.clone()];
                export.http = Some(self.http);
            }
        }
        let nfs = &mut config.nfs;
        if !self.nfs_listen.is_empty() {
            nfs.listen = self.nfs_listen;
        }
        nfs.udp |= self.udp;
        nfs.state_dir = self.state_dir.unwrap_or(std::mem::take(&mut nfs.state_dir));
    }
}

fn export(text: &str) -> Result<Export, String> {
    // A directory's own name may hold an equals sign.
    let (path, dir) = text
        .split_once('=')
        .filter(|_| !std::path::Path::new(text).is_dir())
        .unwrap_or(("/", text));
    Ok(Export { http: Some(true), ..Export::new(path.parse()?, dir.into()) })
}
