//! Where clients and the server find a lab's services.

use std::net::SocketAddr;

use nbd_proto::handshake::DEFAULT_PORT;

use super::Lab;

pub const HTTP_PORT: u16 = 8080;
pub const HTTPS_PORT: u16 = 8443;
pub const S3_PORT: u16 = 9000;
pub const NFS_PORT: u16 = 2049;
/// Registered, and left free for a stock server.
pub const PRELOAD_PORT: u16 = 8081;

impl Lab {
    /// The URL of a volume, with no slash at its end.
    pub fn url(&self, volume: usize) -> String {
        format!("http://{}:{HTTP_PORT}/vol{volume}", self.server.addr)
    }

    /// The same for HTTPS.
    pub fn https_url(&self, volume: usize) -> String {
        format!("https://{}/vol{volume}", self.https_addresses()[0])
    }

    /// Where HTTPS is served, over IPv4 and over IPv6.
    pub fn https_addresses(&self) -> [SocketAddr; 2] {
        self.http_addresses().map(|address| (address.ip(), HTTPS_PORT).into())
    }

    /// Where HTTP is served, over IPv4 and over IPv6.
    pub fn http_addresses(&self) -> [SocketAddr; 2] {
        [(self.server.addr, HTTP_PORT).into(), (self.server.addr6, HTTP_PORT).into()]
    }

    /// Where NFS and MOUNT are served, over IPv4 and over IPv6.
    pub fn nfs_addresses(&self) -> [SocketAddr; 2] {
        [(self.server.addr, NFS_PORT).into(), (self.server.addr6, NFS_PORT).into()]
    }

    pub fn s3_endpoint(&self) -> String {
        format!("http://{}:{S3_PORT}", self.server.addr)
    }

    /// The node's first disk, as a member of a volume.
    pub fn member(&self, node: usize) -> String {
        format!("{}:{DEFAULT_PORT}/disk0", self.nodes[node].addr)
    }
}
