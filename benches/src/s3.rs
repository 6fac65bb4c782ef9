//! s5cmd and SeaweedFS on a lab's hosts. `make bench` takes both from conda-forge.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use spiral_lab::{Host, output, wait_until};

use crate::peers::{Peer, Peers};

pub const BUCKET: &str = "vol0";
const MASTER_PORT: u16 = 9333;
const VOLUME_PORT: u16 = 8380;
const GATEWAY_PORT: u16 = 8333;
/// SeaweedFS answers some seconds before it can store anything.
const START_TIMEOUT: Duration = Duration::from_secs(60);

pub struct S3Client<'a> {
    peers: &'a Peers<'a>,
    endpoint: String,
}

/// Its master and gateway run on the server, and its volume server on the first node. Dropping it stops them.
pub struct Seaweed {
    gateway: Peer,
    _others: [Peer; 2],
    /// Where the objects' bytes lie.
    pub data: PathBuf,
}

impl<'a> S3Client<'a> {
    pub fn new(peers: &'a Peers<'a>, endpoint: String) -> Self {
        Self { peers, endpoint }
    }

    pub fn copy(&self, from: &str, to: &str) -> Result<()> {
        self.run(&["cp", from, to])
    }

    /// Stores a file under its name, in a bucket that may have to be made.
    pub fn upload(&self, file: &Path) -> Result<()> {
        let bucket = format!("s3://{BUCKET}");
        let upload = || {
            drop(self.run(&["mb", &bucket]));
            self.copy(&file.to_string_lossy(), &format!("{bucket}/"))
        };
        ensure!(wait_until(START_TIMEOUT, || upload().is_ok()), "{:?}", upload());
        Ok(())
    }

    fn run(&self, arguments: &[&str]) -> Result<()> {
        let mut s5cmd = self.peers.command(&self.peers.lab.client, "conda/bin/s5cmd")?;
        s5cmd.envs(self.peers.s3_environment()?);
        output(s5cmd.args(["--endpoint-url", &self.endpoint, "--retry-count", "0"]).args(arguments))
            .map(drop)
    }
}

impl Peers<'_> {
    pub fn seaweedfs(&self) -> Result<Seaweed> {
        let server = &self.lab.server;
        let master = format!("{}:{MASTER_PORT}", server.addr);
        let environment = self.s3_environment()?;
        let start = |host: &Host, port, role: &str, dir_flag: &str, flags: &[&str]| {
            let dir = self.dir.join(role);
            std::fs::create_dir(&dir)?;
            self.start(host, port, "conda/bin/weed", "", |command: &mut Command, _| {
                command
                    .envs(environment.clone())
                    .args([role, "-ip", &host.addr.to_string(), dir_flag])
                    .arg(dir)
                    .args(flags)
            })
        };
        let volume_flags = [
            "-master",
            &master,
            "-max",
            "50",
            "-port",
            &VOLUME_PORT.to_string(),
            "-preStopSeconds",
            "0",
        ];
        let others = [
            start(
                server,
                MASTER_PORT,
                "master",
                "-mdir",
                &["-peers", "none", "-telemetry=false", "-volumeSizeLimitMB", "2048"],
            )?,
            start(&self.lab.nodes[0], VOLUME_PORT, "volume", "-dir", &volume_flags)?,
        ];
        let gateway_flags = ["-master", &master, "-s3", "-s3.port.iceberg", "0"];
        let gateway = start(server, GATEWAY_PORT, "filer", "-defaultStoreDir", &gateway_flags)?;
        Ok(Seaweed { gateway, _others: others, data: self.dir.join("volume") })
    }

    /// The lab's key, which SeaweedFS takes for its own.
    fn s3_environment(&self) -> Result<[(&'static str, String); 4]> {
        let (id, secret) = self.lab.s3_key().context("the lab has no buckets")?;
        Ok([
            ("AWS_ACCESS_KEY_ID", id),
            ("AWS_SECRET_ACCESS_KEY", secret),
            ("AWS_REGION", "us-east-1".into()),
            ("AWS_EC2_METADATA_DISABLED", "true".into()),
        ])
    }
}

impl Seaweed {
    pub fn endpoint(&self) -> String {
        format!("http://{}", self.gateway.address)
    }
}
