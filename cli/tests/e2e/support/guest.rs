//! Debian's kernel in QEMU, as one more host on a lab's switch, with a shell to drive it.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use spiral_lab::{Host, wait_until};

use super::{Bed, Running};

/// The first boot downloads the kernel, and all of them are emulated.
const GUEST_TIMEOUT: Duration = Duration::from_secs(600);

pub struct Guest {
    qemu: Running,
    driver: Host,
    address: SocketAddr,
}

impl Guest {
    /// It has the address 10.77.0.`number`, and `files` in /files.
    pub fn boot(bed: &Bed, number: u8, files: &[&Path]) -> Self {
        Self::boot_at(
            &bed.switch,
            &bed.client,
            bed.dir.path(),
            Ipv4Addr::new(10, 77, 0, number),
            files,
        )
    }

    /// The same on any switch. Its shell is driven from the host `driver`.
    pub fn boot_at(
        switch: &Host,
        driver: &Host,
        dir: &Path,
        ip: Ipv4Addr,
        files: &[&Path],
    ) -> Self {
        let tap = format!("guest{}", ip.octets()[3]);
        let script = dir.join(&tap);
        switch.run(&format!("ip tuntap add dev {tap} mode tap")).unwrap();
        switch.run(&format!("ip link set {tap} master br0 up")).unwrap();
        // NFSv4 tells clients apart by their host names.
        std::fs::write(&script, format!("hostname {tap}; nc -ll -p 23 -e sh")).unwrap();
        let mut command = Command::new("setpriv");
        command
            .args(["--pdeathsig", "TERM"])
            .arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("../lab/kernel-guest"));
        command.args([&switch.netns, &tap, &format!("{ip}/24")]).arg(script).args(files);
        let qemu = Running(command.env("GUEST_TIMEOUT", "1800").spawn().unwrap());
        let mut guest = Self { qemu, driver: driver.clone(), address: (ip, 23).into() };
        let is_up = || {
            assert_eq!(guest.qemu.0.try_wait().unwrap(), None, "the guest ended");
            guest.connect(Duration::from_millis(300)).is_ok()
        };
        assert!(wait_until(GUEST_TIMEOUT, is_up), "the guest did not boot");
        guest
    }

    /// Returns the output of a script, which must succeed in every step.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        String::from_utf8(self.bytes(script)).unwrap()
    }

    #[track_caller]
    pub fn bytes(&self, script: &str) -> Vec<u8> {
        let started = std::time::Instant::now();
        let mut shell = self.connect(GUEST_TIMEOUT).unwrap();
        let mut output = Vec::new();
        shell.set_read_timeout(Some(GUEST_TIMEOUT)).unwrap();
        shell
            .write_all(
                format!("(set -e -o pipefail\n{script}\n) </dev/null 2>&1; printf %03d $?; exit\n")
                    .as_bytes(),
            )
            .unwrap();
        shell.read_to_end(&mut output).unwrap();
        println!("{:6.1?} in the guest: {script}", started.elapsed());
        let status = output.split_off(output.len() - 3);
        assert!(
            status == b"000",
            "{script}\nfailed in the guest: {}",
            String::from_utf8_lossy(&output)
        );
        output
    }

    fn connect(&self, time_limit: Duration) -> std::io::Result<TcpStream> {
        self.driver.enter(|| TcpStream::connect_timeout(&self.address, time_limit)).unwrap()
    }
}
