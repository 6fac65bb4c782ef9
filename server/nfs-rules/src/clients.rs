//! Tells whether an address is among the clients that a rule names.

use std::net::IpAddr;

use spiral_config::Clients;

use crate::name_service::{ADDRESSES, NAMES};

/// Whether `clients` include the client. `None` if only a name service could tell, and it has not answered. It never blocks.
pub fn include(clients: &Clients, client: IpAddr) -> Option<bool> {
    let client = client.to_canonical();
    Some(match clients {
        Clients::All => true,
        Clients::Network(network) => network.contains(client),
        Clients::Host(name) => ADDRESSES.peek(name)?.contains(&client),
        Clients::Wildcard(pattern) => NAMES.peek(&client)?.iter().any(|name| pattern.matches(name)),
    })
}

/// Begins the lookups that tell whether any of `all` include the client. Returns whether they must be waited for.
pub fn begin_lookups<'a>(all: impl IntoIterator<Item = &'a Clients>, client: IpAddr) -> bool {
    all.into_iter().fold(false, |is_awaited, clients| {
        is_awaited
            | match clients {
                Clients::Host(name) => ADDRESSES.is_awaited(name),
                Clients::Wildcard(_) => NAMES.is_awaited(&client.to_canonical()),
                Clients::All | Clients::Network(_) => false,
            }
    })
}

/// Waits for the lookups of [`begin_lookups`], for a few seconds at most.
pub fn await_lookups<'a>(all: impl IntoIterator<Item = &'a Clients> + Clone, client: IpAddr) {
    if !begin_lookups(all.clone(), client) {
        return;
    }
    for clients in all {
        match clients {
            Clients::Host(name) => drop(ADDRESSES.wait(name)),
            Clients::Wildcard(_) => drop(NAMES.wait(&client.to_canonical())),
            Clients::All | Clients::Network(_) => {}
        }
    }
}
