//! Has promtool run the alert rules on what `/metrics` said before a fault, and on what it says during it.

use std::collections::BTreeMap;

use serde_json::json;

use super::*;

const RULES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy/monitoring/alerts.yml");
/// Longer than any rule waits, so that one which fires on a healthy server does so in this time.
const HEALTHY_MINUTES: u32 = 70;

/// Each series with its value.
type Scrape = BTreeMap<String, f64>;

/// What a server's metrics were while it was healthy.
pub struct Alerts<'a> {
    bed: &'a Bed,
    healthy: Scrape,
}

impl<'a> Alerts<'a> {
    /// The admin port must be running.
    #[track_caller]
    pub fn watch(bed: &'a Bed) -> Self {
        recovers(bed);
        Self { bed, healthy: scrape(bed) }
    }

    /// Forgets a metric's healthy values, as if its node had joined only since.
    pub fn without(mut self, metric: &str) -> Self {
        self.healthy.retain(|series, _| !series.starts_with(metric));
        self
    }

    /// Asserts that no rule fires before the fault, and that `alert` does if the metrics stay as they are now for `minutes`.
    #[track_caller]
    pub fn fires(&self, alert: &str, minutes: u32) {
        self.await_firing(alert, minutes, None);
    }

    /// The same if a counter goes on growing each minute as it has since the fault.
    #[track_caller]
    pub fn fires_while_growing(&self, alert: &str, minutes: u32, counter: &str) {
        self.await_firing(alert, minutes, Some(counter));
    }

    #[track_caller]
    fn await_firing(&self, alert: &str, minutes: u32, growing: Option<&str>) {
        let test = self.bed.dir.path().join("alerts.json");
        let mut said = Vec::new();
        let has_fired = spiral_lab::wait_until(TIMEOUT, || {
            fs::write(&test, self.scenario(alert, minutes, growing)).unwrap();
            let mut promtool = Command::new(built("stock/usr/bin/promtool"));
            let output = promtool.args(["test", "rules"]).arg(&test).output().unwrap();
            said = [output.stdout, output.stderr].concat();
            output.status.success()
        });
        assert!(has_fired, "{alert}: {}\n{:#?}", String::from_utf8_lossy(&said), scrape(self.bed));
    }

    fn scenario(&self, alert: &str, minutes: u32, growing: Option<&str>) -> String {
        let faulty = scrape(self.bed);
        let mut histories = BTreeMap::new();
        for series in self.healthy.keys().chain(faulty.keys()) {
            let before = self.healthy.get(series);
            let past = match before {
                Some(value) => format!("{value}+0x{HEALTHY_MINUTES}"),
                None => format!("_x{HEALTHY_MINUTES} _"),
            };
            let future = match faulty.get(series) {
                Some(value) if growing.is_some_and(|counter| series.starts_with(counter)) => {
                    format!("{value}+{}x{minutes}", value - before.unwrap_or(&0.0))
                }
                Some(value) => format!("{value}+0x{minutes}"),
                None => "stale".into(),
            };
            histories
                .insert(series, json!({"series": series, "values": format!("{past} {future}")}));
        }
        let end = HEALTHY_MINUTES + 1 + minutes;
        let checks = json!([
            {
                "expr": format!("max_over_time(ALERTS[{HEALTHY_MINUTES}m])"),
                "eval_time": format!("{HEALTHY_MINUTES}m"),
                "exp_samples": [],
            },
            {
                "expr": format!("max(max_over_time(ALERTS{{alertname='{alert}',alertstate='firing'}}[{end}m]))"),
                "eval_time": format!("{end}m"),
                "exp_samples": [{"labels": "{}", "value": 1}],
            },
        ]);
        let series: Vec<_> = histories.into_values().collect();
        let test = json!({"interval": "1m", "input_series": series, "promql_expr_test": checks});
        json!({"rule_files": [RULES], "tests": [test]}).to_string()
    }
}

/// Like Prometheus, it adds the series `up`.
fn scrape(bed: &Bed) -> Scrape {
    let is_up = bed.server.listens_on(9753);
    let mut scrape = Scrape::from([(r#"up{job="spiral"}"#.into(), u8::from(is_up).into())]);
    if is_up {
        for line in get(bed, "/metrics").1.lines().filter(|line| !line.starts_with('#')) {
            let (series, value) = line.rsplit_once(' ').unwrap();
            scrape.insert(series.into(), value.parse().unwrap());
        }
    }
    scrape
}

#[test]
fn every_rule_is_made_to_fire() {
    let rules = fs::read_to_string(RULES).unwrap();
    let names: Vec<_> =
        rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")).collect();
    assert_eq!(names.len(), rules.matches("expr:").count());
    for name in names {
        assert!(include_str!("../failures.rs").contains(&format!("(\"{name}\", ")), "{name}");
    }
}
