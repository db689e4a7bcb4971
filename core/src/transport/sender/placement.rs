//! How many repairs an interactive block gets, and on which paths.

use std::time::Duration;

use arrayvec::ArrayVec;

use super::plan::{DEADLINE, LEAST_LOSS, tolerable_loss};
use crate::coding::MAX_REPAIRS;
use crate::coding::allocation::by_free_buffer;
use crate::coding::redundancy::repairs_needed;
use crate::transport::paths::{LANES, Lanes, Paths};
use crate::transport::shared::Shared;

/// A queue this long is taken for a full buffer: it alone uses up most of the deadline.
const FULL_BUFFER: Duration = Duration::from_millis(100);

/// The lane of each repair.
pub type Placement = ArrayVec<usize, MAX_REPAIRS>;

/// Places the repairs of a block of `rows` rows, of which each lane has carried `load`: first so
/// that the block outlives any one path, then, against scattered loss, by how free each path's
/// buffers are. There are `count` of them, or else as many as those two aims need.
pub fn place_repairs(
    rows: usize,
    load: [u8; LANES],
    count: Option<usize>,
    paths: &Paths,
    shared: &Shared,
) -> Placement {
    let (mut load, mut placed) = (load.map(usize::from), Placement::new());
    let Some(&best) = paths.ranking().repair.first().filter(|_| rows > 0) else { return placed };
    let in_time = |lane: usize| paths[lane].transit < DEADLINE.max(2 * paths[best].transit);
    let answers = |lane: usize| !paths[lane].path.health().is_silent();
    let risk = paths[best].path.loss().total().max(LEAST_LOSS);
    let affordable = |lane: usize| count.is_some() || paths.affords(lane, risk, &shared.loads);
    let fit = |&lane: &usize| in_time(lane) && (lane == best || answers(lane) && affordable(lane));
    let lanes: Lanes = paths.ranking().repair.iter().copied().filter(fit).collect();

    // What fails with a path: everything on it, and on those that share its fate.
    let disjoint = lanes.iter().any(|&lane| !paths.share_fate(best, lane));
    let at_stake = |lane: usize, load: &[usize; LANES]| -> usize {
        let fails_too = |&other: &usize| load[other] > 0 && paths.share_fate(lane, other);
        if disjoint {
            (0..paths.len()).filter(fails_too).map(|it| load[it]).sum()
        } else {
            load[lane]
        }
    };
    // Where loss is rare, it is cheaper to resend on another path once one has failed. Two thirds of
    // the deadline must do for that, since the estimates are at their worst just then.
    let margin = |lane: usize| 4 * paths[lane].path.delay().jitter;
    let can_wait = |lane: usize| {
        let other =
            lanes.iter().filter(|&&it| it != lane).map(|&it| paths[it].transit + margin(it)).min();
        let path = &paths[lane].path;
        path.loss().total() < LEAST_LOSS
            && other.is_some_and(|it| path.timeout() + margin(lane) + it < DEADLINE * 2 / 3)
    };
    let waits = count.is_none()
        && shared.sending.resend
        && (0..paths.len()).all(|it| load[it] == 0 || can_wait(it));
    while !waits && lanes.len() > 1 && placed.len() < count.unwrap_or(rows) {
        let worst = lanes.iter().map(|&lane| at_stake(lane, &load)).max().unwrap_or(0);
        let safest = lanes.iter().min_by_key(|&&lane| at_stake(lane, &load));
        let Some(&lane) = safest.filter(|_| placed.len() < worst) else { break };
        load[lane] += 1;
        placed.push(lane);
    }

    let Some(path) = paths.best().filter(|_| affordable(best)) else { return placed };
    let loss = path.loss().scattered();
    let can_resend = path.delay().timeout() + paths[best].transit < DEADLINE;
    let count =
        count.unwrap_or_else(|| repairs_needed(rows, loss, tolerable_loss(loss, can_resend)));
    while placed.len() < count {
        let fill = |lane: usize| paths[lane].path.delay().queue.div_duration_f64(FULL_BUFFER);
        let given = |lane: usize| placed.iter().filter(|&&other| other == lane).count();
        let choice = by_free_buffer(lanes.iter().map(|&lane| (fill(lane), given(lane))));
        let Some(choice) = choice else { break };
        placed.push(lanes[choice]);
    }
    placed
}
