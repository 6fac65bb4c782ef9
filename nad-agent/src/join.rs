//! `nad-agent join`. All that can fail on this host is tried first, since the token works only once.

#![expect(rustdoc::broken_intra_doc_links, reason = "the comments are help texts, with brackets")]

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use spiral_channel::credentials;
use spiral_config::edit::Editor;
use spiral_config::{Config, ExportName, HostArgs};
use spiral_daemon::println;
use spiral_host::manager::{AGENT_UNIT, Manager, Order};
use spiral_join::{Joined, Token};
use spiral_sys::dir::writable_dir;

use crate::borrow_setting;
use crate::disk_file::DiskFile;
use crate::error::Error;

const STABLE_NAMES: &str = "/dev/disk/by-id";

#[derive(clap::Args)]
pub struct Args {
    /// From `spiral init` or `spiral node invite` on the file server
    token: String,
    /// A block device or an image file to export; may be repeated. Nothing is written to it yet
    #[arg(long = "disk", value_name = "[NAME=]PATH")]
    disks: Vec<String>,
    /// Where the agent is to listen [default: [::]:10809]
    #[arg(long, value_name = "ADDRESS:PORT")]
    listen: Option<SocketAddr>,
    /// Where it is to remember each disk's last writer [default: /var/lib/spiral]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// Borrow connections for long downloads, for which the agent's unit gets CAP_NET_ADMIN
    #[arg(long)]
    borrow: bool,
    #[command(flatten)]
    host: HostArgs,
}

impl Args {
    pub fn run(self) -> Result<(), Error> {
        let token: Token = self.token.parse()?;
        let editor = self.plan()?;
        let config = editor.config()?;
        check_folders(&config, &token)?;
        let was_node = credentials::are_for_node(&config.credentials);
        let names: Vec<_> = config.agent.disks.iter().map(|disk| disk.name.clone()).collect();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let joining = spiral_join::join(&token, config.agent.listen.port(), &names);
        let Joined { address, authority, key, certificate } = runtime.block_on(joining)?;
        credentials::store_for_node(&config.credentials, authority, key, certificate)?;
        editor.save()?;
        println!("This node has joined as {address}, with these disks:");
        for disk in &config.agent.disks {
            println!("  {address}/{} is {}", disk.name.as_str(), disk.path.display());
        }
        self.start(&config, was_node).map_err(Error::NotStarted)
    }

    fn plan(&self) -> Result<Editor, Error> {
        let mut editor = Editor::open(&self.host)?;
        editor.keep_beside(&self.host, &["credentials"])?;
        if let Some(address) = self.listen {
            editor.set(&["agent", "listen"], address.to_string())?;
        }
        if let Some(dir) = &self.state_dir {
            editor.set_path(&["agent", "state_dir"], dir)?;
        }
        if self.borrow {
            editor.set(borrow_setting::KEY, true)?;
        }
        self.disks.iter().try_for_each(|disk| add_disk(&mut editor, disk))?;
        if editor.config()?.agent.disks.is_empty() {
            Err(Error::NothingToJoinWith)
        } else {
            Ok(editor)
        }
    }

    fn start(&self, config: &Config, was_node: bool) -> std::io::Result<()> {
        let manager = Manager::find(&self.host, config, AGENT_UNIT);
        if let Manager::Systemd = manager {
            let writable = config.agent.disks.iter().filter(|disk| !disk.read_only);
            writable.map(|disk| &*disk.path).try_for_each(credentials::give_image)?;
            if self.borrow {
                borrow_setting::fit_unit(config)?;
            }
        }
        manager.apply(&[(AGENT_UNIT, Order::Restart)])?;
        match manager {
            Manager::User => println!(
                "Start its agent with `nad-agent` or `spiral up`, and the same --config if you gave one."
            ),
            Manager::Up(_) if was_node => {
                println!("Restart `spiral up`, so that its agent takes the new key.")
            }
            Manager::Up(_) | Manager::Systemd => println!("Its agent is running."),
        }
        println!("On the file server, `spiral volume add` makes a volume of a disk.");
        Ok(())
    }
}

/// A disk that the configuration has already stays as it is.
fn add_disk(editor: &mut Editor, given: &str) -> Result<(), Error> {
    let named = given
        .split_once('=')
        .and_then(|(name, path)| Some((name.parse::<ExportName>().ok()?, path)));
    let path = Path::new(named.as_ref().map_or(given, |(_, path)| path));
    let failed = |error| Error::Disk(path.into(), error);
    let real = path.canonicalize().map_err(failed)?;
    let disks = editor.config()?.agent.disks;
    if disks.iter().any(|disk| disk.path.canonicalize().is_ok_and(|known| known == real)) {
        return Ok(());
    }
    DiskFile::open(path, false).map_err(failed)?;
    let is_free = |name: &String| disks.iter().all(|disk| disk.name.as_str() != name);
    let name = match &named {
        Some((name, _)) => name.as_str().into(),
        None => (0..).map(|number| format!("disk{number}")).find(is_free).unwrap_or_default(),
    };
    let path = editor.spell(&stable_name(path, Path::new(STABLE_NAMES)))?;
    editor.append("agent.disk", &[("name", name.into()), ("path", path.into())]);
    Ok(())
}

/// A name like `/dev/sdb` can lead to another disk after a reboot, so this prefers one of the `links` to it.
fn stable_name(path: &Path, links: &Path) -> PathBuf {
    let real = if path.is_symlink() { None } else { path.canonicalize().ok() };
    let entries =
        std::fs::read_dir(links).into_iter().flatten().flatten().map(|entry| entry.path());
    entries
        .filter(|link| real.is_some() && link.canonicalize().ok() == real)
        .max()
        .unwrap_or(path.into())
}

fn check_folders(config: &Config, token: &Token) -> Result<(), Error> {
    let dir = &config.credentials;
    let faults: Vec<_> = [dir, &config.agent.state_dir]
        .into_iter()
        .filter_map(|dir| writable_dir(dir).err())
        .collect();
    if !faults.is_empty() {
        return Err(Error::Faults(faults));
    }
    let has_any = credentials::are_for_node(dir) || credentials::are_for_server(dir);
    match has_any && !token.names(&credentials::authority_of(dir)?) {
        true => Err(Error::OtherAuthority(dir.clone())),
        false => Ok(()),
    }
}
