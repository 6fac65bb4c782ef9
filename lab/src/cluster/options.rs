//! What a lab is made of.

use std::path::PathBuf;
use std::time::Duration;

use spiral_config::Size;
use spiral_volume::FileSystem;

use crate::Card;
use crate::distance::ClientPath;

#[derive(Clone, Debug)]
pub struct Options {
    /// The `spiral` binary.
    pub spiral: PathBuf,
    /// Another binary, such as an older release's, for all daemons but the guard.
    pub daemons: Option<PathBuf>,
    pub dir: PathBuf,
    pub nodes: usize,
    /// What the server and each node may send, as `tc` spells it.
    pub rate: Option<String>,
    /// The card of the server and of each node.
    pub card: Card,
    pub client_path: ClientPath,
    /// One volume across all nodes, instead of one on each.
    pub stripe: Option<Size>,
    /// With more than one, too, there is one volume across all nodes.
    pub copies: u8,
    /// How many further nodes there are, whose disks are blank and in no volume.
    pub spare_nodes: usize,
    pub disk_size: Size,
    pub file_system: FileSystem,
    /// Added to each read of the first node's disk.
    pub read_delay: Option<Duration>,
    /// Added to each flush of the first node's disk and commit log.
    pub flush_delay: Option<Duration>,
    /// Whether each node has one, beside its image.
    pub commit_log: bool,
    /// Whether the nodes borrow connections.
    pub lend: bool,
    /// Whether the exports are buckets too, for signed requests.
    pub s3: bool,
    /// The features of an ext4 that is made on each image beforehand, with all its blocks allocated.
    pub ext4_features: Option<String>,
    /// TOML that is merged into the server's file, each of its volumes, and each node's file.
    pub server_config: String,
    pub volume_config: String,
    pub node_config: String,
}

impl Options {
    pub fn new(spiral: impl Into<PathBuf>, dir: impl Into<PathBuf>) -> Self {
        Self {
            spiral: spiral.into(),
            daemons: None,
            dir: dir.into(),
            nodes: 1,
            rate: None,
            card: Card::default(),
            client_path: ClientPath::default(),
            stripe: None,
            copies: 1,
            spare_nodes: 0,
            disk_size: Size(2 << 30),
            file_system: FileSystem::Ext4,
            read_delay: None,
            flush_delay: None,
            commit_log: false,
            lend: false,
            s3: false,
            ext4_features: None,
            server_config: Default::default(),
            volume_config: Default::default(),
            node_config: Default::default(),
        }
    }

    /// If the copies do not divide the nodes, each node has a disk for each copy.
    pub(crate) fn disks_per_node(&self) -> usize {
        if self.nodes.is_multiple_of(self.copies.into()) { 1 } else { self.copies.into() }
    }
}
