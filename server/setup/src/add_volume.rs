//! `spiral volume add`: from a node's disk to a URL.
//!
//! The configuration is changed only once the disks are known to hold a file system.

use std::fs::{self, File, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use spiral_config::edit::{Editor, Value};
use spiral_config::{Clients, Config, HostArgs, Network, RemoteExport, Size, UrlPath};
use spiral_daemon::println;
use spiral_host::manager::{HTTP_UNIT, Manager, Order, REDIRECTOR_UNIT, attach_unit};
use spiral_ops::Overview;
use spiral_ops::doctor::{self, Level};
use spiral_run_dir::service::{ServedExport, Service};
use spiral_volume::Format;

use crate::Invitation;
use crate::nodes::{disks_in_use, open_roster};

const POLL_INTERVAL: Duration = Duration::from_millis(200);
const START_TIMEOUT: Duration = Duration::from_secs(60);
const SAMPLE_NAME: &str = "sample";
const SAMPLE_BYTES: u64 = 64 << 20;

pub struct NewVolume {
    /// The default is the first free one of `/srv/vol0`, `/srv/vol1` and so on.
    pub mount: Option<PathBuf>,
    pub members: Members,
    pub format: Option<Format>,
    pub copies: u8,
    pub stripe: Option<Size>,
    /// The default is the mount point's last name.
    pub path: Option<UrlPath>,
    pub http: bool,
    /// With none, anyone may read over HTTP.
    pub http_clients: Vec<Network>,
    pub nfs_clients: Vec<Clients>,
    pub writable: bool,
    pub sample: bool,
}

pub enum Members {
    Given(Vec<RemoteExport>),
    /// The disks that are in no volume, if there are just as many as it has copies.
    Unused,
    AllUnused,
    /// The disks of a node that is yet to join.
    Invited(Invitation),
}

impl NewVolume {
    /// `program` is `spiral`.
    pub async fn add(&self, program: &Path, host: &HostArgs) -> Result<()> {
        let config = host.load()?;
        let mount = self.mount_point(&config)?;
        // A first draft finds each mistake that does not depend on the disks.
        self.edit(host, &mount, &[])?.config()?;
        if let Manager::Systemd = Manager::find(host, &config, REDIRECTOR_UNIT) {
            attach_unit(&mount).map_err(anyhow::Error::msg)?;
        }
        let members = self.find_members(host, &config).await?;
        let in_use = disks_in_use(&config);
        if let Some((member, other)) = in_use.iter().find(|(disk, _)| members.contains(disk)) {
            bail!("{member} is in the volume at {other}");
        }
        self.prepare_disks(program, host, &mount, &members)?;
        self.edit(host, &mount, &members)?.save()?;
        println!("Added {} to {}.", mount.display(), host.path().display());

        let config = host.load()?;
        if !start(host, &config, &mount)? {
            println!(
                "No daemons are running for this configuration. `spiral up` mounts and serves the volume."
            );
            ensure!(!self.sample, "so no sample has been written");
            return Ok(());
        }
        let exports = self.await_exports(&config, &mount).await?;
        if self.sample {
            write_sample(&mount)
                .with_context(|| format!("cannot write a sample in {}", mount.display()))?;
        }
        let mut failures = 0;
        doctor::examine(&config, None, &mut |finding| {
            failures += usize::from(finding.level == Level::Failure);
            println!("{finding}");
        })
        .await;
        self.show_urls(&mount, &exports);
        ensure!(
            failures == 0,
            "the volume has been added, but {failures} of the checks above failed"
        );
        Ok(())
    }

    fn mount_point(&self, config: &Config) -> Result<PathBuf> {
        let is_configured =
            |mount: &Path| config.volumes.iter().any(|volume| volume.mount == mount);
        let is_vacant = |mount: &Path| {
            spiral_volume::mounted_device(mount).is_none()
                && fs::read_dir(mount)
                    .map_or(!mount.exists(), |mut entries| entries.next().is_none())
        };
        let mount: PathBuf = match &self.mount {
            Some(mount) => std::path::absolute(mount)?.components().collect(),
            None => {
                let mut usual = (0..).map(|number| PathBuf::from(format!("/srv/vol{number}")));
                usual.find(|mount| !is_configured(mount) && is_vacant(mount)).unwrap_or_default()
            }
        };
        ensure!(
            !is_configured(&mount),
            "the configuration has a volume at {} already; `spiral volume grow` gives it more disks",
            mount.display()
        );
        ensure!(
            is_vacant(&mount),
            "{} is not an empty directory, and the volume would hide what is there",
            mount.display()
        );
        Ok(mount)
    }

    async fn find_members(&self, host: &HostArgs, config: &Config) -> Result<Vec<RemoteExport>> {
        let invitation = match &self.members {
            Members::Given(members) => return Ok(members.clone()),
            Members::Unused | Members::AllUnused => return self.unused_disks(config),
            Members::Invited(invitation) => invitation,
        };
        let token = invitation.issue(host)?;
        println!("Waiting for that node.");
        let deadline = Instant::now() + invitation.expires.0;
        let members: Vec<_> = loop {
            if let Some(node) = open_roster(config)?.guest_of(&token) {
                break node.exports().collect();
            }
            ensure!(Instant::now() < deadline, "no node has joined before the token expired");
            tokio::time::sleep(POLL_INTERVAL).await;
        };
        let node = &members.first().context("the node has joined with no disk")?.node;
        println!("{node} has joined. Waiting for its agent.");
        let dialer = spiral_channel::Dialer::new(&config.credentials)?;
        let deadline = Instant::now() + START_TIMEOUT;
        // If it never answers, the next step says why.
        while dialer.tunnel(node).await.is_err() && Instant::now() < deadline {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        Ok(members)
    }

    /// They take turns by node, so that copies of each other lie on different ones.
    fn unused_disks(&self, config: &Config) -> Result<Vec<RemoteExport>> {
        let in_use = disks_in_use(config);
        let roster = open_roster(config)?;
        let mut disks = Vec::new();
        for node in roster.nodes().iter().filter(|node| !node.revoked) {
            disks.extend(
                node.exports()
                    .filter(|disk| in_use.iter().all(|(member, _)| member != disk))
                    .enumerate(),
            );
        }
        disks.sort_by_key(|(turn, _)| *turn);
        let disks: Vec<_> = disks.into_iter().map(|(_, disk)| disk).collect();
        ensure!(
            !disks.is_empty(),
            "no node has joined with a disk that is free; add --invite to have one join now"
        );
        let names: Vec<_> = disks.iter().map(RemoteExport::to_string).collect();
        ensure!(
            disks.len() <= self.copies.into() || matches!(self.members, Members::AllUnused),
            "several disks are free: {}. Name the ones to use, or take them all with --all",
            names.join(", ")
        );
        Ok(disks)
    }

    fn prepare_disks(
        &self,
        program: &Path,
        host: &HostArgs,
        mount: &Path,
        members: &[RemoteExport],
    ) -> Result<()> {
        let names: Vec<_> = members.iter().map(RemoteExport::to_string).collect();
        let mut attach = Command::new(program);
        attach.arg("attach").args(host.flags()).env("SPIRAL_LOG", "warn");
        if let Some(Format { file_system, overwrite }) = self.format {
            println!("Making {} on {}.", file_system.name(), names.join(", "));
            attach.args([
                "--no-mount",
                "--format",
                file_system.name(),
                "--copies",
                &self.copies.to_string(),
            ]);
            attach.args(overwrite.then_some("--overwrite"));
        } else {
            attach.arg("--check");
        }
        attach.args(self.stripe.map(|stripe| format!("--stripe={}", stripe.0)));
        let status = attach.arg("--").args(names).arg(mount).status()?;
        ensure!(status.success(), "the volume has not been added");
        Ok(())
    }

    fn edit(&self, host: &HostArgs, mount: &Path, members: &[RemoteExport]) -> Result<Editor> {
        let mut editor = Editor::open(host)?;
        let dir = Value::from(editor.spell(mount)?);
        let mut volume = vec![("mount", dir.clone()), ("members", list(members))];
        volume.extend((self.copies > 1).then(|| ("copies", self.copies.into())));
        editor.append("volume", &volume);
        let name = mount.file_name().unwrap_or_default().to_string_lossy();
        let path = self.path.as_ref().map_or_else(|| format!("/{name}"), UrlPath::to_string);
        let mut export = vec![("path", path.into()), ("dir", dir), ("http", self.http.into())];
        export.extend(self.http.then(|| ("listing", true.into())));
        export.extend(
            self.http_clients.first().map(|_| ("access.clients", list(&self.http_clients))),
        );
        editor.append("export", &export);
        if !self.nfs_clients.is_empty() {
            editor.append(
                "export.nfs",
                &[("clients", list(&self.nfs_clients)), ("writable", self.writable.into())],
            );
        }
        Ok(editor)
    }

    async fn await_exports(&self, config: &Config, mount: &Path) -> Result<Vec<ServedExport>> {
        let wanted = usize::from(self.http) + usize::from(!self.nfs_clients.is_empty());
        let deadline = Instant::now() + START_TIMEOUT;
        loop {
            let Overview { mut status, redirector_error, .. } = Overview::of(config).await;
            status
                .exports
                .retain(|export| Path::new(&export.dir) == mount && export.problem.is_none());
            if status.exports.len() >= wanted
                && redirector_error.is_none()
                && !status.ports.is_empty()
            {
                return Ok(status.exports);
            }
            ensure!(
                Instant::now() < deadline,
                "the volume is in the configuration, but is not served: {}",
                [status.problems, status.warnings].concat().join("; ")
            );
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    fn show_urls(&self, mount: &Path, exports: &[ServedExport]) {
        println!(
            "\nThe volume is mounted at {}. Files that you put there are served at once.",
            mount.display()
        );
        for export in exports {
            let readers = match export.service {
                Service::Http if self.http_clients.is_empty() => "anyone who reaches this server",
                _ => "the clients that you have named",
            };
            export.urls.iter().for_each(|url| println!("  {url} is open to {readers}."));
        }
        let web = exports.iter().find(|export| export.service == Service::Http);
        if let Some(url) = web.and_then(|export| export.urls.first()).filter(|_| self.sample) {
            println!("Try this on another host:\n\n  curl -fO {url}{SAMPLE_NAME}");
        }
    }
}

/// Returns false if that is left to the user.
fn start(host: &HostArgs, config: &Config, mount: &Path) -> Result<bool> {
    let manager = Manager::find(host, config, REDIRECTOR_UNIT);
    let attach = match manager {
        Manager::User => return Ok(false),
        Manager::Up(_) => String::new(),
        Manager::Systemd => attach_unit(mount).map_err(anyhow::Error::msg)?,
    };
    let mut units = vec![(attach.as_str(), Order::Start), (REDIRECTOR_UNIT, Order::Start)];
    units.extend(config.is_for_http().then_some((HTTP_UNIT, Order::Reload)));
    units.extend(config.is_for_nfs().then_some(("spiral-nfs.service", Order::Reload)));
    units.push(("spiral-admin.service", Order::Start));
    manager.apply(&units).context("the volume is in the configuration, but is not served")?;
    Ok(true)
}

/// It takes at most a quarter of the free space. A file of that name stays as it is.
fn write_sample(mount: &Path) -> io::Result<()> {
    let space = rustix::fs::statvfs(mount)?;
    let len = SAMPLE_BYTES.min(space.f_bavail.saturating_mul(space.f_frsize) / 4);
    let mut file = match File::create_new(mount.join(SAMPLE_NAME)) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => return Ok(()),
        file => file?,
    };
    file.set_permissions(Permissions::from_mode(0o644))?;
    io::copy(&mut File::open("/dev/urandom")?.take(len), &mut file)?;
    file.sync_all()
}

fn list(items: &[impl ToString]) -> Value {
    items.iter().map(ToString::to_string).collect::<Vec<_>>().into()
}
