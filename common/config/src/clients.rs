//! The ways in which an NFS rule names its clients. They are those of exports(5), without netgroups.

use std::fmt;
use std::str::FromStr;

use glob::Pattern;

use crate::Network;

const MAX_NAME_BYTES: usize = 253;
const WILDCARDS: &str = "*?[]!";

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Clients {
    /// `*`.
    All,
    Network(Network),
    /// The addresses that the name has.
    Host(String),
    /// The addresses whose names match. A wildcard matches dots too.
    Wildcard(Pattern),
}

impl Clients {
    /// Whether these include all of the others, whatever a name service says.
    pub fn cover(&self, others: &Self) -> bool {
        match (self, others) {
            (Self::All, _) => true,
            (Self::Network(network), Self::Network(other)) => network.covers(other),
            _ => self == others,
        }
    }

    pub fn need_a_name_service(&self) -> bool {
        matches!(self, Self::Host(_) | Self::Wildcard(_))
    }
}

impl FromStr for Clients {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text == "*" {
            return Ok(Self::All);
        }
        if text.starts_with('@') {
            return Err(format!(
                "{text:?} is a netgroup, which a rule cannot name; list its hosts"
            ));
        }
        let name = text.strip_suffix('.').unwrap_or(text).to_ascii_lowercase();
        // No host's name is without a letter, so such a text is meant as an address.
        if name.contains(['/', ':']) || !name.contains(|c: char| c.is_ascii_alphabetic()) {
            return text.parse().map(Self::Network);
        }
        let is_label = |label: &str| {
            !label.is_empty()
                && label
                    .chars()
                    .all(|c| c.is_ascii_alphanumeric() || "-_".contains(c) || WILDCARDS.contains(c))
        };
        let refusal = || {
            format!(
                "{text:?} names no clients: write an address, a network, a host's name, or a pattern such as *.example.net"
            )
        };
        if name.len() > MAX_NAME_BYTES || !name.split('.').all(is_label) {
            Err(refusal())
        } else if name.contains(|c| WILDCARDS.contains(c)) {
            Pattern::new(&name).map(Self::Wildcard).map_err(|_| refusal())
        } else {
            Ok(Self::Host(name))
        }
    }
}

impl fmt::Display for Clients {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::All => f.write_str("*"),
            Self::Network(network) => network.fmt(f),
            Self::Host(name) => name.fmt(f),
            Self::Wildcard(pattern) => pattern.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_is_told_from_the_others_and_a_slip_in_an_address_is_no_name() {
        let parse = |text: &str| text.parse::<Clients>();
        assert_eq!(parse("*"), Ok(Clients::All));
        assert_eq!(parse("10.0.0.0/255.255.252.0"), parse("10.0.0.0/22"));
        assert!(matches!(parse("fd00::a"), Ok(Clients::Network(_))));
        assert_eq!(parse("GPU-1.Example.NET."), Ok(Clients::Host("gpu-1.example.net".into())));
        let Ok(Clients::Wildcard(pattern)) = parse("gpu[0-3]?.*.net") else { panic!("no pattern") };
        assert!(pattern.matches("gpu21.a.example.net") && !pattern.matches("gpu41.example.net"));
        for text in [
            "",
            "10.0.0.256",
            "10.0.0.*",
            "10.0.0.0/255.0.255.0",
            "::/255.0.0.0",
            "a b",
            "a..b",
            "a[",
            "@lab",
        ] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
