//! Answers a slip in the configuration with the form to write, which it takes from the sample file.

pub const SAMPLE: &str = include_str!("../../../deploy/spiral.toml");
/// A name that is more edits away is not taken for a misspelling.
const MAX_EDITS: usize = 2;

/// A key of the sample.
struct Form {
    /// With its brackets. It is empty above the first table.
    header: &'static str,
    key: &'static str,
    line: &'static str,
}

/// What to add to the parser's `message` about this line of `text`.
pub fn hint(text: &str, line: usize, message: &str) -> Option<String> {
    let mut upwards: Vec<_> = text.lines().take(line).map(str::trim).collect();
    upwards.reverse();
    let header = upwards.iter().find_map(|line| header_of(line)).unwrap_or_default();
    let table = name_of(header);
    let quoted = |prefix| Some(message.strip_prefix(prefix)?.split_once('`')?.0);
    if let Some(unknown) = quoted("unknown field `") {
        return place_of(unknown, message);
    }
    if let Some(missing) = quoted("missing field `") {
        return Some(format!("; add a line such as `{}`", find(table, missing)?.line));
    }
    if header_of(upwards.first()?).is_some() {
        let right = forms().map(|form| form.header).find(|known| name_of(known) == table)?;
        let is_list = |header: &str| header.starts_with("[[");
        return (is_list(right) != is_list(header)).then(|| format!("; write {right}"));
    }
    // A value may go on for several lines.
    let path = upwards.iter().find_map(|line| key_of(line))?;
    let path = if table.is_empty() { path.to_owned() } else { format!("{table}.{path}") };
    let (table, key) = path.rsplit_once('.').unwrap_or(("", &path));
    let form = find(table, key)
        .filter(|_| !message.contains("write") && !message.contains("duplicate"))?;
    Some(format!("; this key is written like `{}`", form.line))
}

/// The parser's `message` lists the names that it would have taken.
fn place_of(unknown: &str, message: &str) -> Option<String> {
    if let Some(form) = forms().find(|form| form.key == unknown) {
        return Some(match form.header {
            "" => "; it belongs above the first table".into(),
            header => format!("; it belongs under {header}"),
        });
    }
    let names = message.split('`').skip(3).step_by(2);
    let close = names.filter(|name| name.len().abs_diff(unknown.len()) <= MAX_EDITS);
    let (edits, name) =
        close.map(|name| (strsim::damerau_levenshtein(name, unknown), name)).min()?;
    (edits <= MAX_EDITS).then(|| format!("; did you mean `{name}`?"))
}

fn find(table: &str, key: &str) -> Option<Form> {
    forms().find(|form| name_of(form.header) == table && form.key == key)
}

/// Keys and tables that the sample shows only in comments count too.
fn forms() -> impl Iterator<Item = Form> {
    let mut header = "";
    SAMPLE.lines().filter_map(move |line| {
        let line = line.strip_prefix("# ").unwrap_or(line);
        header = header_of(line).unwrap_or(header);
        Some(Form { header, key: key_of(line)?, line })
    })
}

fn header_of(line: &str) -> Option<&str> {
    let header = line.split('#').next()?.trim_end();
    (header.starts_with('[') && header.ends_with(']') && is_dotted_name(name_of(header)))
        .then_some(header)
}

fn name_of(header: &str) -> &str {
    header.trim_matches(['[', ']', ' '])
}

fn key_of(line: &str) -> Option<&str> {
    Some(line.split_once('=')?.0.trim()).filter(|key| is_dotted_name(key))
}

fn is_dotted_name(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "_.".contains(c))
}
