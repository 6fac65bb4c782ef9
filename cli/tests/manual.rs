//! The manual's links lead somewhere, and it names every reason that the daemons count.

use std::fs;
use std::path::{Path, PathBuf};

fn checkout() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(checkout().join(path)).unwrap()
}

fn files_in(dir: &Path, extension: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|its| its == extension)).collect()
}

/// A page without its blocks of code.
fn prose(page: &Path) -> String {
    read(page).split("```").step_by(2).collect()
}

/// As GitHub makes them.
fn anchors(page: &Path) -> Vec<String> {
    let text = prose(page).to_lowercase();
    let headings = text.lines().filter_map(|line| line.strip_prefix('#'));
    let is_kept = |c: char| c.is_alphanumeric() || " -_".contains(c);
    headings.map(|heading| heading.replace(|c| !is_kept(c), "").trim().replace(' ', "-")).collect()
}

#[test]
fn every_link_leads_to_a_file_and_a_heading_and_the_readme_leads_to_every_page() {
    let pages = files_in(&checkout().join("docs"), "md");
    let mut broken = Vec::new();
    for page in files_in(&checkout(), "md").iter().chain(&pages) {
        for link in prose(page).split("](").skip(1).map(|rest| rest.split(')').next().unwrap()) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let is_good = target.exists()
                && (anchor.is_empty() || anchors(&target).iter().any(|known| known == anchor));
            if !is_good && !link.contains("://") {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    let readme = read("README.md");
    let names = pages.iter().map(|page| format!("(docs/{})", page.file_name().unwrap().display()));
    broken.extend(names.filter(|link| !readme.contains(link)));
    assert_eq!(broken, [""; 0]);
}

/// The variants of the file's enums, as the status spells them.
fn variants(source: &str) -> Vec<String> {
    let text = read(source);
    let bodies = text.split("pub enum ").skip(1).map(|rest| rest.split("\n}").next().unwrap());
    let lines = bodies.flat_map(|body| body.lines().skip(1)).map(str::trim);
    let names = lines
        .filter(|line| line.starts_with(char::is_uppercase))
        .map(|line| line.split([',', ' ']).next().unwrap());
    let spell =
        |c: char| if c.is_uppercase() { format!("-{}", c.to_lowercase()) } else { c.into() };
    names.map(|name| name.chars().map(spell).collect::<String>().split_off(1)).collect()
}

/// The string literals of the lines that have this ending, which begins with the closing quote.
fn literals(source: &str, end: &str) -> Vec<String> {
    let literal = |line: &str| Some(line.strip_suffix(end)?.rsplit_once('"')?.1.to_owned());
    read(source).lines().filter_map(literal).collect()
}

#[test]
fn every_reason_is_explained() {
    let page = read("docs/troubleshooting.md") + &read("docs/lending.md");
    let lists = [
        literals("nbd-proto/src/reason.rs", "\";"),
        variants("redirector/src/engine/counters.rs"),
        variants("common/daemon/src/denials.rs"),
        literals("nad-agent/src/senders/egress.rs", "\","),
    ];
    for mut reasons in lists {
        assert!(reasons.len() >= 5);
        reasons.retain(|reason| !page.contains(&format!("`{reason}`")));
        assert_eq!(reasons, [""; 0]);
    }
}
