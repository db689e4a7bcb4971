//! How a long run shows its progress and its figures.

#![cfg_attr(not(feature = "lab"), allow(dead_code, reason = "the simulator needs only a part"))]

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// Often enough to look live, and too seldom to disturb a measurement.
pub const REDRAW: Duration = Duration::from_millis(250);

/// Shows in a terminal, until it is dropped, that something is being waited for.
pub fn spinner(message: &'static str) -> ProgressBar {
    let spinner =
        ProgressBar::new_spinner().with_message(message).with_finish(ProgressFinish::AndClear);
    spinner.enable_steady_tick(REDRAW);
    spinner
}

/// Shows in a terminal, until it is dropped, how many milliseconds of `length` have gone.
pub fn timeline(length: Duration) -> ProgressBar {
    let style = ProgressStyle::with_template("{bar:40.cyan/black.bright} {percent:>3}%")
        .expect("the template is valid")
        .progress_chars("━─");
    ProgressBar::new(length.as_millis() as u64)
        .with_style(style)
        .with_finish(ProgressFinish::AndClear)
}

/// Rounds down, so that 100% is never shown for less.
pub fn percent(part: usize, whole: usize) -> String {
    match (part as u64 * 10_000).checked_div(whole as u64) {
        Some(share) => format!("{}.{:02}%", share / 100, share % 100),
        None => "-".into(),
    }
}

pub fn millis(value: Option<f64>) -> String {
    value.map_or("-".into(), |value| format!("{value:.1} ms"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_packet_missing_in_a_million_is_not_shown_as_all_in_time() {
        assert_eq!(percent(999_999, 1_000_000), "99.99%");
        assert_eq!([percent(7, 7), percent(1, 200), percent(0, 0)], ["100.00%", "0.50%", "-"]);
    }
}
