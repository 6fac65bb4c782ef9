//! The habits of other tools that a shell pattern takes for plain characters.

/// Longer endings after a dot, as in `.htaccess`, are more often whole names than extensions.
const MAX_EXTENSION_BYTES: usize = 4;

/// The remedy, if the pattern matches no name, or only names that hardly anyone has.
pub fn slip(pattern: &str) -> Option<&'static str> {
    let (plain, classes) = split_classes(pattern);
    let is_backwards = |class: &&str| {
        let class: Vec<_> = class.trim_start_matches('!').chars().collect();
        matches!(class[..], [first, '-', last] if first > last)
    };
    let is_list = [",", ";", " *", "|"].iter().any(|mark| plain.contains(mark))
        && plain.matches('*').count() > 1;
    let mut names = plain.trim_matches('/').split('/');
    Some(if names.any(|name| matches!(name, "" | "." | "..")) {
        "write the path from the export's top, with no \".\", \"..\" or doubled slash"
    } else if plain.starts_with('^')
        || plain.ends_with('$') && plain.contains(['.', '*'])
        || plain.contains("\\.")
    {
        "it is no regular expression, so write one such as \"*.ts\""
    } else if plain.contains('\\') {
        "write / between directories, and [*] for a character that is special"
    } else if plain.contains('{') && plain.contains(',') || is_list {
        "there are no alternatives, so give each a pattern of its own"
    } else if plain.starts_with('!') {
        "a leading ! does not negate, so name what is to match"
    } else if plain.trim() != plain || plain.starts_with(['"', '\'']) {
        "drop the spaces or quotes around it"
    } else if plain.contains("%20") {
        "write the name as it is on the disk, not as in a URL"
    } else if classes.iter().any(|class| class.starts_with('^')) {
        "write [!...] to negate a class"
    } else if classes.iter().any(is_backwards) {
        "write the range from low to high"
    } else {
        return None;
    })
}

/// The same for a pattern that is tried only on a file's own path, and not on the directories above it.
pub fn slip_for_files(pattern: &str) -> Option<&'static str> {
    let is_extension = |text: &str| {
        text.len() <= MAX_EXTENSION_BYTES && text.chars().all(|c| c.is_ascii_alphanumeric())
    };
    if pattern.ends_with('/') {
        Some("add ** after the slash for the files in that directory")
    } else if pattern.strip_prefix('.').is_some_and(is_extension) {
        Some("put * before an extension")
    } else {
        None
    }
}

/// The pattern with `?` in the place of each class, and what was between the brackets.
fn split_classes(pattern: &str) -> (String, Vec<&str>) {
    let mut plain = String::new();
    let mut classes = Vec::new();
    let mut rest = pattern;
    while let Some((before, opened)) = rest.split_once('[')
        && let Some((class, after)) = opened.split_once(']')
    {
        plain.extend([before, "?"]);
        classes.push(class);
        rest = after;
    }
    (plain + rest, classes)
}
