//! `tresse top`: a live view of each link and path.

mod history;
mod view;

use std::io::{self, IsTerminal};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use history::History;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEventKind, KeyModifiers};
use tresse_core::config::units::parse_duration;
use view::View;

use super::args::DirArg;
use crate::daemon::control;
use crate::folder::Folder;

/// Any faster, a sample holds too few packets to mean anything.
const INTERVALS: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(100)..=Duration::from_secs(3_600);

#[derive(clap::Args)]
pub struct Args {
    /// The time that one column of a graph stands for
    #[arg(short, long, value_name = "TIME", default_value = "1s", value_parser = parse_duration)]
    interval: Duration,
    #[command(flatten)]
    dir: DirArg,
}

pub fn run(Args { interval, dir }: Args) -> anyhow::Result<ExitCode> {
    ensure!(INTERVALS.contains(&interval), "give an --interval from 100ms to 1h");
    let folder = Folder::new(dir.path());
    let history = History::new(control::status(&folder)?);
    ensure!(
        io::stdout().is_terminal(),
        "this needs a terminal; a script can use `tresse status --json`"
    );
    let mut terminal = ratatui::try_init().context("cannot take over the terminal")?;
    let outcome = watch(&mut terminal, &folder, history, interval);
    ratatui::restore();
    outcome.map(|()| ExitCode::SUCCESS).context("the terminal has failed")
}

fn watch(
    terminal: &mut DefaultTerminal,
    folder: &Folder,
    mut history: History,
    interval: Duration,
) -> io::Result<()> {
    let mut view = View { interval, first: 0, trouble: None };
    let (mut sampled, mut due) = (Instant::now(), Instant::now() + interval);
    loop {
        if Instant::now() >= due {
            view.trouble = match control::status(folder) {
                Ok(status) => {
                    history.add(status, std::mem::replace(&mut sampled, Instant::now()).elapsed());
                    None
                }
                // The node may be restarting.
                Err(error) => Some(format!("{error:#}")),
            };
            due = Instant::now() + interval;
        }
        terminal.draw(|frame| view.draw(frame, &history))?;
        if event::poll(due.saturating_duration_since(Instant::now()))?
            && let Event::Key(key) = event::read()?
            && key.kind != KeyEventKind::Release
        {
            match key.code {
                KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
                KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => return Ok(()),
                KeyCode::Down | KeyCode::Char('j') => view.first += 1,
                KeyCode::Up | KeyCode::Char('k') => view.first = view.first.saturating_sub(1),
                _ => {}
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use ratatui::Terminal;
    use ratatui::backend::TestBackend;
    use tresse_core::types::Status;

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// Four seconds in which the rate grows by 1 Mbit/s each, with a tenth lost and a quarter spare.
    fn history(mut status: Status) -> History {
        let mut history = History::new(status.clone());
        for second in 1..=4 {
            let (link, path, peer) =
                (&mut status.links[0], &mut status.paths[0], &mut status.destinations[0]);
            link.sent_bytes += second * 125_000;
            link.received_bytes += 12_500;
            path.sent_bytes += second * 125_000;
            (path.sent, path.lost, path.redundant) =
                (path.sent + 200, path.lost + 20, path.redundant + 50);
            (peer.confirmed, peer.expired) = (peer.confirmed + 199, peer.expired + 1);
            history.add(status.clone(), SECOND);
        }
        history
    }

    fn screen(history: &History, first: usize, width: u16, height: u16) -> String {
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        let mut view = View { interval: SECOND, first, trouble: None };
        terminal.draw(|frame| view.draw(frame, history)).unwrap();
        let rows = terminal.backend().buffer().content.chunks(width.max(1).into());
        let line =
            |row: &[ratatui::buffer::Cell]| String::from_iter(row.iter().map(|cell| cell.symbol()));
        rows.map(|row| line(row).trim_end().to_owned() + "\n").collect()
    }

    #[test]
    fn each_link_and_path_has_its_figures_and_graphs() {
        let expected = "\
laptop  10.99.0.2  codec mojette  40 rebuilt
                     RATE Mbit/s  ROUND TRIP        LOSS  UNREPAIRED  REDUNDANCY
       a full bar is         4.1     30.0 ms       10.0%        5.0%       50.0%
link hub               4.0↑ 0.1↓     12.3 ms       10.0%        0.5%       25.0%
 up wlan0                    ▁▅█                    ████
                            ▅███        ▇▇▇▇        ████        ▂▂▂▂        ████
link hub               0.0↑ 0.0↓           -           -           -           -
 pending wwan0

path camera                 4.0↑     30.0 ms       10.0%        0.5%       25.0%
 up wlan0 via hub,ga          ▄█        ████        ████
                            ▄███        ████        ████        ▂▂▂▂        ████
q quits   a bar is 1s
";
        assert_eq!(screen(&history(Status::example()), 0, 80, 13), expected);
    }

    #[test]
    fn a_path_that_goes_stays_in_view_for_a_while_and_a_restart_gives_no_wild_figure() {
        let mut history = history(Status::example());
        let mut status = Status::example();
        status.paths.clear();
        history.add(status, SECOND);
        let text = screen(&history, 0, 80, 24);
        assert!(
            text.contains("path camera") && text.contains("gone") && text.contains("0.0↑"),
            "{text}"
        );
        (0..100).for_each(|_| history.add(Status::default(), SECOND));
        assert!(screen(&history, 0, 80, 24).contains("No links yet"));
    }

    #[test]
    fn many_rows_scroll_any_size_is_drawn_and_a_name_cannot_steer_the_terminal() {
        let mut status = Status::example();
        status.links[0].interface = "\x1b[2J".into();
        for id in 10..40 {
            let mut path = status.paths[0].clone();
            (path.id, path.to) = (id, format!("node{id}"));
            status.paths.push(path);
        }
        let history = history(status);
        let [top, bottom] = [0, usize::MAX].map(|first| screen(&history, first, 80, 24));
        assert!(
            top.contains("?[2J") && top.contains("1-10 of 33") && !top.contains("node39"),
            "{top}"
        );
        assert!(bottom.contains("node39") && bottom.contains("24-33 of 33"), "{bottom}");
        assert!(screen(&history, 0, 79, 24).starts_with("This needs 80 columns"));
        for (width, height) in [(0, 0), (1, 1), (80, 0), (80, 3), (80, 5), (500, 200)] {
            assert!(!screen(&history, 5, width, height).contains('\x1b'));
        }
    }
}
