//! One direction's paths over time as an SVG plot: rate, window, queue, loss and phase.

use std::collections::BTreeMap;
use std::ops::Range;

use anyhow::Result;
use plotters::prelude::*;
use tresse_core::types::{PathSample, Phase, TraceEvent, TraceRecord};

use crate::plot::{Area, COLOURS, FONT};

const WIDTH: u32 = 1_200;
const LEGEND_WIDTH: u32 = 210;
/// Of the title, of a chart, of one path's strip of phases, and of the time axis under those.
const HEIGHTS: [u32; 4] = [36, 170, 24, 50];
/// The width of the labels at the left.
const LABELS: u32 = 70;
/// A line has at most this many steps, which bounds the size of the file.
const STEPS: f64 = 500.0;
/// Throughput is averaged over at least this many seconds, which hold several reports.
const AVERAGE_OVER: f64 = 0.1;
/// A path's phase, or its state if that is not `up`.
const STRIPS: [(&str, RGBColor); 8] = [
    ("startup", COLOURS[2]),
    ("drain", COLOURS[4]),
    ("cruise", RGBColor(215, 215, 215)),
    ("probe", COLOURS[0]),
    ("compete", COLOURS[1]),
    ("silent", BLACK),
    ("probation", RGBColor(240, 228, 66)),
    ("standby", RGBColor(130, 130, 130)),
];

type Samples<'a> = Vec<(f64, &'a PathSample)>;
/// By each path's number and interface.
type Paths<'a> = BTreeMap<(u8, &'a str), Samples<'a>>;
type Line = Vec<(f64, f64)>;
/// A chart's label, and how to get a path's bold line and its thin line, if it has one.
type Chart = (&'static str, fn(&Samples, f64) -> [Line; 2]);

const CHARTS: [Chart; 4] = [
    ("Rate (Mbit/s)", |all, step| {
        let delivered = growth(all, step, |a, b, span| {
            b.delivered_bytes.saturating_sub(a.delivered_bytes) as f64 * 8e-6 / span
        });
        [delivered, peaks(all, step, |it| it.rate_mbit)]
    }),
    ("Window (kB)", |all, step| {
        let in_flight = peaks(all, step, |it| it.in_flight as f64 / 1e3);
        [in_flight, peaks(all, step, |it| it.window as f64 / 1e3)]
    }),
    ("Queue (ms)", |all, step| [peaks(all, step, |it| it.queue_ms), Line::new()]),
    ("Loss (%)", |all, step| {
        let all_causes = growth(all, step, |a, b, _| {
            let lost = b.lost_bytes.saturating_sub(a.lost_bytes) as f64;
            let arrived = b.delivered_bytes.saturating_sub(a.delivered_bytes) as f64;
            100.0 * lost / (lost + arrived).max(1.0)
        });
        [peaks(all, step, |it| 100.0 * it.loss), all_causes]
    }),
];
/// What the bold and the thin lines of each chart are.
const KEYS: [&[&str]; 4] = [
    &["delivered", "estimate"],
    &["in flight", "window"],
    &["queueing delay"],
    &["the path's own", "with overflows"],
];

/// The samples of each sender and destination, of the paths that have sent something.
pub fn directions(records: &[TraceRecord]) -> BTreeMap<(&str, &str), Paths<'_>> {
    let mut directions = BTreeMap::<_, Paths>::new();
    for TraceRecord { time, node, to, path, interface, event } in records {
        if let TraceEvent::Sample(sample) = event
            && sample.sent_bytes > 0
        {
            let paths = directions.entry((&**node, &**to)).or_default();
            paths.entry((*path, interface)).or_default().push((*time, sample));
        }
    }
    directions
}

pub fn svg(title: &str, paths: &Paths) -> Result<String> {
    let times = || paths.values().flatten().map(|&(time, _)| time);
    let start = times().fold(f64::MAX, f64::min);
    let span = start..times().fold(start + AVERAGE_OVER, f64::max);
    let [heading, chart, strip, axis] = HEIGHTS;
    // The legend of the phases takes as much room as five strips.
    let strips = strip * paths.len().max(5) as u32 + axis;
    let mut svg = String::new();
    {
        let size = (WIDTH, heading + CHARTS.len() as u32 * chart + strips);
        let page = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        page.fill(&WHITE)?;
        page.draw(&Text::new(title, (LABELS as i32, 10), (FONT, 22)))?;
        let mut rest = page.split_vertically(heading).1;
        for (spec, keys) in CHARTS.into_iter().zip(KEYS) {
            let (area, below) = rest.split_vertically(chart);
            draw_chart(&area, spec, keys, paths, span.clone())?;
            rest = below;
        }
        draw_phases(&rest, paths, span)?;
        page.present()?;
    }
    Ok(svg)
}

fn draw_chart(
    area: &Area,
    (label, lines): Chart,
    keys: &[&str],
    paths: &Paths,
    span: Range<f64>,
) -> Result<()> {
    let (area, legend) = area.split_horizontally(WIDTH - LEGEND_WIDTH);
    let step = (span.end - span.start) / STEPS;
    let lines: Vec<_> = paths.values().map(|samples| lines(samples, step)).collect();
    let top = lines.iter().flatten().flatten().map(|&(_, y)| y).fold(1.0, f64::max);
    let mut chart = ChartBuilder::on(&area)
        .margin(8)
        .y_label_area_size(LABELS)
        .build_cartesian_2d(span, 0.0..1.05 * top)?;
    (chart.configure_mesh().max_light_lines(0).bold_line_style(BLACK.mix(0.1)))
        .y_labels(5)
        .y_label_formatter(&|y| ((y * 1e3).round() / 1e3).to_string())
        .y_desc(label)
        .label_style((FONT, 16))
        .draw()?;
    let styles = |colour: RGBColor| [colour.stroke_width(2), colour.mix(0.5).stroke_width(1)];
    for (lines, &colour) in lines.into_iter().zip(COLOURS.iter().cycle()) {
        let lines = lines.into_iter().zip(styles(colour));
        chart.draw_series(lines.map(|(line, style)| PathElement::new(line, style)))?;
    }
    for ((key, style), y) in keys.iter().zip(styles(BLACK)).zip([20, 42]) {
        legend.draw(&PathElement::new([(4, y), (28, y)], style))?;
        legend.draw(&Text::new(*key, (36, y - 6), (FONT, 16)))?;
    }
    Ok(())
}

/// A strip for each path, which is labelled in the colour of its lines.
fn draw_phases(area: &Area, paths: &Paths, span: Range<f64>) -> Result<()> {
    let (area, legend) = area.split_horizontally(WIDTH - LEGEND_WIDTH);
    let mut chart = ChartBuilder::on(&area)
        .margin(8)
        .margin_left(8 + LABELS)
        .x_label_area_size(HEIGHTS[3] - 8)
        .build_cartesian_2d(span.clone(), paths.len() as f64..0.0)?;
    chart.configure_mesh().disable_mesh().x_desc("Time (s)").label_style((FONT, 16)).draw()?;
    for (row, ((path, interface), samples)) in paths.iter().enumerate() {
        let (y, mut from) = (row as f64, samples[0].0);
        for (index, &(_, sample)) in samples.iter().enumerate() {
            let next = samples.get(index + 1);
            if next.is_none_or(|(_, next)| strip(next) != strip(sample)) {
                let to = next.unwrap_or(&samples[index]).0;
                let corners = [(std::mem::replace(&mut from, to), y + 0.1), (to, y + 0.9)];
                chart.draw_series([Rectangle::new(corners, STRIPS[strip(sample)].1.filled())])?;
            }
        }
        let ink = (FONT, 16).into_font().color(&COLOURS[row % COLOURS.len()]);
        let at = EmptyElement::at((span.start, y + 0.5));
        let label = Text::new(format!("{path} {interface}"), (-(LABELS as i32), -6), ink);
        chart.draw_series([at + label])?;
    }
    for (index, (name, colour)) in (0..).zip(STRIPS) {
        let (x, y) = (4 + 98 * (index / 5), 10 + 22 * (index % 5));
        legend.draw(&Rectangle::new([(x, y), (x + 14, y + 14)], colour.filled()))?;
        legend.draw(&Text::new(name, (x + 20, y + 1), (FONT, 16)))?;
    }
    Ok(())
}

/// A sample's place in [`STRIPS`].
fn strip(sample: &PathSample) -> usize {
    STRIPS.iter().position(|&(name, _)| name == sample.state).unwrap_or(match sample.phase {
        Phase::Startup => 0,
        Phase::Drain => 1,
        Phase::Cruise => 2,
        Phase::Probe => 3,
        Phase::Compete => 4,
    })
}

/// The greatest `value` in each step, so that no spike is hidden.
fn peaks(samples: &Samples, step: f64, value: fn(&PathSample) -> f64) -> Line {
    let steps = samples.chunk_by(|a, b| (a.0 / step).floor() == (b.0 / step).floor());
    steps.map(|all| (all[0].0, all.iter().map(|(_, it)| value(it)).fold(0.0, f64::max))).collect()
}

/// A `value` of the samples at the two ends of each step, and of the seconds between them.
fn growth(samples: &Samples, step: f64, value: fn(&PathSample, &PathSample, f64) -> f64) -> Line {
    let (mut line, mut from) = (Line::new(), samples[0]);
    for &(time, sample) in samples {
        if time - from.0 >= step.max(AVERAGE_OVER) {
            line.push((time.midpoint(from.0), value(from.1, sample, time - from.0)));
            from = (time, sample);
        }
    }
    line
}
