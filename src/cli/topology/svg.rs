//! A picture as SVG, with a column for each number of hops from the viewer.

use std::fmt::Write;

use super::picture::{Link, OWN, Picture, UNUSED, USED};

/// Sizes are in pixels. A monospace character of 13 pixels is at most this wide.
const CHARACTER: f64 = 8.0;
const LINE: f64 = 17.0;
const PADDING: f64 = 10.0;
const MARGIN: f64 = 24.0;
/// Between columns: room for an interface's name, which has up to 15 characters.
const COLUMN_GAP: f64 = 170.0;
const ROW_GAP: f64 = 44.0;
/// Between the middles of links that join the same two nodes: room for a label on each.
const FAN: f64 = 26.0;
/// What the key at the foot takes.
const KEY: (f64, f64) = (400.0, 30.0);

type Point = (f64, f64);

/// Where each node's middle is. All have the same size.
struct Layout {
    middles: Vec<Point>,
    node: Point,
    page: Point,
}

pub fn render(picture: &Picture) -> String {
    let layout = Layout::of(picture);
    let (width, height) = layout.page;
    let mut text = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width:.0}" height="{height:.0}" viewBox="0 0 {width:.0} {height:.0}">
<style>
text {{ font: 13px monospace; fill: #1f2328; text-anchor: middle }}
.name {{ font-weight: bold }}
.key {{ text-anchor: start }}
.node {{ fill: #f6f8fa; stroke: #57606a }}
.own {{ fill: {OWN} }}
.link, .sample {{ fill: none; stroke: {UNUSED}; stroke-width: 1.5 }}
.used {{ stroke: {USED}; stroke-width: 3.5 }}
.metered {{ stroke-dasharray: 7 5 }}
</style>
<rect width="100%" height="100%" fill="white"/>
"##
    );
    // Labels come after all the lines, and nodes last, so that no line crosses a word.
    let mut labels = String::new();
    let mut links: Vec<_> = picture.links.iter().collect();
    links.sort_by_key(|link| link.ends);
    for parallel in links.chunk_by(|a, b| a.ends == b.ends) {
        for (index, link) in parallel.iter().enumerate() {
            let offset = FAN * (index as f64 - (parallel.len() - 1) as f64 / 2.0);
            layout.draw_link(link, offset, &mut text, &mut labels);
        }
    }
    text += &labels;
    for (place, node) in picture.nodes.iter().enumerate() {
        let ((x, y), (width, height)) = (layout.middles[place], layout.node);
        let (left, top, own) =
            (x - width / 2.0, y - height / 2.0, if place == 0 { " own" } else { "" });
        writeln!(text, r#"<rect class="node{own}" x="{left:.0}" y="{top:.0}" width="{width:.0}" height="{height:.0}" rx="8"/>"#).ok();
        for (row, line) in node.lines.iter().enumerate() {
            let y = y + LINE * (row as f64 + 0.75 - node.lines.len() as f64 / 2.0);
            let class = if row == 0 { r#" class="name""# } else { "" };
            writeln!(text, r#"<text{class} x="{x:.0}" y="{y:.0}">{}</text>"#, escape(line)).ok();
        }
    }
    let (mut x, y) = (MARGIN, height - MARGIN);
    for (class, words) in [(" used", "path in use"), ("", "link"), (" metered", "metered")] {
        writeln!(text, r#"<path class="sample{class}" d="M{x} {y:.0} h31"/>"#).ok();
        writeln!(text, r#"<text class="key" x="{}" y="{:.0}">{words}</text>"#, x + 38.0, y + 4.0)
            .ok();
        x += 62.0 + CHARACTER * words.len() as f64;
    }
    text + "</svg>\n"
}

impl Layout {
    fn of(picture: &Picture) -> Self {
        let nodes = || picture.nodes.iter();
        let longest = nodes().flat_map(|node| &node.lines).map(|line| line.chars().count()).max();
        let lines = nodes().map(|node| node.lines.len()).max();
        let [longest, lines] = [longest, lines].map(|most| most.unwrap_or(0) as f64);
        let node = (CHARACTER * longest + 2.0 * PADDING, LINE * lines + PADDING);
        let columns: Vec<_> = picture.nodes.chunk_by(|a, b| a.hops == b.hops).collect();
        let rows = columns.iter().map(|column| column.len()).max().unwrap_or(0) as f64;
        let parallel = |link: &Link| picture.links.iter().filter(|it| it.ends == link.ends).count();
        // Only the viewer's links are labelled, and need to be kept apart.
        let own = picture.links.iter().filter(|link| link.ends[0] == 0);
        let fan = FAN * own.map(parallel).max().unwrap_or(0) as f64;
        let step = (node.0 + COLUMN_GAP, (node.1 + ROW_GAP).max(3.0 * fan));
        let middle = |column: usize, row: usize, of: usize| {
            let row = row as f64 + (rows - of as f64 + 1.0) / 2.0;
            (MARGIN + node.0 / 2.0 + step.0 * column as f64, MARGIN + step.1 * row)
        };
        let middles = columns.iter().enumerate().flat_map(|(column, nodes)| {
            (0..nodes.len()).map(move |row| middle(column, row, nodes.len()))
        });
        let width = (step.0 * columns.len() as f64 - COLUMN_GAP / 2.0).max(KEY.0);
        let page = (width + 2.0 * MARGIN, step.1 * rows + KEY.1 + 2.0 * MARGIN);
        Self { middles: middles.collect(), node, page }
    }

    /// A curve from side to side, whose middle is `offset` from where a lone link's would be.
    fn draw_link(&self, link: &Link, offset: f64, lines: &mut String, labels: &mut String) {
        let [(x1, y1), (x2, y2)] = link.ends.map(|place| self.middles[place]);
        let (half, in_one_column) = (self.node.0 / 2.0, x1 == x2);
        let (x1, x2) = (x1 + half, if in_one_column { x2 + half } else { x2 - half });
        let (mut x, mut y) = (x1.midpoint(x2), y1.midpoint(y2));
        if in_one_column {
            // It bows around the nodes in between, the further the longer it is.
            x += (PADDING + (y2 - y1) / 8.0).min(COLUMN_GAP / 3.0) + offset / 2.0;
        } else {
            y += offset;
        }
        let (pull_x, pull_y) = (2.0 * x - x1.midpoint(x2), 2.0 * y - y1.midpoint(y2));
        let class = [(link.used, " used"), (link.metered, " metered")];
        let class: String = class.iter().filter(|it| it.0).map(|it| it.1).collect();
        let curve = format!("M{x1:.0} {y1:.0} Q{pull_x:.0} {pull_y:.0} {x2:.0} {y2:.0}");
        let tooltip = escape(&link.tooltip);
        writeln!(lines, r#"<path class="link{class}" d="{curve}"><title>{tooltip}</title></path>"#)
            .ok();
        if !link.label.is_empty() {
            let width = CHARACTER * (link.label.chars().count() + 1) as f64;
            let (left, top) = (x - width / 2.0, y - LINE / 2.0);
            writeln!(
                labels,
                r#"<rect x="{left:.0}" y="{top:.0}" width="{width}" height="{LINE}" fill="white"/>"#
            )
            .ok();
            writeln!(
                labels,
                r#"<text x="{x:.0}" y="{:.0}">{}</text>"#,
                y + 4.0,
                escape(&link.label)
            )
            .ok();
        }
    }
}

/// XML has no way to write the last two of these.
fn escape(text: &str) -> String {
    let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    text.replace('"', "&quot;").replace(['\u{fffe}', '\u{ffff}'], "?")
}
