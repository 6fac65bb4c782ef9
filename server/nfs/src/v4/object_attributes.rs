//! The attributes in which a pathless object differs from a file.

use spiral_nfs_proto::extension::{NOPATHOBJ, OBJPENDING, OBJSET, SATTRSUPPORT, SRCHATTRLIST};
use spiral_nfs_proto::v4::attr;
use spiral_objects::Item;

use super::bitmap::Bitmap;
use crate::status::Outcome;
use crate::xdr::Writer;

/// The attributes that files do not have.
pub const OWN: Bitmap = Bitmap::of(&[
    attr::FS_LOCATIONS,
    attr::FS_LOCATIONS_INFO,
    SATTRSUPPORT,
    SRCHATTRLIST,
    OBJPENDING,
]);

/// Writes an attribute whose value is not as for a file, and returns whether it is one of those.
pub fn write_attribute(item: &Item, number: u32, out: &mut Writer) -> Outcome<bool> {
    // A set is a file system's root, on the server that the client is talking to.
    let path = |out: &mut Writer| {
        let name = item.set().and_then(|set| set.name.as_ref());
        name.iter().fold(out.count(name.iter().count()), |out, name| out.bytes(name));
    };
    match number {
        attr::TYPE => _ = out.u32(if item.row.is_set() { OBJSET } else { NOPATHOBJ }),
        attr::LINK_SUPPORT | attr::SYMLINK_SUPPORT | attr::CANSETTIME => _ = out.bool(false),
        attr::FS_LOCATIONS => {
            path(out);
            path(out.count(1).count(1).bytes(""));
        }
        attr::FS_LOCATIONS_INFO => {
            let flags = 0;
            let valid_for = 0;
            let currency = 0;
            let info = [];
            let server = "";
            path(out.u32(flags).u32(valid_for));
            path(out.count(1).count(1).u32(currency).bytes(info).bytes(server));
        }
        SATTRSUPPORT => _ = out.bool(true),
        SRCHATTRLIST => _ = out.raw(&item.tags()?.encode()),
        OBJPENDING => _ = out.bool(item.row.pending),
        _ => return Ok(false),
    }
    Ok(true)
}
