//! Where a lab keeps its images, configuration and credentials.

use std::path::PathBuf;

use spiral_config::Config;

use super::Lab;

impl Lab {
    pub fn image(&self, node: usize) -> PathBuf {
        self.cluster_dir().join(format!("node{node}.img"))
    }

    pub fn commit_log(&self, node: usize) -> PathBuf {
        self.state_dir(node).join("disk0.commits")
    }

    pub fn state_dir(&self, node: usize) -> PathBuf {
        self.cluster_dir().join(format!("node{node}-state"))
    }

    pub fn attach_state_dir(&self) -> PathBuf {
        self.cluster_dir().join("attach-state")
    }

    pub fn node_run_dir(&self, node: usize) -> PathBuf {
        self.run_dir.join(format!("node{node}"))
    }

    pub fn server_config(&self) -> PathBuf {
        self.cluster_dir().join("server.toml")
    }

    pub fn server_credentials(&self) -> PathBuf {
        self.credentials().join("server")
    }

    pub fn node_credentials(&self, node: usize) -> PathBuf {
        self.credentials().join(format!("node-{}", self.nodes[node].addr))
    }

    pub fn control_socket(&self) -> PathBuf {
        Config { run_dir: self.run_dir.clone(), ..Config::default() }.control_socket()
    }

    /// The environment under which a stock server uses the shim, if that lies where a build or the package puts it.
    pub fn preload_env(&self) -> Option<[(&'static str, PathBuf); 2]> {
        let places = ["libspiral_preload.so", "../lib/spiral/libspiral_preload.so"];
        let shim = places
            .iter()
            .find_map(|place| self.spiral.with_file_name(place).canonicalize().ok())?;
        Some([("LD_PRELOAD", shim), ("SPIRAL_RUN_DIR", self.run_dir.clone())])
    }

    /// The id and the secret of the key to the buckets, if there are any.
    pub fn s3_key(&self) -> Option<(String, String)> {
        let line = std::fs::read_to_string(self.s3_keys()).ok()?;
        line.trim().split_once(' ').map(|(id, secret)| (id.into(), secret.into()))
    }

    pub(crate) fn s3_keys(&self) -> PathBuf {
        self.cluster_dir().join("s3-keys")
    }

    pub(crate) fn cluster_dir(&self) -> PathBuf {
        self.dir.join("cluster")
    }

    pub(super) fn credentials(&self) -> PathBuf {
        self.cluster_dir().join("credentials")
    }
}
