//! The members of a network as the commands see them: from the folder, and from the running node.

use std::process::ExitCode;
use std::time::SystemTime;

use anyhow::{Context, bail};
use tresse_core::config::text::nearest;
use tresse_core::identity::{Amendment, AmendmentError, Amendments, Identity, Member, Revocations};

use super::output::tell;
use crate::daemon::control::{self, KnownMember};
use crate::folder::{Folder, Seen};

pub struct Roster {
    pub identity: Identity,
    /// This node, those enrolled from its folder and those that it has seen, by address. None is
    /// revoked, and each has its latest grants.
    pub members: Vec<Member>,
    pub revoked: Revocations,
    pub amendments: Amendments,
    /// Those that the running node knows of, or why it has not said.
    pub live: anyhow::Result<Vec<KnownMember>>,
}

impl Roster {
    /// A node that does not answer, or a damaged record of what it has seen, is no error here.
    pub fn read(folder: &Folder) -> anyhow::Result<Self> {
        let identity = folder.identity()?;
        let network = identity.network();
        let (revoked, amendments) = (folder.revoked(network)?, folder.amendments(network)?);
        let (live, mut members) = (control::members(folder, network), folder.enrolled(network)?);
        members.push(identity.member().clone());
        members.extend(live.iter().flatten().map(|known| known.member.clone()));
        members.extend(folder.seen().unwrap_or_default().verified(network));
        members.sort_by_key(|member| (member.id, member.key()));
        members.dedup_by_key(|member| member.key());
        members.retain(|member| !revoked.bars(member.key()));
        let members = members.into_iter().map(|member| amendments.current(member)).collect();
        Ok(Self { identity, members, revoked, amendments, live })
    }

    /// The one member of a name.
    pub fn named(&self, name: &str) -> anyhow::Result<&Member> {
        let name = name.trim();
        match Vec::from_iter(self.members.iter().filter(|member| member.is_named(name)))[..] {
            [member] => Ok(member),
            [] if self.was_revoked(name) => bail!("{name} has been revoked; invite it again first"),
            [] => match nearest(name, self.members.iter().map(|member| &*member.name)) {
                Some(other) => bail!("no member is called {name:?}; did you mean {other}?"),
                None => bail!("no member is called {name:?}; see `tresse members`"),
            },
            _ => bail!("several keys have the name {name}; revoke it, and invite it again"),
        }
    }

    /// Whether a member of that name has been revoked.
    pub fn was_revoked(&self, name: &str) -> bool {
        self.revoked.entries().iter().any(|old| old.name.eq_ignore_ascii_case(name))
    }

    /// Stores the amendment that `sign` makes with the next serial.
    pub fn amend(
        &self,
        folder: &Folder,
        sign: impl FnOnce(u64) -> Result<Amendment, AmendmentError>,
    ) -> anyhow::Result<()> {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        folder.amend(self.identity.network(), |held| Ok(vec![sign(held.next_serial(now))?]))?;
        Ok(())
    }

    /// Has the running node spread the stored amendments, and says who cannot follow, with `effect`.
    pub fn spread(&self, folder: &Folder, effect: &str) -> anyhow::Result<ExitCode> {
        match control::spread_amendments(folder) {
            Err(error) if error.is::<control::NotRunning>() => tell(format!(
                "No node is running from here, so the others have not been told. To tell them, start \
                 this node, or copy {} to one that runs, for `tresse restrict --from`.",
                folder.rules_path().display()
            )),
            spread => {
                spread.context("the change is stored, but is not spreading")?;
                tell("The running node is telling the others.");
            }
        }
        let seen = seen(folder);
        self.warn_of_old(&seen, effect);
        let unknown = self.names(|member| seen.of(member).is_none_or(|it| it.release.is_none()));
        if !unknown.is_empty() {
            tell(format!(
                "These have not been met, so it is not known which release they run: {unknown}."
            ));
        }
        Ok(ExitCode::SUCCESS)
    }

    /// Names the members whose release knows no amendments.
    pub fn warn_of_old(&self, seen: &Seen, effect: &str) {
        let old = self.names(|member| {
            seen.of(member).is_some_and(|it| matches!(it.release, Some((_, false))))
        });
        if !old.is_empty() {
            tell(format!(
                "These run a release that cannot enforce rules: {old}. {effect} until they are upgraded."
            ));
        }
    }

    fn names(&self, is_meant: impl Fn(&Member) -> bool) -> String {
        let others = self.members.iter().filter(|it| it.key() != self.identity.member().key());
        Vec::from_iter(others.filter(|it| is_meant(it)).map(|it| &*it.name)).join(", ")
    }
}

/// What the running node has seen of the members, or else what it last stored.
pub fn seen(folder: &Folder) -> Seen {
    control::census(folder).or_else(|_| folder.seen()).unwrap_or_else(|error| {
        tell(format!("When the members were last seen is not known: {error}"));
        Seen::default()
    })
}

/// What a member may offer, if anything.
pub fn describe_grants(member: &Member) -> Option<String> {
    let exit = member.may_exit.then(|| "exit".to_owned());
    let prefixes = member.prefixes.iter().map(ToString::to_string);
    let ports = member.ports.iter().map(|range| format!("port {range}"));
    Some(Vec::from_iter(exit.into_iter().chain(prefixes).chain(ports)).join(", "))
        .filter(|it| !it.is_empty())
}
