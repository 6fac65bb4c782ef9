//! What a lab's daemons say of themselves.

use anyhow::{Context, Result};
use serde_json::Value;
use spiral_run_dir::attached::Attached;
use spiral_run_dir::condition::{Condition, MemberCondition, MemberState};

use super::Lab;

impl Lab {
    /// The redirector's `spiral status --json`.
    pub fn status(&self) -> Result<Value> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        Ok(serde_json::from_str(&runtime.block_on(spiral_tp::status(&self.control_socket()))?)?)
    }

    /// How many the redirector has had, by any method.
    pub fn captured_packets(&self) -> Result<u64> {
        let status = self.status()?;
        let counts =
            status["captured_packets"].as_object().context("the status has no such count")?;
        Ok(counts.values().filter_map(Value::as_u64).sum())
    }

    /// Whether no flow and no pin is left, in the redirector or on any node that it talks to.
    pub fn is_idle(&self) -> Result<bool> {
        let status = self.status()?;
        let is_empty = |node: &Value| node["pins"] == 0 && node["saved_bytes"] == 0;
        Ok(status["flows"] == 0
            && status["pins"] == 0
            && status["nodes"].as_array().into_iter().flatten().all(is_empty))
    }

    /// What a volume's attach has published.
    pub fn attached(&self, volume: usize) -> Option<Attached> {
        Attached::find(&self.run_dir, spiral_volume::mounted_device(&self.volumes[volume])?)
    }

    /// What a volume's attach reports.
    pub fn condition(&self, volume: usize) -> Option<Condition> {
        Condition::read(&self.run_dir, spiral_volume::mounted_device(&self.volumes[volume])?)
    }

    /// Whether all of a volume's copies are there, current and equal.
    pub fn is_settled(&self, volume: usize) -> bool {
        let is_current =
            |member: &MemberCondition| member.state == MemberState::Current && !member.is_missing();
        self.condition(volume).is_some_and(|condition| {
            let members = &condition.members;
            !members.is_empty()
                && members.iter().all(is_current)
                && condition.comparison.new_bytes == 0
                && condition.comparison.unresolved_bytes == 0
        })
    }
}
