//! Makes the disks of a lab's nodes, and starts their agents.

use std::fs::{self, File};
use std::process::Command;

use anyhow::{Context, Result};

use super::{Lab, Options};
use crate::faulty_disk::FaultyDisk;
use crate::hosts::Rights;
use crate::network::output;
use crate::{Role, hosts};

impl Lab {
    pub(super) fn start_nodes(&mut self, options: &Options) -> Result<()> {
        for index in 0..self.nodes.len() {
            let image = self.image(index);
            File::create(&image)
                .and_then(|file| file.set_len(options.disk_size.0))
                .context("cannot make a disk image")?;
            fs::create_dir(self.state_dir(index))?;
            [&image, &self.state_dir(index), &self.node_credentials(index)]
                .into_iter()
                .try_for_each(|path| hosts::hand_over(path))?;
            if let Some(features) = &options.ext4_features {
                hosts::fill_with_zeros(&image, options.disk_size.0)?;
                let extended = "nodiscard,assume_storage_prezeroed=1";
                output(
                    Command::new("mkfs.ext4")
                        .args(["-qF", "-b4096", "-E", extended, "-O", features])
                        .arg(&image),
                )?;
            }
            let mut paths: Vec<_> = [image]
                .into_iter()
                .chain(options.commit_log.then(|| self.commit_log(index)))
                .collect();
            let is_slow = index == 0 && options.read_delay.or(options.flush_delay).is_some();
            for path in paths.iter_mut().filter(|_| is_slow) {
                if !path.exists() {
                    hosts::fill_with_zeros(path, 64 << 20)?;
                }
                let slow = FaultyDisk::new(
                    path,
                    options.read_delay.unwrap_or_default(),
                    options.flush_delay.unwrap_or_default(),
                )?;
                path.clone_from(&slow.device);
                self.faulty_disks.push(slow);
            }
            let config = self.write_node_config(index, &paths[0], paths.get(1), options)?;
            let rights = match (is_slow, options.lend) {
                (true, _) => Rights::Root,
                (false, true) => Rights::Borrower,
                (false, false) => Rights::Sender,
            };
            self.launch(Role::Agent(index), &self.nodes[index], rights, config, |command, _| {
                command.arg("agent")
            });
        }
        (0..self.nodes.len()).try_for_each(|index| self.await_ready(Role::Agent(index)))
    }
}
