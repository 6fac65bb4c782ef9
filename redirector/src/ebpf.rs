//! What is the same for all eBPF objects: how their maps are passed on, and how a failure to load one is put.

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use aya::maps::{Map, MapData, MapError};
use aya::programs::ProgramError;

pub type Error = Box<dyn std::error::Error + Send + Sync>;

/// A descriptor of a map that has just been loaded.
pub fn descriptor(map: Option<&Map>) -> io::Result<OwnedFd> {
    match map {
        Some(Map::HashMap(data) | Map::Array(data) | Map::RingBuf(data)) => {
            data.fd().as_fd().try_clone_to_owned()
        }
        _ => Err(io::Error::other("the program lacks a map")),
    }
}

/// The map behind a descriptor that another process has passed on.
pub fn open<T: TryFrom<Map, Error = MapError>>(descriptor: &OwnedFd) -> io::Result<T> {
    let map = MapData::from_fd(descriptor.try_clone()?).and_then(Map::from_map_data);
    map.and_then(T::try_from).map_err(io::Error::other)
}

/// The error and its cause, without the verifier's log, which runs to thousands of lines.
pub fn describe(error: &(dyn std::error::Error + 'static)) -> String {
    let cause = std::iter::successors(error.source(), |error| error.source()).last();
    match (error.downcast_ref(), cause) {
        (Some(ProgramError::LoadError { io_error, .. }), _) => {
            format!("the kernel refused the program: {io_error}")
        }
        (_, Some(cause)) => format!("{error}: {cause}"),
        (_, None) => error.to_string(),
    }
}

#[cfg(test)]
pub fn assert_built_from(object: &[u8], source: &[u8]) {
    let digest = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, source);
    let text: String = digest.as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
    assert!(object.windows(text.len()).any(|window| window == text.as_bytes()), "run `make ebpf`");
}
