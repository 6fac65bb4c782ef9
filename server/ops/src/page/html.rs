//! Pieces of HTML, in which text stays text.

/// One of a table's columns.
#[derive(Clone, Copy)]
pub enum Column {
    Words(&'static str),
    Number(&'static str),
    /// Its text may take several lines.
    Note(&'static str),
}

/// The cells are HTML. Each but the first carries its heading, which a narrow screen shows beside it.
pub fn table<const N: usize>(
    title: &str,
    columns: [Column; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let columns = columns.map(|column| match column {
        Column::Words(heading) => (heading, ""),
        Column::Number(heading) => (heading, " class=n"),
        Column::Note(heading) => (heading, " class=note"),
    });
    let row = |cells: [String; N]| {
        let labelled = columns.iter().zip(&cells).skip(1);
        let rest = labelled.map(|((heading, class), cell)| {
            format!("<td{class} data-label='{heading}'><span>{cell}</span>")
        });
        format!("<tr><td>{}{}\n", cells[0], rest.collect::<String>())
    };
    let rows: String = rows.into_iter().map(row).collect();
    if rows.is_empty() {
        return format!("<h2>{title}</h2><p class=note>None so far.</p>\n");
    }
    let headings = columns.map(|(heading, class)| format!("<th{class}>{heading}")).concat();
    format!(
        "<h2>{title}</h2><section><table><thead><tr>{headings}<tbody>\n{rows}</table></section>\n"
    )
}

/// `class` is `good`, `warning` or `bad`.
pub fn coloured(class: &str, words: &str) -> String {
    format!("<span class={class}>{}</span>", text(words))
}

/// What stands between backticks is a command.
pub fn sentence(words: &str) -> String {
    let parts = words.split('`').map(text).zip([false, true].into_iter().cycle());
    parts
        .map(|(part, is_code)| if is_code { format!("<code>{part}</code>") } else { part })
        .collect()
}

/// Escapes text for an element's content.
pub fn text(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}
