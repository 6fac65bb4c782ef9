//! Starts the daemons of a lab's file server, each when those that it needs are ready.

use anyhow::{Result, ensure};
use spiral_sys::dir::create_public_dir;

use super::daemons::START_TIMEOUT;
use super::{Lab, Options};
use crate::hosts::Rights;
use crate::network::output;
use crate::{Role, hosts, wait_until};

impl Lab {
    pub(super) fn start_server(&self, options: &Options) -> Result<()> {
        let config = self.write_server_config(options)?;
        // Linux has had this setting since 5.18.
        drop(self.use_large_packets(true));
        let server = self.server.clone();
        let spiral = self.spiral.clone();
        let guard = move |_| {
            let mut command = hosts::daemon(&server, &spiral, Rights::Root);
            command.args(["net", "guard"]);
            command
        };
        self.supervisor.add(Role::Guard, self.cluster_dir().join("guard.log"), Box::new(guard));
        self.await_ready(Role::Guard)?;
        output(self.server.command(&self.spiral).args(["net", "up"]))?;
        let socket_dir = self.control_socket().with_file_name("");
        create_public_dir(&socket_dir)?;
        [socket_dir, self.server_credentials()]
            .iter()
            .try_for_each(|path| hosts::hand_over(path))?;

        for (index, mount_point) in self.volumes.iter().cloned().enumerate() {
            let format = ["--format", options.file_system.name()];
            let is_blank = options.ext4_features.is_none();
            self.launch(
                Role::Attach(index),
                &self.server,
                Rights::Root,
                config.clone(),
                move |command, first| {
                    command.arg("attach").arg(&mount_point).args(if first && is_blank {
                        &format[..]
                    } else {
                        &[]
                    })
                },
            );
        }
        self.launch(
            Role::Redirector,
            &self.server,
            Rights::Sender,
            config.clone(),
            |command, _| command.arg("redirector"),
        );
        self.roles().into_iter().try_for_each(|role| self.await_ready(role))?;
        let is_settled = options.copies == 1 || wait_until(START_TIMEOUT, || self.is_settled(0));
        ensure!(
            is_settled,
            "the volume's copies did not become equal:\n{}",
            self.log(Role::Attach(0))
        );
        // As root, so that any file that is copied in can be served.
        self.launch(Role::Serve, &self.server, Rights::Root, config, |command, _| {
            command.arg("serve")
        });
        self.await_ready(Role::Serve)
    }
}
