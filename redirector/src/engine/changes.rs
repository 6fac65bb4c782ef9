//! Tells from a node's answer that a pin's blocks have not changed since before their file was mapped.
//!
//! Such a pin is as good as one that was taken before the map, and checked just now. So if the map was confirmed at once, the
//! proof is complete after one round trip.

use std::collections::HashMap;

use nbd_proto::tunnel::Changes;

use super::NodeId;

/// A place in the order of an engine's events.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(u64);

#[derive(Default)]
pub struct ChangeNumbers {
    /// For each node, the number that its last change had at some time, and when that was heard.
    heard: HashMap<NodeId, (u64, Moment)>,
    now: Moment,
}

impl ChangeNumbers {
    pub fn now(&self) -> Moment {
        self.now
    }

    /// Takes a pin's answer, and returns a moment since which its blocks are unchanged.
    ///
    /// The older the moment, the more of the holds under way it serves. So it moves on only when it must.
    pub fn unchanged_since(&mut self, node: NodeId, changes: Changes) -> Moment {
        match self.heard.get(&node) {
            Some(&(number, heard)) if changes.to_range <= number => heard,
            _ => {
                self.now.0 += 1;
                self.heard.insert(node, (changes.to_node, self.now));
                self.now
            }
        }
    }

    /// The node's next tunnel may lead to another process, which counts from the start.
    pub fn forget(&mut self, node: NodeId) {
        self.heard.remove(&node);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_number_that_was_heard_earlier_on_the_same_tunnel_vouches_for_a_pin() {
        fn vouches(numbers: &mut ChangeNumbers, node: usize, to_range: u64, to_node: u64) -> bool {
            let mapped = numbers.now();
            numbers.unchanged_since(NodeId(node), Changes { to_range, to_node }) <= mapped
        }
        let numbers = &mut ChangeNumbers::default();
        assert!(!vouches(numbers, 0, 1, 5));
        assert!(vouches(numbers, 0, 5, 9));
        assert!(!vouches(numbers, 0, 6, 9));
        assert!(vouches(numbers, 0, 6, 9));
        assert!(!vouches(numbers, 1, 1, 9));
        numbers.forget(NodeId(0));
        assert!(!vouches(numbers, 0, 1, 2));
    }
}
