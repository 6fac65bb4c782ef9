//! An experiment's results: a Markdown table on standard output, and JSON and SVG files.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;
use serde_json::{Value, json};

/// One figure of every run.
#[derive(Clone, Default)]
pub struct Figure {
    pub runs: Vec<f64>,
    pub decimals: usize,
}

pub struct Table {
    /// Of its files.
    pub name: String,
    /// What the figures are, with their unit.
    title: String,
    /// The first is over the rows' labels.
    columns: Vec<String>,
    rows: Vec<(String, Vec<Figure>)>,
    /// Whether all columns have one unit and the rows an order, so that lines can show them.
    is_chart: bool,
}

impl Figure {
    pub fn of<T>(runs: &[T], decimals: usize, value: impl Fn(&T) -> f64) -> Self {
        Self { runs: runs.iter().map(value).collect(), decimals }
    }

    /// The median, the least and the greatest.
    fn spread(&self) -> [f64; 3] {
        let mut sorted = self.runs.clone();
        sorted.sort_by(f64::total_cmp);
        [sorted.len() / 2, 0, sorted.len() - 1].map(|at| sorted[at])
    }
}

impl Table {
    pub fn new(name: &str, title: &str, columns: &[&str]) -> Self {
        let columns = columns.iter().map(|column| (*column).to_owned()).collect();
        Self { name: name.into(), title: title.into(), columns, rows: Vec::new(), is_chart: false }
    }

    pub fn chart(name: &str, title: &str, columns: &[&str]) -> Self {
        Self { is_chart: true, ..Self::new(name, title, columns) }
    }

    pub fn row(&mut self, label: impl ToString, figures: impl IntoIterator<Item = Figure>) {
        self.rows.push((label.to_string(), figures.into_iter().collect()));
    }

    pub fn publish(&self, dir: &Path, stolen_percent: u64) -> Result<()> {
        println!(
            "\n{}\n\n| {} |\n|{}",
            self.title,
            self.columns.join(" | "),
            "---|".repeat(self.columns.len())
        );
        for (label, figures) in &self.rows {
            let cells = figures.iter().map(|figure| {
                let [median, least, greatest] = figure.spread();
                let decimals = figure.decimals;
                format!(" {median:.decimals$} ({least:.decimals$}–{greatest:.decimals$}) |")
            });
            println!("| {label} |{}", cells.collect::<String>());
        }
        let rows = self.rows.iter().map(|(label, figures)| {
            let figures = self.columns[1..].iter().zip(figures);
            let figures = figures.map(|(column, figure)| json!({"column": column, "median": figure.spread()[0], "runs": figure.runs}));
            json!({"label": label, "figures": figures.collect::<Value>()})
        });
        let document = json!({"title": self.title, "stolen_percent": stolen_percent, "rows": rows.collect::<Value>()});
        std::fs::create_dir_all(dir)?;
        std::fs::write(dir.join(format!("{}.json", self.name)), format!("{document:#}\n"))?;
        if self.is_chart { self.draw(&dir.join(format!("{}.svg", self.name))) } else { Ok(()) }
    }

    fn draw(&self, path: &Path) -> Result<()> {
        /// They stay apart for readers who cannot tell red from green.
        const COLOURS: [RGBColor; 6] = [
            RGBColor(213, 94, 0),
            RGBColor(0, 114, 178),
            RGBColor(0, 158, 115),
            RGBColor(204, 121, 167),
            RGBColor(230, 159, 0),
            RGBColor(120, 120, 120),
        ];
        let top = self
            .rows
            .iter()
            .flat_map(|(_, figures)| figures)
            .map(|figure| figure.spread()[2])
            .fold(0.0, f64::max);
        let area = SVGBackend::new(path, (720, 420)).into_drawing_area();
        area.fill(&WHITE)?;
        let mut builder = ChartBuilder::on(&area);
        builder
            .caption(&self.title, ("sans-serif", 20))
            .margin(16)
            .x_label_area_size(44)
            .y_label_area_size(48);
        let mut chart = builder.build_cartesian_2d(0..self.rows.len() - 1, 0.0..top * 1.05)?;
        let label =
            |at: &usize| self.rows.get(*at).map(|(label, _)| label.clone()).unwrap_or_default();
        let mut mesh = chart.configure_mesh();
        mesh.disable_x_mesh()
            .light_line_style(TRANSPARENT)
            .label_style(("sans-serif", 16))
            .x_desc(&self.columns[0])
            .x_label_formatter(&label)
            .draw()?;
        for (index, (name, colour)) in self.columns[1..].iter().zip(COLOURS).enumerate().rev() {
            let spreads = self.rows.iter().map(|(_, figures)| figures[index].spread()).enumerate();
            let style = colour.stroke_width(2);
            chart.draw_series(spreads.clone().map(|(at, [median, least, greatest])| {
                ErrorBar::new_vertical(at, least, median, greatest, colour.filled(), 7)
            }))?;
            let line = chart.draw_series(LineSeries::new(
                spreads.map(|(at, [median, ..])| (at, median)),
                style,
            ))?;
            line.label(name).legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
        }
        chart
            .configure_series_labels()
            .position(SeriesLabelPosition::UpperLeft)
            .label_font(("sans-serif", 16))
            .background_style(WHITE)
            .draw()?;
        Ok(area.present()?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_becomes_json_with_its_medians_and_a_chart_with_its_names_as_text() {
        let dir = tempfile::tempdir().unwrap();
        let mut table = Table::chart("name", "Title", &["Nodes", "a < b"]);
        for nodes in [1.0, 2.0] {
            table.row(nodes, [Figure::of(&[9.0, 1.0, 2.0], 1, |run| run * nodes)]);
        }
        table.publish(dir.path(), 0).unwrap();
        let read = |name| std::fs::read_to_string(dir.path().join(name)).unwrap();
        let document: Value = serde_json::from_str(&read("name.json")).unwrap();
        assert_eq!(
            document["rows"][1]["figures"][0],
            json!({"column": "a < b", "median": 4.0, "runs": [18.0, 2.0, 4.0]})
        );
        assert!(read("name.svg").contains("a &lt; b"));
    }
}
