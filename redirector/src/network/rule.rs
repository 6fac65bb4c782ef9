//! The routing rule that leads marked packets to the capture device, and its rank among the other rules.
//!
//! A rule that is added with no priority, as by `wg-quick`, goes just ahead of the first one that has any. So
//! this rule cannot stay first by itself. Priority 0 would, but the rules that follow it then all get 0 too,
//! in the reverse of the order that their makers count on.

use nbd_proto::control::MARK;
use serde_json::Value;

use super::{Error, TABLE, run};

/// Right after the rule for local addresses, and ahead of those that VPNs usually add.
const USUAL_PRIORITY: u64 = 8;
const LOCAL_TABLE: &str = "255";

/// The rules of one address family that a marked packet could match, in the kernel's order.
pub struct Rules {
    family: &'static str,
    rules: Vec<Rule>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Rule {
    priority: u64,
    is_ours: bool,
}

impl Rules {
    /// `family` is `ip`'s flag for it.
    pub fn read(family: &'static str) -> Result<Self, Error> {
        let command = format!("ip {family} -json -Numeric rule list");
        let listing: Vec<Value> = serde_json::from_str(&run(&command)?)
            .map_err(|error| Error::Failed(command, error.to_string()))?;
        Ok(Self { family, rules: listing.iter().filter_map(Rule::parse).collect() })
    }

    pub fn has_ours(&self) -> bool {
        self.rules.iter().any(|rule| rule.is_ours)
    }

    /// The priority of another rule that comes first.
    pub fn outranked_by(&self) -> Option<u64> {
        self.rules.first().filter(|rule| !rule.is_ours).map(|rule| rule.priority)
    }

    /// Puts the rule ahead of all others, and back in its usual place once that is far enough ahead.
    pub fn repair(&self) -> Result<(), Error> {
        let wanted = self.wanted_priority();
        if !self.ours().any(|priority| priority == wanted) {
            self.change("add", wanted)?;
        }
        let mut others = self.ours().filter(|priority| *priority != wanted);
        others.try_for_each(|priority| self.change("delete", priority))?;
        // Among rules of one priority, the oldest comes first.
        match self.outranked_by() {
            Some(0) => Err(Error::Outranked(self.family)),
            _ => Ok(()),
        }
    }

    pub fn remove(&self) -> Result<(), Error> {
        self.ours().try_for_each(|priority| self.change("delete", priority))
    }

    fn wanted_priority(&self) -> u64 {
        let first_other = self.rules.iter().find(|rule| !rule.is_ours);
        first_other.map_or(u64::MAX, |rule| rule.priority.saturating_sub(1)).min(USUAL_PRIORITY)
    }

    fn ours(&self) -> impl Iterator<Item = u64> {
        self.rules.iter().filter(|rule| rule.is_ours).map(|rule| rule.priority)
    }

    fn change(&self, verb: &str, priority: u64) -> Result<(), Error> {
        let family = self.family;
        run(&format!("ip {family} rule {verb} priority {priority} fwmark {MARK} table {TABLE}"))
            .map(drop)
    }
}

impl Rule {
    /// `None` for a rule that cannot take a marked packet to a client.
    fn parse(rule: &Value) -> Option<Self> {
        let hexadecimal =
            |key: &str| u32::from_str_radix(rule[key].as_str()?.trim_start_matches("0x"), 16).ok();
        let is_inverted = rule.get("not").is_some();
        let mark = hexadecimal("fwmark");
        let mask = hexadecimal("fwmask").unwrap_or(u32::MAX);
        let is_for_others = mark.is_some_and(|mark| (mark ^ MARK) & mask != 0)
            || rule["iif"].as_str().is_some_and(|device| device != "lo");
        if rule["table"] == LOCAL_TABLE || is_for_others && !is_inverted {
            return None;
        }
        let table = rule["table"].as_str().and_then(|table| table.parse().ok());
        let is_ours = !is_inverted && mark == Some(MARK) && table == Some(TABLE);
        Some(Self { priority: rule["priority"].as_u64()?, is_ours })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn with_ours_at_eight(other: Value) -> Rules {
        let listing = [
            json!({"priority": 0, "table": "255"}),
            other,
            json!({"priority": 8, "fwmark": "0x5350", "table": "21328"}),
            json!({"priority": 32766, "table": "254"}),
        ];
        Rules { family: "-4", rules: listing.iter().filter_map(Rule::parse).collect() }
    }

    #[test]
    fn only_a_rule_that_a_marked_packet_could_match_outranks() {
        for (other, outranks) in [
            (json!({"priority": 5, "table": "254", "suppress_prefixlen": 0}), true),
            (json!({"priority": 5, "not": null, "fwmark": "0xca6c", "table": "7"}), true),
            (json!({"priority": 5, "fwmark": "0x50", "fwmask": "0xff", "table": "7"}), true),
            (json!({"priority": 5, "iif": "lo", "table": "7"}), true),
            (json!({"priority": 5, "fwmark": "0x7", "table": "7"}), false),
            (json!({"priority": 5, "iif": "eth1", "table": "7"}), false),
        ] {
            let rules = with_ours_at_eight(other.clone());
            assert_eq!(rules.outranked_by(), outranks.then_some(5), "{other}");
            assert_eq!(rules.wanted_priority(), if outranks { 4 } else { 8 }, "{other}");
        }
    }
}
