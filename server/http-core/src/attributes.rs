//! Extended attributes, of files that may be open only as places. All here may block.

use std::os::fd::BorrowedFd;

use rustix::io::Errno;

use crate::files::failure;
use crate::places::proc_path;
use crate::response::Failure;

/// The empty attribute of a directory that was made only to hold an upload, and goes with its last entry.
pub const IMPLIED: &str = "user.spiral.implied";
/// Most values fit the first room, and Linux has none that is too long for the second.
const ROOM_BYTES: [usize; 2] = [512, 64 << 10];

/// `None` if the file has no such attribute that this process can read.
pub fn get(place: BorrowedFd<'_>, name: &str) -> Result<Option<Vec<u8>>, Failure> {
    let path = proc_path(place);
    for room_bytes in ROOM_BYTES {
        let mut value = vec![0; room_bytes];
        match rustix::fs::getxattr(&path, name, &mut value[..]) {
            Ok(len) => {
                value.truncate(len);
                return Ok(Some(value));
            }
            Err(Errno::RANGE) => {}
            Err(Errno::NODATA | Errno::OPNOTSUPP | Errno::ACCESS | Errno::PERM) => break,
            Err(errno) => return Err(failure(errno, &path)),
        }
    }
    Ok(None)
}
