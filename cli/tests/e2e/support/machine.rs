//! Hosts with systemd, on which a guide's commands can be followed.

use std::fs;
use std::path::Path;
use std::process::Command;

use spiral_lab::{Host, LoopDisk, Network};

use super::*;

const CHECKOUT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

/// Makes the packages that each machine is given, unless `SPIRAL_PACKAGES` names a folder that has them.
pub fn make_packages(dir: &Path) {
    if let Some(packages) = std::env::var_os("SPIRAL_PACKAGES") {
        succeeds(Command::new("cp").arg("-rT").arg(packages).arg(dir.join("debs")));
        return;
    }
    succeeds(
        Command::new(format!("{CHECKOUT}/deploy/make-debs")).arg(built("")).arg(dir.join("debs")),
    );
}

/// A host with an address of the guides', 10.0.0.`number`.
pub fn guide_host(network: &Network, switch: &Host, name: &str, number: u8) -> Host {
    let host = network.add_host(switch, name, number).unwrap();
    run_all(
        &host,
        &["ip -4 address flush eth0", &format!("ip address add 10.0.0.{number}/24 dev eth0")],
    );
    host
}

/// A host with its own root file system and systemd, and the packages in root's home.
pub struct Machine(spiral_lab::Machine);

impl Deref for Machine {
    type Target = spiral_lab::Machine;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl Machine {
    pub fn boot(host: Host, dir: &Path) -> Self {
        let script = Path::new(CHECKOUT).join("lab/systemd-host");
        Self(spiral_lab::Machine::boot(host, &script, dir).unwrap())
    }

    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        succeeds(&mut self.shell(script))
    }

    /// Makes a new image the disk that the guide names.
    pub fn plug_in(&self, image: &Path) -> LoopDisk {
        fs::File::create(image).unwrap().set_len(512 * MIB).unwrap();
        let disk = LoopDisk::on(image).unwrap();
        self.connect(&disk).unwrap();
        disk
    }
}

/// A guide's blocks of commands under a heading, each with the host that its first line names.
pub fn blocks(
    guide: &'static str,
    heading: &str,
) -> impl Iterator<Item = (&'static str, &'static str)> {
    let section = guide.split("\n## ").find(|section| section.starts_with(heading)).expect(heading);
    section
        .split("```sh\n# On ")
        .skip(1)
        .map(|block| block.split_once("```").unwrap().0.split_once('\n').unwrap())
}
