//! Tables for a terminal.

/// Aligns the first `words` columns left and the rest, which are numbers, right. `None` if empty.
pub fn table<const N: usize>(
    headings: [&str; N],
    words: usize,
    rows: impl Iterator<Item = [String; N]>,
) -> Option<String> {
    let mut lines = vec![headings.map(str::to_owned)];
    lines.extend(rows.map(|row| row.map(|cell| plain(&cell))));
    let widths: [usize; N] = std::array::from_fn(|column| {
        lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0)
    });
    let aligned = lines.iter().map(|line| {
        let cells = line.iter().zip(widths).enumerate().map(|(column, (cell, width))| {
            if column < words { format!("{cell:<width$}") } else { format!("{cell:>width$}") }
        });
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned() + "\n"
    });
    (lines.len() > 1).then(|| aligned.collect())
}

/// Keeps a name from steering the terminal.
pub fn plain(text: &str) -> String {
    text.replace(char::is_control, "?")
}
