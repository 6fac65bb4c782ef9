//! Lets a node forget the send keys that it was given.
//!
//! TLS keeps them from the network, but leaves what it decrypts in buffers that nobody wipes. So each key
//! crosses behind a pad. The pads come from a chain of hashes that cannot be walked back, and whose start
//! never crosses: once a pad is used, what is left in those buffers is noise.

use std::io;

use aws_lc_rs::agreement::{EphemeralPrivateKey, UnparsedPublicKey, X25519, agree_ephemeral};
use aws_lc_rs::digest::{SHA512, digest};
use aws_lc_rs::error::Unspecified;
use aws_lc_rs::rand::SystemRandom;
use nbd_proto::record::SendKey;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use zeroize::{Zeroizing, zeroize_stack};

const STACK_BYTES: usize = 8192;

/// One end's place in the chain.
pub struct KeyRatchet(Box<Zeroizing<[u8; 32]>>);

impl KeyRatchet {
    /// Both ends call this as the tunnel opens.
    pub async fn agree(stream: &mut (impl AsyncRead + AsyncWrite + Unpin)) -> io::Result<Self> {
        let failed = |_| io::Error::other("the tunnel's key exchange failed");
        let mine = EphemeralPrivateKey::generate(&X25519, &SystemRandom::new()).map_err(failed)?;
        stream.write_all(mine.compute_public_key().map_err(failed)?.as_ref()).await?;
        stream.flush().await?;
        let mut theirs = [0; 32];
        let mut ratchet = Self(Box::default());
        stream.read_exact(&mut theirs).await?;
        let started = ratchet.start(mine, theirs);
        zeroize_stack::<STACK_BYTES>();
        started.map(|()| ratchet).map_err(failed)
    }

    /// Hides the next key that is sent, or brings out the next that arrived.
    pub fn mask(&mut self, key: &mut SendKey) {
        self.step(key);
        zeroize_stack::<STACK_BYTES>();
    }

    /// This and `step` have frames of their own, for their callers to wipe.
    #[inline(never)]
    fn start(&mut self, mine: EphemeralPrivateKey, theirs: [u8; 32]) -> Result<(), Unspecified> {
        agree_ephemeral(mine, UnparsedPublicKey::new(&X25519, theirs), Unspecified, |secret| {
            self.0.copy_from_slice(secret);
            Ok(())
        })
    }

    #[inline(never)]
    fn step(&mut self, key: &mut SendKey) {
        let hash = digest(&SHA512, &self.0[..]);
        let (next, pad) = hash.as_ref().split_last_chunk().expect("a hash has 64 bytes");
        self.0.copy_from_slice(next);
        key.mask(pad);
    }
}

#[cfg(test)]
mod tests {
    use nbd_proto::record::Cipher;

    use super::*;

    #[tokio::test]
    async fn a_key_crosses_in_another_guise_each_time() {
        let (mut near, mut far) = tokio::io::duplex(64);
        let (mut sender, mut receiver) =
            tokio::try_join!(KeyRatchet::agree(&mut near), KeyRatchet::agree(&mut far)).unwrap();
        let key = SendKey::new(Cipher::Aes256Gcm, &[7; 32], &[8; 12]).unwrap();
        let mut seen = vec![key.clone()];
        for _ in 0..3 {
            let mut crossing = key.clone();
            sender.mask(&mut crossing);
            assert!(!seen.contains(&crossing));
            seen.push(crossing.clone());
            receiver.mask(&mut crossing);
            assert_eq!(crossing, key);
        }
    }
}
