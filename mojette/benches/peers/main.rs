//! Mojette beside three Reed-Solomon libraries and memcpy, in one run.
//!
//! `cargo bench -p mojette --features bench-simd-accel [-- FILTER]` prints a Markdown table for each
//! task, keeping the lines whose task or shape contains FILTER. `ISAL_LIBRARY` names ISA-L's file.

mod block;
mod codecs;
mod isal;

use std::time::{Duration, Instant};

use block::{Block, Loss, Rows};
use codecs::{Codec, Erasure, Leopard, Mojette};
use isal::{Isal, Library};
use mojette::{Kernel, bins, direction};

const CODES: [(usize, usize); 3] = [(4, 2), (8, 4), (16, 4)];
/// Enough repairs for their losses to leave several gaps among the directions.
const LONG_CODE: (usize, usize) = (16, 8);
const WIDTHS: [usize; 3] = [1344, 200, 65536];

/// The codecs take turns and each keeps its median, so a noisy moment favours none.
const ROUNDS: usize = 21;

/// Long enough to hide the clock and warm the cache, short enough for a run of under a minute.
const TURN: Duration = Duration::from_millis(3);

/// More than a branch predictor or a cache of inverted matrices holds, where a code has that many.
const LOSSES: usize = 1024;

#[derive(Clone, Copy, PartialEq)]
enum Task {
    Encode,
    OneLost,
    MostLost,
    RepairLost,
    Scattered,
    EncodeMixed,
}

const TASKS: [(Task, &str); 6] = [
    (Task::Encode, "Encoding"),
    (Task::OneLost, "Decoding, one row lost"),
    (Task::MostLost, "Decoding, as many rows lost as there are repairs"),
    (Task::RepairLost, "Decoding, three rows and one repair lost"),
    (
        Task::Scattered,
        "Decoding, half as many rows lost as there are repairs, and half the repairs",
    ),
    (Task::EncodeMixed, "Encoding, rows of mixed length"),
];

fn main() {
    let filter = std::env::args().skip(1).find(|arg| !arg.starts_with('-')).unwrap_or_default();
    let library = Library::load()
        .inspect_err(|error| {
            println!("ISA-L was not found ({error}); install libisal-dev or set ISAL_LIBRARY.")
        })
        .ok();
    if !cfg!(feature = "bench-simd-accel") {
        println!("reed-solomon-erasure runs without its SIMD; add `--features bench-simd-accel`.");
    }
    println!("GB/s of source rows. In brackets, the ratio to the fastest Reed-Solomon library;");
    println!("the AVX2 kernel is compared with those that use no AVX-512.");
    for (task, title) in TASKS {
        let mut first = true;
        for (width, (k, repairs)) in task.shapes() {
            let shape = format!("{width} B ({k},{repairs})");
            if !format!("{title} {shape}").contains(&filter) {
                continue;
            }
            let block = Block::new(k, repairs, width, task == Task::EncodeMixed);
            let (names, cells): (Vec<_>, Vec<_>) =
                compare(task, &block, library.as_ref()).into_iter().unzip();
            if std::mem::take(&mut first) {
                println!("\n### {title}\n\n| Rows (k, repairs) | {} |", names.join(" | "));
                println!("|---|{}", "--:|".repeat(names.len()));
            }
            println!("| {shape} | {} |", cells.join(" | "));
        }
    }
}

impl Task {
    fn shapes(self) -> impl Iterator<Item = (usize, (usize, usize))> {
        let (widths, codes): (&[_], &[_]) = match self {
            Self::Encode | Self::OneLost | Self::MostLost => (&WIDTHS, &CODES),
            Self::RepairLost => (&WIDTHS[..1], &CODES[1..]),
            Self::Scattered => (&WIDTHS[..1], &[LONG_CODE]),
            Self::EncodeMixed => (&WIDTHS[..1], &CODES),
        };
        widths.iter().flat_map(move |&width| codes.iter().map(move |&code| (width, code)))
    }

    fn rows_lost(self, repairs: usize) -> usize {
        match self {
            Self::Encode | Self::EncodeMixed => 0,
            Self::OneLost => 1,
            Self::MostLost => repairs,
            Self::RepairLost => repairs - 1,
            Self::Scattered => repairs / 2,
        }
    }
}

/// One line of a table, as headings and cells.
fn compare(task: Task, block: &Block, library: Option<&Library>) -> Vec<(String, String)> {
    let mut codecs: Vec<Box<dyn Codec>> = Vec::new();
    codecs.extend(Kernel::available().map(|kernel| Box::new(Mojette::new(block, kernel)) as _));
    let kernels = codecs.len();
    codecs.extend(
        library
            .iter()
            .flat_map(|library| Isal::variants(block, library))
            .map(|isal| Box::new(isal) as _),
    );
    codecs.push(Box::new(Leopard::new(block)));
    codecs.push(Box::new(Erasure::new(block)));

    let rows_lost = task.rows_lost(block.repairs);
    let losses = Loss::draw(block, rows_lost, LOSSES);
    let names: Vec<_> = codecs.iter().map(|codec| codec.name()).collect();
    let mut jobs: Vec<_> =
        codecs.into_iter().map(|codec| job(codec, block, &losses, rows_lost > 0)).collect();
    let mut copy = Rows::new(block.k, block.width);
    jobs.push(Box::new(move || {
        for (to, from) in copy.iter_mut().zip(block.short_rows()) {
            std::hint::black_box(&mut to[..from.len()]).copy_from_slice(from);
        }
    }));
    let bytes: usize = block.short_rows().map(<[u8]>::len).sum();
    let speeds: Vec<_> =
        nanoseconds(&mut jobs).into_iter().map(|time| bytes as f64 / time).collect();

    let mut line = Vec::new();
    for (index, (name, speed)) in names.iter().zip(&speeds).enumerate() {
        let rivals = names.iter().zip(&speeds).skip(kernels);
        let rivals = rivals.filter(|(rival, _)| index == 0 || **rival != isal::BEST);
        let ratio = speed / rivals.map(|(_, speed)| *speed).fold(0.0, f64::max);
        let rated = index == 0 || *name == "avx2";
        line.push((
            name.to_string(),
            if rated { format!("{speed:.1} ({ratio:.2}×)") } else { format!("{speed:.1}") },
        ));
    }
    line.push(("memcpy".into(), format!("{:.1}", speeds[names.len()])));
    if task == Task::Encode {
        let extra: usize = (0..block.repairs).map(|i| bins(block.k, 0, direction(i))).sum();
        let share = 100.0 * extra as f64 / (block.repairs * block.width) as f64;
        line.push(("Extra bytes".into(), format!("{extra} ({share:.2}%)")));
    }
    line
}

/// Checks that the codec rebuilds what was lost, and returns one block's worth of work.
fn job<'a>(
    mut codec: Box<dyn Codec + 'a>,
    block: &'a Block,
    losses: &'a [Loss],
    decoding: bool,
) -> Box<dyn FnMut() + 'a> {
    codec.encode();
    for loss in Loss::draw(block, 2, 2).iter().chain(losses.iter().take(8).filter(|_| decoding)) {
        let expected: Vec<_> = loss.rows.iter().map(|&row| block.rows.get(row)).collect();
        assert!(codec.rebuild(loss) == expected, "{} rebuilt wrong bytes", codec.name());
    }
    if !decoding {
        return Box::new(move || codec.encode());
    }
    let mut losses = losses.iter().cycle();
    Box::new(move || codec.decode(losses.next().expect("a cycle has no end")))
}

/// The median time of a call to each job.
fn nanoseconds(jobs: &mut [Box<dyn FnMut() + '_>]) -> Vec<f64> {
    let mut calls = vec![1; jobs.len()];
    let mut samples = vec![Vec::new(); jobs.len()];
    for _ in 0..ROUNDS {
        for ((job, calls), samples) in jobs.iter_mut().zip(&mut calls).zip(&mut samples) {
            loop {
                let start = Instant::now();
                (0..*calls).for_each(|_| job());
                let elapsed = start.elapsed();
                if elapsed >= TURN {
                    samples.push(elapsed.as_nanos() as f64 / f64::from(*calls));
                    break;
                }
                *calls *= 2;
            }
        }
    }
    samples
        .iter_mut()
        .map(|samples| *samples.select_nth_unstable_by(ROUNDS / 2, f64::total_cmp).1)
        .collect()
}
