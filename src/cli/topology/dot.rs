//! A picture in Graphviz's language.

use std::fmt::Write;

use super::picture::{OWN, Picture, UNUSED, USED};

pub fn render(picture: &Picture) -> String {
    let mut text = format!(
        "graph tresse {{\n  rankdir=LR\n  node [shape=box, style=rounded, fontname=\"sans-serif\"]\n  \
         edge [color=\"{UNUSED}\", fontname=\"sans-serif\", fontsize=11]\n"
    );
    for (place, node) in picture.nodes.iter().enumerate() {
        let label: Vec<_> = node.lines.iter().map(|line| escape(line)).collect();
        write!(text, "  n{place} [label=\"{}\"", label.join("\\n")).ok();
        if place == 0 {
            write!(text, ", style=\"rounded,filled\", fillcolor=\"{OWN}\"").ok();
        }
        text += "]\n";
    }
    for link in &picture.links {
        let ([a, b], label, tooltip) = (link.ends, escape(&link.label), escape(&link.tooltip));
        write!(text, "  n{a} -- n{b} [label=\"{label}\", tooltip=\"{tooltip}\"").ok();
        if link.used {
            write!(text, ", color=\"{USED}\", penwidth=3").ok();
        }
        text += if link.metered { ", style=dashed]\n" } else { "]\n" };
    }
    text + "}\n"
}

/// Graphviz reads entities in a quoted string too.
fn escape(text: &str) -> String {
    text.replace('\\', r"\\").replace('"', "\\\"").replace('&', "&amp;")
}
