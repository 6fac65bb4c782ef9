//! Gives each segment of a flow an IPv4 identification of its own.
//!
//! A client joins fragments by that number, so two segments that share one can give it a mixture of both, which only
//! TCP's short checksum would catch. The kernel sets one aside for each segment of a packet. But a packet that is cut
//! for two nodes, or to a smaller MTU, makes more segments than that. So a flow counts for itself, and stays with the
//! kernel's count whenever that is ahead.

use spiral_datalink::{Header, id_after};

#[derive(Default)]
pub struct IpIds {
    next: Option<u16>,
}

impl IpIds {
    /// Numbers a packet of `len` bytes, just before it is passed to its sender. One without payload is too short to
    /// be fragmented.
    pub fn assign(&mut self, header: &mut Header, len: usize, mss: u16) {
        let Some(kernels) = header.id().filter(|_| len > 0) else { return };
        let first = match self.next {
            Some(next) if next.wrapping_sub(kernels).cast_signed() > 0 => next,
            _ => kernels,
        };
        header.set_id(first);
        self.next = Some(id_after(first, len.div_ceil(mss.into())));
    }
}

#[cfg(test)]
mod tests {
    use spiral_datalink::Tuple;

    use super::*;

    #[test]
    fn the_parts_of_a_packet_share_no_id_with_each_other_or_with_the_next_packet() {
        let server = "192.0.2.1:80".parse().unwrap();
        let client = "192.0.2.2:4000".parse().unwrap();
        let mut ids = IpIds::default();
        let mut assign = |kernels, len| {
            let mut header = Header::bare(Tuple { server, client }, 0, 0);
            header.set_id(kernels);
            ids.assign(&mut header, len, 1000);
            header.id().unwrap()
        };
        // The kernel's four segments make five, across the wrap.
        assert_eq!([assign(65_534, 1500), assign(65_534, 2500)], [65_534, 0]);
        assert_eq!(assign(2, 1000), 3);
        assert_eq!(assign(50, 1000), 50);
    }
}
