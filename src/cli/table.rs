//! Tables for a terminal.

/// Aligns the first `words` columns left and the rest, which are numbers, right. `None` if empty.
pub fn table<const N: usize>(
    headings: [&str; N],
    words: usize,
    rows: impl Iterator<Item = [String; N]>,
) -> Option<String> {
    let mut lines = vec![headings.map(str::to_owned).to_vec()];
    lines.extend(rows.map(Vec::from));
    (lines.len() > 1).then(|| grid(lines, words))
}

/// The same for lines of any one length, of which the first holds the headings.
pub fn grid(mut lines: Vec<Vec<String>>, words: usize) -> String {
    lines.iter_mut().flatten().for_each(|cell| *cell = plain(cell));
    let width =
        |column: usize| lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..lines[0].len()).map(width).collect();
    let aligned = lines.iter().map(|line| {
        let cells = line.iter().zip(&widths).enumerate().map(|(column, (cell, width))| {
            if column < words { format!("{cell:<width$}") } else { format!("{cell:>width$}") }
        });
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned() + "\n"
    });
    aligned.collect()
}

/// Replaces control characters, so that a name cannot send escape sequences to the terminal.
pub fn plain(text: &str) -> String {
    text.replace(char::is_control, "?")
}
