//! Whether a host is a file server, a disk node, or both.

use spiral_channel::credentials;
use spiral_config::Config;

pub fn is_node(config: &Config) -> bool {
    !config.agent.disks.is_empty() || credentials::are_for_node(&config.credentials)
}

/// A host that shows no sign of being either counts as a server that is yet to be set up.
pub fn is_server(config: &Config) -> bool {
    !config.volumes.is_empty()
        || !config.exports.is_empty()
        || credentials::are_for_server(&config.credentials)
        || !is_node(config)
}
