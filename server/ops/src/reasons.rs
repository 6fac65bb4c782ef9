//! What each reason for the ordinary way means, and what to do about it.

/// `reason` is spelled as in the status.
pub fn advice(reason: &str) -> &'static str {
    match reason {
        "below-threshold" => {
            "Shorter than the threshold. `spiral tp on FILE` lifts that for a file."
        }
        "attribute-off" => "Switched off for the file. `spiral tp auto FILE` undoes that.",
        "no-redirector" => "The redirector was not running, or has another run directory.",
        "stopping" => "The redirector is stopping.",
        "capture-down" => "Marked packets do not reach the redirector. Run `spiral net up`.",
        "port-not-registered" => "Add the server's port to redirector.ports.",
        "not-attached" => "Not on a volume that a running `spiral attach` holds.",
        "stored-indirectly" => {
            "Encrypted, inline, journalled or verity-checked, or ext4 has data=journal, nodelalloc or dioread_lock."
        }
        "no-blocks" => "A hole, or preallocated space.",
        "file-changing" => "The file was being written.",
        "copies-differ" => {
            "The copies have yet to be compared there after a crash, or the file is damaged."
        }
        "node-down" => "The node has no tunnel. `spiral doctor` says why.",
        "node-not-ready" => "The node is stopping, or attach has yet to reconnect to it.",
        "path-blocked" => {
            "A node's packets did not reach the client. `spiral doctor --client` finds the cause."
        }
        "local-client" => "The client runs on the server.",
        "unsupported-socket" => {
            "Under kernel TLS or MPTCP, or bound to a device or marked by another program."
        }
        "unsupported-route" => {
            "The way to the client is a tunnel or an overlay, or is chosen by port or user."
        }
        "rewritten" => "The server's NAT, IPsec or firewall changes, hides or marks the packets.",
        "unguarded" => "The guard is missing, or has failed. Run `spiral net up`.",
        "no-tcp-diag" => "The kernel has no tcp_diag. Run `modprobe tcp_diag`.",
        "handshaking" => "The request came with TCP Fast Open, before the handshake ended.",
        "no-sequence-base" => "The connection is older than the redirector.",
        "several-nodes" => "A UDP reply lay across the end of a stripe.",
        "old-tls" => "The client speaks TLS 1.2.",
        "outdated" => "Upgrade the redirector and the nodes.",
        "not-readable" => "Not a regular file that is open for reading.",
        "io-error" => {
            "Mapping or reading the file failed. The I/O errors say which step, and the logs why."
        }
        "busy" => "A limit on flows, pins or requests was reached.",
        _ => "The redirector is of a later release than this program.",
    }
}
