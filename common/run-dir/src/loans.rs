//! The status document's parts on loans.

use nbd_proto::tunnel;
use serde::{Deserialize, Serialize};

use crate::status::Tally;

#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Loans {
    pub open: u64,
    pub begun: u64,
    /// The file bytes that they have delivered. They are among the third-party bytes.
    pub bytes: u64,
    /// The ranges that were offered and went another way, and the loans that were taken back.
    pub not_lent: Tally,
    pub taken_back: Tally,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub forwarding: Option<ForwardingMethod>,
}

/// The best way in which any interface forwards ACKs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum ForwardingMethod {
    Xdp,
    Tc,
    /// A newer redirector's.
    #[serde(other)]
    Other,
}

/// Whether a node borrows connections, and why not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Borrowing {
    On,
    Off,
    NoCapability,
    SetUpFailed,
    NoForwarding,
    NoRoute,
    Stalled,
    /// A newer redirector's.
    #[serde(other)]
    Other,
}

impl ForwardingMethod {
    pub fn words(self) -> &'static str {
        match self {
            Self::Xdp => "XDP",
            Self::Tc => "tc",
            Self::Other => "a method of a later release",
        }
    }
}

impl Borrowing {
    /// Why a node that is set to borrow does not, and the remedy.
    pub fn fault(self) -> Option<(&'static str, &'static str)> {
        Some(match self {
            Self::On | Self::Off => return None,
            Self::NoCapability => {
                ("it lacks CAP_NET_ADMIN", "run `nad-agent borrow on` there as root")
            }
            Self::SetUpFailed => {
                ("it cannot make its VXLAN devices or its firewall table", "look in its log")
            }
            Self::NoForwarding => (
                "this server cannot forward ACKs",
                "on Linux 6.6 or later, restart `spiral net guard` and run `spiral net up`",
            ),
            Self::NoRoute => (
                "this server has no Ethernet route to it",
                "give it a host of its own, and a route without a tunnel",
            ),
            Self::Stalled => (
                "its latest loan has stalled",
                "let this server reach its port by UDP too, and have no firewall there track its borrowed connections",
            ),
            Self::Other => ("something keeps it from that", "look in the redirector's log"),
        })
    }
}

impl From<tunnel::Borrowing> for Borrowing {
    fn from(said: tunnel::Borrowing) -> Self {
        match said {
            tunnel::Borrowing::On(_) => Self::On,
            tunnel::Borrowing::Off => Self::Off,
            tunnel::Borrowing::NoCapability => Self::NoCapability,
            tunnel::Borrowing::SetUpFailed => Self::SetUpFailed,
        }
    }
}
