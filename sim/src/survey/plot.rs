//! The distribution of a survey's outcomes, as an SVG plot.

use anyhow::Result;
use plotters::prelude::*;

use super::Outcome;
use crate::plot::{COLOURS, FONT};

/// Greater ratios are off the plot, which is about the draws in which the tunnel does badly.
const WIDEST: f64 = 2.0;

/// For each ratio, the share of the draws that stay below it.
pub fn svg(outcomes: &[Outcome]) -> Result<String> {
    let curves: [(&str, Vec<f64>); 2] = [
        ("beside the best bare link", outcomes.iter().map(Outcome::beside_best_bare).collect()),
        (
            "beside all links' capacity",
            outcomes.iter().filter_map(Outcome::beside_capacity).collect(),
        ),
    ];
    let mut svg = String::new();
    {
        let page = SVGBackend::with_string(&mut svg, (800, 400)).into_drawing_area();
        page.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&page)
            .caption(format!("The tunnel on {} drawn networks", outcomes.len()), (FONT, 20))
            .margin(12)
            .x_label_area_size(44)
            .y_label_area_size(64)
            .build_cartesian_2d(0.0..WIDEST, 0.0..100.0)?;
        (chart.configure_mesh().max_light_lines(0).bold_line_style(BLACK.mix(0.1)))
            .x_desc("Ratio (higher is better)")
            .y_desc("Draws below it, %")
            .label_style((FONT, 16))
            .draw()?;
        for ((name, mut ratios), colour) in curves.into_iter().zip(COLOURS) {
            ratios.sort_by(f64::total_cmp);
            let share = |rank: usize| 100.0 * rank as f64 / ratios.len() as f64;
            let shown = ratios.iter().enumerate().take_while(|it| *it.1 <= WIDEST);
            let steps =
                shown.flat_map(|(rank, &ratio)| [(ratio, share(rank)), (ratio, share(rank + 1))]);
            let style = colour.stroke_width(2);
            (chart.draw_series([PathElement::new(steps.collect::<Vec<_>>(), style)])?.label(name))
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
        }
        chart
            .configure_series_labels()
            .position(SeriesLabelPosition::UpperLeft)
            .label_font((FONT, 16))
            .draw()?;
        page.present()?;
    }
    Ok(svg)
}
