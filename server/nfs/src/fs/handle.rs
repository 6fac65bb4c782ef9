//! NFS file handles: the kernel's own handle, signed.
//!
//! The kernel opens any inode of a file system by its handle, and inode numbers are easy to guess. The
//! signature limits a client to what this server has shown it. It covers the export's root too, so a
//! handle stops working when the export's path comes to mean another directory. docs/protocol.md has the format.

use std::path::Path;
use std::{fs, io};

use aws_lc_rs::{constant_time, digest, hmac};
use spiral_config::UrlPath;
use spiral_sys::handle::Handle;

use crate::error::Error;

const FORMAT: u8 = 1;
const TAG_BYTES: usize = 16;
const KEY_FILE: &str = "nfs-key";
const KEY_PREFIX: &str = "spiral-nfs-key 1 ";

#[derive(Clone)]
pub struct Key(hmac::Key);

/// What a handle says, before its signature is checked.
pub struct Claimed<'a> {
    pub export: u64,
    inode: Handle,
    whole: &'a [u8],
}

impl<'a> Claimed<'a> {
    pub fn parse(whole: &'a [u8]) -> Option<Self> {
        let (export, rest) = whole.strip_prefix(&[FORMAT])?.split_first_chunk()?;
        let (kind, bytes) = rest.split_last_chunk::<TAG_BYTES>()?.0.split_first()?;
        Some(Self { export: u64::from_be_bytes(*export), inode: Handle::new(*kind, bytes)?, whole })
    }
}

/// A number for a path, which stays the same when exports are added or put in another order.
pub fn path_id(path: &UrlPath) -> u64 {
    let hash = digest::digest(&digest::SHA256, path.to_string().as_bytes());
    u64::from_be_bytes(*hash.as_ref().first_chunk().expect("a hash is longer"))
}

impl Key {
    /// The stored key, or if there is none, one that is good for nothing but a check.
    pub fn try_out(state_dir: &Path) -> Result<Self, Error> {
        match state_dir.join(KEY_FILE).exists() {
            true => Self::load(state_dir),
            false => Ok(Self(hmac::Key::new(hmac::HMAC_SHA256, &[]))),
        }
    }

    /// Makes the key if there is none.
    pub fn load(state_dir: &Path) -> Result<Self, Error> {
        let path = state_dir.join(KEY_FILE);
        let read = || {
            if !path.try_exists()? {
                let text = format!("{KEY_PREFIX}{:032x}\n", spiral_sys::random_u128()?);
                spiral_sys::stable_file::replace(&path, text.as_bytes())?;
            }
            Self::parse(&fs::read(&path)?).ok_or(io::Error::other(
                "it is damaged or from a later release; restore it, or remove it and have every client mount again",
            ))
        };
        read().map_err(|error| Error::State(path, error))
    }

    pub fn sign(&self, export: u64, root: &Handle, inode: &Handle) -> Vec<u8> {
        let mut handle =
            [&[FORMAT][..], &export.to_be_bytes(), &[inode.kind()], inode.bytes()].concat();
        let mut context = hmac::Context::with_key(&self.0);
        context.update(&[
            root.bytes().len().try_into().expect("a kernel handle is short"),
            root.kind(),
        ]);
        context.update(root.bytes());
        context.update(&handle);
        handle.extend(&context.sign().as_ref()[..TAG_BYTES]);
        handle
    }

    /// A name that only this key gives. No handle's signature covers a text that begins so.
    pub fn name(&self) -> String {
        let tag = hmac::sign(&self.0, b"the server's name");
        tag.as_ref()[..TAG_BYTES]
            .iter()
            .fold("spiral-".into(), |name, byte| format!("{name}{byte:02x}"))
    }

    pub fn verify(&self, root: &Handle, claimed: &Claimed<'_>) -> Option<Handle> {
        let expected = self.sign(claimed.export, root, &claimed.inode);
        constant_time::verify_slices_are_equal(&expected, claimed.whole)
            .ok()
            .map(|()| claimed.inode)
    }

    fn parse(text: &[u8]) -> Option<Self> {
        let digits = str::from_utf8(text).ok()?.strip_prefix(KEY_PREFIX)?.trim_end();
        let secret = u128::from_str_radix(digits, 16).ok().filter(|_| digits.len() == 32)?;
        Some(Self(hmac::Key::new(hmac::HMAC_SHA256, &secret.to_be_bytes())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Clients keep handles across an upgrade of the server, so these bytes must never change.
    #[test]
    fn format_1_and_no_changed_bit_of_it_verifies() {
        let key = Key::parse(b"spiral-nfs-key 1 000102030405060708090a0b0c0d0e0f\n").unwrap();
        let [root, inode] =
            [2, 12].map(|number| Handle::new(1, &[number, 0, 0, 0, 9, 9, 9, 9]).unwrap());
        let handle = key.sign(path_id(&"/vol0/".parse().unwrap()), &root, &inode);
        let text: String = handle.iter().map(|byte| format!("{byte:02x}")).collect();
        assert_eq!(text, "01b1627bde58976d64010c00000009090909fff784f77034bf44c0795e164ff39700");

        let verify = |root, handle: &[u8]| key.verify(root, &Claimed::parse(handle)?);
        assert_eq!((verify(&root, &handle), verify(&inode, &handle)), (Some(inode), None));
        for bit in 0..8 * handle.len() {
            let mut forged = handle.clone();
            forged[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(verify(&root, &forged), None);
        }
    }
}
