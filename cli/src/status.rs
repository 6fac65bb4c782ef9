//! `spiral status`.

use std::io::Write;

use anyhow::{Context, Result};
use indicatif::HumanBytes;
use serde_json::Value;
use spiral_config::HostArgs;

#[derive(clap::Args)]
pub struct Args {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    host: HostArgs,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let socket = self.host.load()?.control_socket();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let json = runtime
            .block_on(spiral_tp::status(&socket))
            .with_context(|| format!("no redirector answers at {}", socket.display()))?;
        let text = if self.json { json } else { lines(&serde_json::from_str(&json)?).join("\n") };
        Ok(writeln!(std::io::stdout(), "{text}")?)
    }
}

fn lines(status: &Value) -> Vec<String> {
    let bytes = |count: &Value| HumanBytes(count.as_u64().unwrap_or(0));
    let entries = |key: &str| status[key].as_object().into_iter().flatten();
    let mut lines = vec![
        format!(
            "flows        {}, with {} pins, on ports {}",
            status["flows"], status["pins"], status["ports"]
        ),
        format!(
            "third-party  {}, of which the server relayed {}",
            bytes(&status["third_party_bytes"]),
            bytes(&status["relayed_bytes"])
        ),
    ];
    lines.extend(entries("ordinary").map(|(why, amount)| {
        format!("ordinary     {why}: {} in {} ranges", bytes(&amount["bytes"]), amount["ranges"])
    }));
    lines.extend(
        entries("drops").map(|(why, count)| format!("dropped      {why}: {count} packets")),
    );
    lines.extend(
        entries("resets").map(|(why, count)| format!("reset        {why}: {count} connections")),
    );
    for node in status["nodes"].as_array().into_iter().flatten() {
        let (sent, saved) = (bytes(&node["sent_bytes"]), bytes(&node["saved_bytes"]));
        let state = match node["connected"].as_bool() {
            Some(true) => format!(
                "sent {sent}, sealed {}, dropped {} packets, holds {} pins and {saved} of saved versions",
                bytes(&node["sealed_bytes"]),
                node["dropped_packets"],
                node["pins"]
            ),
            _ => "down".to_owned(),
        };
        lines.push(format!(
            "node         {}: {state}",
            node["address"].as_str().unwrap_or_default()
        ));
    }
    lines
}
