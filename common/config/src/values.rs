//! The values that the file and the flags spell in the same way.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use nbd_proto::handshake::DEFAULT_PORT;
use serde::de::{self, Deserialize, Deserializer, Visitor};

use crate::{BucketName, Charset, Clients, HeaderRule, HostName, NamePattern, Origin, TypeRule};

/// A number of bytes: `4096`, `8M`, `8MiB`, `8 mib`, or the decimal `8MB`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let unit = |unit: &str| {
            let Some(power) = unit.chars().next().and_then(|letter| "kmgt".find(letter)) else {
                return matches!(unit, "" | "b").then_some(1);
            };
            let base: u64 = match &unit[1..] {
                "" | "ib" => 1024,
                "b" => 1000,
                _ => return None,
            };
            Some(std::iter::repeat_n(base, power + 1).product())
        };
        scaled(text, unit).map(Self).ok_or_else(|| {
            format!("{text:?} is not a size; write a whole number and a unit, such as 8MiB")
        })
    }
}

/// A span of time: `500ms`, `30s`, `2m`, `1h`, `7d`, or a bare number of seconds. At most a year.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Period(pub Duration);

impl Period {
    pub const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }
}

impl FromStr for Period {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const YEAR_MS: u64 = 366 * 24 * 3_600_000;
        let unit = |unit: &str| match unit {
            "ms" => Some(1),
            "" | "s" => Some(1000),
            "m" | "min" => Some(60_000),
            "h" => Some(3_600_000),
            "d" => Some(24 * 3_600_000),
            _ => None,
        };
        match scaled(text, unit) {
            Some(ms @ 1..=YEAR_MS) => Ok(Self(Duration::from_millis(ms))),
            _ => Err(format!(
                "{text:?} is not a time from 1ms to a year; write a whole number and a unit, such as 30s"
            )),
        }
    }
}

fn scaled(text: &str, unit: impl Fn(&str) -> Option<u64>) -> Option<u64> {
    let text = text.trim();
    let (number, rest) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    number.parse::<u64>().ok()?.checked_mul(unit(&rest.trim().to_ascii_lowercase())?)
}

/// An address, or a network such as `10.0.0.0/24` or `10.0.0.0/255.255.255.0`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Network(IpNet);

impl Network {
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.contains(&address.to_canonical())
    }

    pub fn covers(&self, other: &Self) -> bool {
        self.0.contains(&other.0)
    }

    pub fn is_whole_family(&self) -> bool {
        self.0.prefix_len() == 0
    }

    /// The remedy, if no client can have an address in it.
    pub fn slip(&self) -> Option<&'static str> {
        let first = self.0.network();
        if first.to_canonical() != first {
            Some("write an IPv4 address without ::ffff:")
        } else if self.0.broadcast().is_unspecified() {
            Some("write 0.0.0.0/0 and ::/0 for every address")
        } else {
            None
        }
    }

    pub fn any_contains(networks: &[Self], address: IpAddr) -> bool {
        networks.iter().any(|network| network.contains(address))
    }
}

impl FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let with_netmask = || {
            let (address, netmask) = text.split_once('/')?;
            let address: IpAddr = address.parse().ok()?;
            let netmask: IpAddr = netmask.parse().ok()?;
            IpNet::with_netmask(address, netmask)
                .ok()
                .filter(|_| address.is_ipv4() == netmask.is_ipv4())
        };
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network
            .ok()
            .or_else(with_netmask)
            .map(Self)
            .ok_or_else(|| format!("{text:?} is not an address or a network such as 10.0.0.0/24"))
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The name of a node's export. It is also part of a file name, so its characters are few.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ExportName(String);

impl ExportName {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for ExportName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        if (1..=64).contains(&text.len()) && text.chars().all(allowed) {
            return Ok(Self(text.to_owned()));
        }
        Err(format!(
            "{text:?} is not an export name: use 1 to 64 letters, digits, '-', '_' and '.'"
        ))
    }
}

/// Where a node listens: `HOST`, `HOST:PORT` or `[IPV6]:PORT`. Its certificate must name the host.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct NodeAddress {
    pub host: String,
    pub port: u16,
}

impl FromStr for NodeAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if !text.ends_with(']') => (host, port.parse().ok()),
            _ => (text, Some(DEFAULT_PORT)),
        };
        let is_name = !host.is_empty()
            && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
        let bracketed = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
        match (
            bracketed.filter(|ip| ip.parse::<Ipv6Addr>().is_ok()).or(is_name.then_some(host)),
            port,
        ) {
            (Some(host), Some(port @ 1..)) => Ok(Self { host: host.to_owned(), port }),
            _ => Err(format!(
                "{text:?} is not a node's address: write HOST, HOST:PORT or [IPV6]:PORT"
            )),
        }
    }
}

impl fmt::Display for NodeAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

/// An export on a node: `HOST[:PORT]/NAME`, with or without `nbds://` before it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RemoteExport {
    pub node: NodeAddress,
    pub name: ExportName,
}

impl FromStr for RemoteExport {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.strip_prefix("nbds://").unwrap_or(text).split_once('/') {
            Some((node, name)) if !name.starts_with('/') => {
                Ok(Self { node: node.parse()?, name: name.parse()? })
            }
            _ => Err(format!("{text:?} is not an export: write HOST[:PORT]/NAME")),
        }
    }
}

impl fmt::Display for RemoteExport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.node, self.name.0)
    }
}

impl serde::Serialize for RemoteExport {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// Where a directory appears to clients: `/`, `/vol0`, `/pub/iso`.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UrlPath(Vec<String>);

impl UrlPath {
    pub fn segments(&self) -> &[String] {
        &self.0
    }

    /// The path of its first `count` segments.
    pub fn prefix(&self, count: usize) -> Self {
        Self(self.0.iter().take(count).cloned().collect())
    }
}

impl fmt::Display for UrlPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "/{}", self.0.join("/"))
    }
}

impl FromStr for UrlPath {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let segments: Vec<_> =
            text.split('/').filter(|segment| !segment.is_empty()).map(str::to_owned).collect();
        if !text.starts_with('/')
            || segments.iter().any(|segment| segment == "." || segment == "..")
        {
            return Err(format!(
                "{text:?} is not an export's path: begin with '/', and use no '.' or '..'"
            ));
        }
        Ok(Self(segments))
    }
}

/// Deserializes through `FromStr`, from a string or a whole number.
struct Parsed<T>(std::marker::PhantomData<T>);

impl<T: FromStr<Err = String>> Visitor<'_> for Parsed<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string in quotes")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }
}

macro_rules! deserialize_by_parsing {
    ($($type:ty),*) => {$(
        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer.deserialize_any(Parsed(std::marker::PhantomData))
            }
        }
    )*};
}

deserialize_by_parsing!(Size, Period, Network, ExportName, NodeAddress, RemoteExport, UrlPath);
deserialize_by_parsing!(
    Clients,
    NamePattern,
    HeaderRule,
    TypeRule,
    Charset,
    Origin,
    HostName,
    BucketName
);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_the_usual_spellings() {
        for text in ["8388608", "8M", "8MiB", "8 mib", " 8192k "] {
            assert_eq!(text.parse(), Ok(Size(8 << 20)), "{text}");
        }
        assert_eq!("8MB".parse(), Ok(Size(8_000_000)));
        for text in ["", "M", "-1", "1.5G", "8 bit", "8é", "99999999999T"] {
            assert!(text.parse::<Size>().unwrap_err().contains("is not a size"), "{text}");
        }
    }

    #[test]
    fn exports_take_names_and_both_address_families() {
        let shown = |text: &str| text.parse::<RemoteExport>().map(|export| export.to_string());
        assert_eq!(shown("node-1/disk0").unwrap(), "node-1:10809/disk0");
        assert_eq!(shown("nbds://10.0.0.1:99/a").unwrap(), "10.0.0.1:99/a");
        assert_eq!(shown("[fd00::1]/a").unwrap(), "[fd00::1]:10809/a");
        assert_eq!(shown("[fd00::1]:7/a").unwrap(), "[fd00::1]:7/a");
        for text in ["node", "nbd://node/a", "fd00::1/a", "node:0/a", "/a", "node/a/b", "node/"] {
            assert!(shown(text).is_err(), "{text}");
        }
    }
}
