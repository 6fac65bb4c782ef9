//! What the importer says of the lines that it could not use as they stand.

use std::collections::{BTreeMap, BTreeSet, HashMap};

#[derive(Clone)]
pub struct Place {
    pub file: String,
    pub line: usize,
}

pub struct Remark {
    pub place: Place,
    /// The client, if the remark is that its rule is left out.
    pub client: Option<String>,
    /// Remarks with equal causes are told as one.
    pub cause: String,
}

/// All that have one cause.
#[derive(Default)]
struct Group<'a> {
    cause: &'a str,
    lines_by_file: BTreeMap<&'a str, BTreeSet<usize>>,
    clients: BTreeSet<&'a str>,
}

/// One sentence for each cause, in the order in which they first occur.
pub fn summarize<'a>(remarks: impl IntoIterator<Item = &'a Remark>) -> Vec<String> {
    let mut groups = Vec::new();
    let mut positions = HashMap::new();
    for Remark { place, client, cause } in remarks {
        let position = *positions.entry(cause).or_insert(groups.len());
        if position == groups.len() {
            groups.push(Group { cause, ..Group::default() });
        }
        let group = &mut groups[position];
        group.lines_by_file.entry(&place.file).or_default().insert(place.line);
        group.clients.extend(client.as_deref());
    }
    groups.iter().map(Group::sentence).collect()
}

impl Group<'_> {
    fn sentence(&self) -> String {
        let in_file = |(file, lines)| format!("{file}, {}", describe_lines(lines));
        let mut subject = self.lines_by_file.iter().map(in_file).collect::<Vec<_>>().join(" and ");
        if !self.clients.is_empty() {
            let clients: Vec<_> = self.clients.iter().map(|client| format!("{client:?}")).collect();
            subject = format!("{subject}, for {}", clients.join(", "));
        }
        format!("{subject}: {}", self.cause)
    }
}

/// Such as `line 2`, or `lines 2, 3, 5-9`.
fn describe_lines(lines: &BTreeSet<usize>) -> String {
    let lines: Vec<_> = lines.iter().copied().collect();
    let mut parts = Vec::new();
    for run in lines.chunk_by(|a, b| a + 1 == *b) {
        match run {
            [first, _, .., last] => parts.push(format!("{first}-{last}")),
            short => parts.extend(short.iter().map(usize::to_string)),
        }
    }
    let noun = if lines.len() == 1 { "line" } else { "lines" };
    format!("{noun} {}", parts.join(", "))
}
