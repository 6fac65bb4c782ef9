//! The networks that may read an export, in the words of a refusal and of the log.

use spiral_config::{Access, Network};

use crate::response::{Failure, Status};

pub const WRONG_NETWORK: Failure = (Status::FORBIDDEN, "This is not served to your address.");

pub fn describe_clients(access: &Access) -> String {
    match access.clients.as_deref() {
        None => "anyone".into(),
        Some([]) => "no one".into(),
        Some(networks) => list(networks),
    }
}

pub fn list(networks: &[Network]) -> String {
    networks.iter().map(Network::to_string).collect::<Vec<_>>().join(", ")
}
