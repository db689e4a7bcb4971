//! `tresse topology`: draws the network as the running node knows it.

mod dot;
mod picture;
mod svg;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use picture::Picture;

use super::args::DirArg;
use super::output::print;
use crate::daemon::control;
use crate::folder::Folder;

#[derive(clap::Args)]
pub struct Args {
    /// What to write [default: by the ending of --output, or else dot]
    #[arg(long)]
    format: Option<Format>,
    /// Write to this file, and not to standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    dir: DirArg,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Svg,
    Dot,
    Netjson,
}

pub fn run(Args { format, output, dir }: Args) -> anyhow::Result<ExitCode> {
    let ending = output.as_ref().and_then(|path| path.extension()?.to_str());
    let format = match (format, ending.map(str::to_ascii_lowercase).as_deref()) {
        (Some(format), _) => format,
        (None, Some("svg")) => Format::Svg,
        (None, Some("json")) => Format::Netjson,
        (None, Some("dot" | "gv") | None) => Format::Dot,
        (None, Some(other)) => anyhow::bail!(
            "cannot write .{other}; give a file that ends in .svg, .dot or .json, or --format"
        ),
    };
    let graph = control::topology(&Folder::new(dir.path()))?;
    let text = match format {
        Format::Svg => svg::render(&Picture::of(&graph)),
        Format::Dot => dot::render(&Picture::of(&graph)),
        Format::Netjson => serde_json::to_string_pretty(&graph)? + "\n",
    };
    match output {
        Some(path) => std::fs::write(&path, text)
            .with_context(|| format!("cannot write {}", path.display()))?,
        None => drop(print(&text)?),
    }
    Ok(ExitCode::SUCCESS)
}

#[cfg(test)]
mod tests {
    use tresse_core::types::{GraphLink, GraphNode, LinkProperties, NetworkGraph};

    use super::*;

    /// Two links from the first node to the second, of which one is in use, and one on to a third.
    fn graph(name: &str) -> NetworkGraph {
        let id = |last| [10, 99, 0, last].into();
        let node =
            |last| GraphNode { id: id(last), label: Some(format!("n{last}")), properties: None };
        let mut links = Vec::new();
        for (a, b, iface, used) in [(1, 2, 1, true), (1, 2, 2, false), (2, 3, 3, false)] {
            for (source, target) in [(a, b), (b, a)] {
                let properties = Some(LinkProperties {
                    interfaces: [iface; 2],
                    interface: (a == 1).then(|| name.into()),
                    metered: iface == 2,
                    paths_to: (used && source == 1).then(|| "n2".into()).into_iter().collect(),
                });
                links.push(GraphLink {
                    source: id(source),
                    target: id(target),
                    cost: 256,
                    properties,
                });
            }
        }
        NetworkGraph::new(id(1), vec![node(3), node(1), node(2)], links)
    }

    #[test]
    fn each_link_is_drawn_once_and_those_in_use_stand_out() {
        let picture = Picture::of(&graph("wlan0"));
        let (dot, svg) = (dot::render(&picture), svg::render(&picture));
        assert_eq!([" -- ", "penwidth=3", "dashed"].map(|it| dot.matches(it).count()), [3, 1, 1]);
        let marks = ["<path class=\"link", "<path class=\"link used", "<path class=\"link metered"];
        assert_eq!(marks.map(|it| svg.matches(it).count()), [3, 1, 1]);
    }

    #[test]
    fn a_name_stays_text_in_both_languages() {
        let picture = Picture::of(&graph("<a&\"\\\n\u{1b}"));
        assert!(dot::render(&picture).contains(r#"label="<a&amp;\"\\??""#));
        assert!(svg::render(&picture).contains(">&lt;a&amp;&quot;\\??</text>"));
    }
}
