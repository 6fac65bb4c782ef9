//! Whom a client's name in exports(5) stands for, and how the kernel's server ranks it.

use std::net::{IpAddr, Ipv6Addr};

use spiral_config::Clients;

/// Of the entries that name a client, the kernel's server takes the first of the lowest rank.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    Host,
    Network,
    Wildcard,
    Netgroup,
    All,
    Kerberos,
}

/// Whom the kernel's server takes a name for.
pub enum Reach {
    Known(Clients),
    /// No rule can name them, for this reason. They may be anyone.
    Unknown(&'static str),
    /// No client that could use Spiral, for this reason.
    Nobody(&'static str),
}

impl Rank {
    /// The spelling alone decides, as in nfs-utils' `client_gettype`. So `10.0.0.5/32` is a network.
    pub fn of(name: &str) -> Self {
        match name.chars().find(|c| "*?[/".contains(*c)) {
            _ if name == "*" => Self::All,
            _ if name.starts_with("gss/") => Self::Kerberos,
            _ if name.starts_with('@') => Self::Netgroup,
            Some('/') => Self::Network,
            Some(_) => Self::Wildcard,
            None => Self::Host,
        }
    }
}

impl Reach {
    pub fn of(name: &str) -> Self {
        match (Rank::of(name), name.parse()) {
            (Rank::Kerberos, _) => Self::Nobody("there is no Kerberos"),
            _ if name.starts_with('-') => {
                Self::Nobody("exportfs takes a second list of default options for a host's name")
            }
            (Rank::Netgroup, _) => Self::Unknown("a rule cannot name a netgroup; list its hosts"),
            (Rank::Wildcard, _) => Self::of_wildcard(name),
            (Rank::Network, Ok(clients)) => Self::of_network(name, clients),
            (Rank::All, _) => Self::Known(Clients::All),
            (Rank::Host, Ok(clients @ (Clients::Host(_) | Clients::Network(_)))) => {
                Self::Known(clients)
            }
            _ => Self::Unknown("that is no address, network or host's name that a rule can take"),
        }
    }

    fn of_network(name: &str, clients: Clients) -> Self {
        let (address, length) = name.split_once('/').unwrap_or_default();
        if address.parse::<IpAddr>().is_err() {
            return Self::Nobody("exportfs takes no address with leading zeros");
        }
        // mountd makes the mask by shifting 32 bits by 32, which C leaves undefined and most processors ignore.
        if length.parse() == Ok(0_u8) {
            return Self::Unknown(
                "the kernel's server cannot be trusted to take /0 for everyone; write * if that is meant",
            );
        }
        Self::Known(clients)
    }

    fn of_wildcard(name: &str) -> Self {
        let bracketed = name.strip_prefix('[').and_then(|rest| rest.split_once(']'));
        if bracketed.is_some_and(|(inside, _)| inside.parse::<Ipv6Addr>().is_ok()) {
            return Self::Nobody(
                "exportfs takes an address in brackets for a pattern, which matches no host; drop the brackets",
            );
        }
        if name.ends_with('.') {
            return Self::Nobody("to exportfs, a pattern that ends in a dot matches no host");
        }
        // In mountd's classes `^` negates and `!` does not, and a range minds the case.
        let mut classes = name.split('[').skip(1).filter_map(|rest| rest.split(']').next());
        let differs = classes.any(|class| {
            class.starts_with('!') || class.contains('-') && class.contains(char::is_uppercase)
        });
        match name.replace("[^", "[!").parse() {
            Ok(clients @ Clients::Wildcard(_)) if !differs => Self::Known(clients),
            _ => Self::Unknown(
                "no rule's pattern matches the same hosts; write a network, or a pattern such as *.example.net",
            ),
        }
    }

    /// Whether one host may be among both. No name service is asked.
    pub fn may_overlap(&self, clients: &Clients) -> bool {
        match (self, clients) {
            (Self::Nobody(_), _) => false,
            (Self::Known(Clients::Network(a)), Clients::Network(b)) => a.covers(b) || b.covers(a),
            // A host goes by its short name too.
            (Self::Known(Clients::Host(a)), Clients::Host(b)) => {
                a.split('.').next() == b.split('.').next()
            }
            _ => true,
        }
    }
}
