//! Answers a slip in the configuration with the form to write, which it takes from the sample file.

use toml::Value;

pub const SAMPLE: &str = include_str!("../../../deploy/spiral.toml");
/// A name that is more edits away is not taken for a misspelling.
const MAX_EDITS: usize = 2;
/// Keys, each with the words that other servers have for it.
const SYNONYMS: [(&str, &[&str]); 4] = [
    ("listen", &["address", "bind", "port"]),
    ("writable", &["read_only", "readonly", "ro", "rw"]),
    ("dir", &["directory", "root"]),
    ("certificate", &["cert"]),
];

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
    let own = *upwards.first()?;
    let header = upwards.iter().find_map(|line| header_of(line)).unwrap_or_default();
    let table = name_of(header);
    let quoted = |prefix| Some(message.strip_prefix(prefix)?.split_once('`')?.0);
    if let Some(unknown) = quoted("unknown field `") {
        return for_unknown_key(unknown, table, message);
    }
    if let Some(missing) = quoted("missing field `") {
        return Some(format!("; add a line such as `{}`", find(table, missing)?.line));
    }
    if header_of(own).is_some() {
        return for_header(header, message);
    }
    if message.starts_with("key with no value") {
        return Some(for_line_without_value(own, table));
    }
    if message.contains("duplicate") {
        return Some("; an earlier line sets it, so keep only one".into());
    }
    // A value may go on for several lines.
    let assignment = upwards.iter().find(|line| key_of(line).is_some())?;
    for_value(assignment, table).filter(|_| !message.contains("write"))
}

/// The parser's `message` lists the names that it would have taken.
fn for_unknown_key(unknown: &str, table: &str, message: &str) -> Option<String> {
    let lower = unknown.to_lowercase();
    let mut meant = SYNONYMS.iter().filter(|(_, others)| others.contains(&lower.as_str()));
    if let Some(form) = meant.find_map(|(key, _)| find(table, key)) {
        return Some(format!("; use `{}`, as in `{}`", form.key, form.line));
    }
    if let Some(form) = forms().find(|form| form.key == unknown) {
        return Some(match form.header {
            "" => "; it belongs above the first table".into(),
            header => format!("; it belongs under {header}"),
        });
    }
    let names = message.split('`').skip(3).step_by(2);
    let close = names.filter(|name| name.len().abs_diff(lower.len()) <= MAX_EDITS);
    let (edits, name) =
        close.map(|name| (strsim::damerau_levenshtein(name, &lower), name)).min()?;
    (edits <= MAX_EDITS).then(|| format!("; did you mean `{name}`?"))
}

fn for_header(header: &str, message: &str) -> Option<String> {
    let right = header_for(name_of(header))?;
    if is_list(right) != is_list(header) {
        return Some(format!("; write {right}"));
    }
    if message.contains("duplicate") {
        return Some(format!("; move these keys to the earlier {right}"));
    }
    let outer = header_for(name_of(header).rsplit_once('.')?.0).filter(|outer| is_list(outer))?;
    Some(format!("; it must follow the {outer} that it belongs to"))
}

fn for_line_without_value(line: &str, table: &str) -> String {
    let first_word = line.split([' ', '\t', ':']).next().unwrap_or_default();
    match find(table, first_word) {
        Some(form) => format!("; this key is written like `{}`", form.line),
        None => "; write `key = value`, and begin a comment with #".into(),
    }
}

fn for_value(assignment: &str, table: &str) -> Option<String> {
    let key = key_of(assignment)?;
    let path = if table.is_empty() { key.to_owned() } else { format!("{table}.{key}") };
    if let Some(header) = header_for(&path) {
        return Some(format!("; this is a table, so write a line {header} and put its keys below"));
    }
    let (table, key) = path.rsplit_once('.').unwrap_or(("", &path));
    let form = find(table, key)?;
    // An empty list does not show what goes into it.
    let typed = assignment.split_once('=')?.1.trim().parse();
    Some(match typed {
        Ok(one @ (Value::String(_) | Value::Integer(_))) if form.line.ends_with("[]") => {
            format!("; this key takes a list, such as `{key} = [{one}]`")
        }
        _ => format!("; this key is written like `{}`", form.line),
    })
}

/// The header of a table, with the right brackets.
fn header_for(table: &str) -> Option<&'static str> {
    forms().map(|form| form.header).find(|known| name_of(known) == table)
}

fn is_list(header: &str) -> bool {
    header.starts_with("[[")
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
