//! Why bytes go the ordinary way.

macro_rules! reasons {
    ($($(#[$doc:meta])* $variant:ident = $code:literal, $name:literal;)*) => {
        /// Why a range is not sent third-party.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[non_exhaustive]
        pub enum Reason {
            $($(#[$doc])* $variant = $code,)*
        }

        impl Reason {
            /// The spelling in `spiral status` and in the access log.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            /// A newer redirector may know more reasons, and that is no error.
            pub(crate) fn from_code(code: u8) -> Self {
                match code {
                    $($code => Self::$variant,)*
                    _ => Self::Other,
                }
            }
        }
    };
}

reasons! {
    /// A reason that this release does not know.
    Other = 1, "other";
    /// The range is shorter than the threshold.
    BelowThreshold = 2, "below-threshold";
    /// The file's attribute says `off`.
    AttributeOff = 3, "attribute-off";
    /// No redirector answers.
    NoRedirector = 4, "no-redirector";
    /// A limit on requests, flows or pins is reached.
    Busy = 5, "busy";
    /// The descriptor is not a regular file that is open for reading.
    NotReadable = 6, "not-readable";
    /// The file is not on a volume that `spiral attach` holds.
    NotAttached = 7, "not-attached";
    /// The file is encrypted, inline, data-journalled or otherwise not in extents that can be trusted.
    StoredIndirectly = 8, "stored-indirectly";
    /// The range is a hole, is unwritten, or lies past the end of the file.
    NoBlocks = 9, "no-blocks";
    /// The file kept changing while it was pinned.
    FileChanging = 10, "file-changing";
    /// Mapping, writing back or reading the range failed.
    IoError = 11, "io-error";
    /// The node has no working tunnel.
    NodeDown = 12, "node-down";
    /// The node does not hold the attach's claim, awaits its replay, or is stopping.
    NodeNotReady = 13, "node-not-ready";
    /// The socket is not plain TCP in the redirector's namespace.
    UnsupportedSocket = 14, "unsupported-socket";
    /// The server's port is not registered.
    PortNotRegistered = 15, "port-not-registered";
    /// The connection's first sequence number is not known.
    NoSequenceBase = 16, "no-sequence-base";
    /// The client runs on the server.
    LocalClient = 17, "local-client";
    /// Marked packets would not reach the capture device.
    CaptureDown = 18, "capture-down";
    /// The node's packets did not reach this client a short while ago.
    PathBlocked = 19, "path-blocked";
    /// The redirector or the node is of a release that cannot do this.
    Outdated = 20, "outdated";
    /// A datagram's bytes lie on more than one node.
    SeveralNodes = 21, "several-nodes";
    /// The client speaks TLS 1.2, whose records the nodes do not make.
    OldTls = 22, "old-tls";
    /// The redirector is stopping, and waits for earlier transfers.
    Stopping = 23, "stopping";
    /// The server reaches the client through a tunnel or an overlay, or by a rule for this port or user.
    UnsupportedRoute = 24, "unsupported-route";
    /// The server's NAT, IPsec or firewall changes, hides or marks the packets to this client.
    Rewritten = 25, "rewritten";
    /// The firewall lacks the table that keeps placeholders in, whatever else changes.
    Unguarded = 26, "unguarded";
    /// The kernel cannot report on TCP sockets, since it has no `tcp_diag`.
    NoSocketDiag = 27, "no-tcp-diag";
    /// The connection's handshake has yet to end, as after TCP Fast Open.
    Handshaking = 28, "handshaking";
    /// The connection has ended, so nothing can be sent in any way. This is never counted.
    Closed = 29, "closed";
    /// The range's copies differ, or have yet to be compared after a crash of the server.
    CopiesDiffer = 30, "copies-differ";
}
