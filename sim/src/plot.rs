//! What all plots have in common.

use plotters::coord::Shift;
use plotters::prelude::*;

pub const FONT: &str = "sans-serif";
/// Okabe and Ito's, which the colour-blind can tell apart.
pub const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(213, 94, 0),
    RGBColor(0, 0, 0),
    RGBColor(150, 150, 150),
];

pub type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
