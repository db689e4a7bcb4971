//! Keeps, across restarts, when each member was last seen, its release, and its data this month.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};
use tresse_core::config::Period;
use tresse_core::node::Sighting;
use tresse_core::types::Limit;

use super::engine::Handle;
use super::{meter, unix_seconds};
use crate::folder::{Folder, Seen, SeenMember};

/// As many as a node has sessions.
const MAX_MEMBERS: usize = 4_096;
/// The time of a member that stays in reach is stored only this often, to spare a router's flash.
const STALE_SECONDS: u64 = 600;
/// An inquiry waits this long for the members' greetings, and looks this often.
const INQUIRY: (Duration, Duration) = (Duration::from_secs(3), Duration::from_millis(50));

/// The record, which the reconciler and the control socket both bring up to date.
#[derive(Clone)]
pub(super) struct Ledger {
    folder: Folder,
    engine: Handle,
    /// As it is, and as it was last stored.
    seen: Arc<Mutex<(Seen, Seen)>>,
}

/// The month whose counts are shown, unless the clock was never set.
pub fn month(unix_seconds: u64) -> Option<(i32, u16)> {
    meter::start_of(Period::default(), unix_seconds)
}

impl Ledger {
    pub fn open(folder: &Folder, engine: &Handle) -> Self {
        let seen = folder.seen_or_anew();
        Self {
            folder: folder.clone(),
            engine: engine.clone(),
            seen: Arc::new(Mutex::new((seen.clone(), seen))),
        }
    }

    /// Asks the members in reach whose release is not known, and returns the record.
    pub async fn inquire(&self) -> anyhow::Result<Seen> {
        let end = Instant::now() + INQUIRY.0;
        while self.engine.on_node(|node, now, out| node.inquire(now, out)).await?
            && Instant::now() < end
        {
            sleep(INQUIRY.1).await;
        }
        self.update(false).await
    }

    /// Takes in what the node has seen, and stores the record if that is due or it `is_last`.
    pub async fn update(&self, is_last: bool) -> anyhow::Result<Seen> {
        let (seen, stored) = &mut *self.seen.lock().await;
        let sightings = self.engine.on_node(|node, now, _| node.take_sightings(now)).await?;
        self.engine.overflows.add(Limit::SeenMembers, merge(seen, sightings, unix_seconds()));
        let is_much = |(new, old): (&SeenMember, &SeenMember)| {
            let [now, then] = [new, old].map(|it| it.last_seen.unwrap_or(0));
            now.abs_diff(then) >= STALE_SECONDS
                || *new != SeenMember { last_seen: new.last_seen, ..old.clone() }
        };
        let is_due = seen.members.len() != stored.members.len()
            || seen.members.iter().zip(&stored.members).any(is_much);
        if is_due || is_last && seen != stored {
            match self.folder.save_seen(seen) {
                Ok(()) => stored.clone_from(seen),
                Err(error) => tracing::debug!("the members' data is not stored: {error}"),
            }
        }
        Ok(seen.clone())
    }
}

/// Returns how many members there was no room for. Those that have been away longest give way.
fn merge(seen: &mut Seen, sightings: Vec<Sighting>, now: u64) -> usize {
    let mut all = BTreeMap::from_iter(seen.members.drain(..).map(|it| (it.key.clone(), it)));
    for Sighting { member, absence, release, usage } in sightings {
        let key = member.key().to_string();
        let entry =
            all.entry(key.clone()).or_insert_with(|| SeenMember { key, ..SeenMember::default() });
        entry.certificate.0 = member.certificate;
        entry.last_seen = absence.map(|it| now.saturating_sub(it.as_secs())).or(entry.last_seen);
        if let Some(release) = release {
            entry.release =
                Some((release.version.map(|it| it.to_string()).join("."), release.enforces));
        }
        // What was counted before the clock was set belongs to the month that it then shows.
        if let Some(month) = month(now)
            && ![month, (0, 0)].contains(&std::mem::replace(&mut entry.month, month))
        {
            (entry.sent_bytes, entry.received_bytes, entry.relayed_bytes) = (0, 0, 0);
        }
        entry.sent_bytes += usage.sent;
        entry.received_bytes += usage.received;
        entry.relayed_bytes += usage.relayed;
    }
    seen.members = all.into_values().collect();
    let excess = seen.members.len().saturating_sub(MAX_MEMBERS);
    if excess > 0 {
        seen.members.sort_by_key(|it| Reverse(it.last_seen));
        seen.members.truncate(MAX_MEMBERS);
    }
    excess
}

#[cfg(test)]
mod tests {
    use tresse_core::identity::Authority;
    use tresse_core::node::Usage;

    use super::*;

    /// The last second of January 2025.
    const JANUARY: u64 = 1_738_367_999;

    fn sighting(absence: Option<u64>) -> Sighting {
        let (_, hub) = Authority::found("hub", "10.99.0.1/24".parse().unwrap()).unwrap();
        let (absence, usage) =
            (absence.map(Duration::from_secs), Usage { sent: 100, ..Usage::default() });
        Sighting { member: hub.member().clone(), absence, release: None, usage }
    }

    #[test]
    fn the_count_outlasts_a_clock_that_is_not_set_but_not_the_month() {
        let (mut seen, hub) = (Seen::default(), sighting(Some(0)));
        let counts = [5, JANUARY, 5, JANUARY, JANUARY + 1].map(|clock| {
            merge(&mut seen, vec![hub.clone()], clock);
            seen.members[0].sent_bytes
        });
        assert_eq!(counts, [100, 200, 300, 400, 100]);
    }

    #[test]
    fn those_that_have_been_away_longest_give_way() {
        let old = |at: usize| SeenMember {
            key: at.to_string(),
            last_seen: Some(at as u64),
            ..Default::default()
        };
        let mut seen = Seen { members: (0..MAX_MEMBERS).map(old).collect() };
        assert_eq!(merge(&mut seen, vec![sighting(Some(9))], JANUARY), 1);
        let times = [0, MAX_MEMBERS - 1].map(|at| seen.members[at].last_seen);
        assert_eq!(times, [Some(JANUARY - 9), Some(1)]);
    }
}
