//! Which export serves a URL.

use std::cmp::Reverse;

use spiral_config::{Export, HostName};

pub fn is_for_host(export: &Export, host: &str) -> bool {
    export.hosts.is_empty() || export.hosts.iter().any(|name| name.matches(host))
}

/// Of the exports that match a request, the least serves it: the longest path, and then the closest host name.
pub fn precedence(export: &Export) -> (Reverse<usize>, bool, bool) {
    let hosts = &export.hosts;
    (
        Reverse(export.path.segments().len()),
        hosts.is_empty(),
        hosts.iter().any(HostName::is_wildcard),
    )
}
