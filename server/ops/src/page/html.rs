//! Pieces of HTML, in which text stays text.

/// One of a table's columns.
#[derive(Clone, Copy)]
pub enum Column {
    Words(&'static str),
    Number(&'static str),
    /// Its text may take several lines.
    Note(&'static str),
}

/// One figure in a box. Its value and details are HTML.
pub struct Tile {
    pub name: &'static str,
    pub value: String,
    pub details: String,
}

pub fn tiles(tiles: impl IntoIterator<Item = Tile>) -> String {
    let render = |Tile { name, value, details }| {
        format!("<div><dt>{name}<dd>{value}<dd class=note>{details}</div>")
    };
    format!("<dl>{}</dl>", tiles.into_iter().map(render).collect::<String>())
}

/// A list that cannot push all else out of sight. The items are HTML, and the page at `link` has them all.
pub fn first_few(class: &str, items: impl ExactSizeIterator<Item = String>, link: &str) -> String {
    const MAX_ITEMS: usize = 5;
    let more = match items.len().saturating_sub(MAX_ITEMS) {
        0 => String::new(),
        count => format!("<li><a href={link}>{count} more</a>"),
    };
    let items: String = items.take(MAX_ITEMS).map(|item| format!("<li>{item}")).collect();
    format!("<ul class={class}>{items}{more}</ul>")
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
