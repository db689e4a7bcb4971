//! Makes the kernel's rules and routes match a policy.

use std::cmp::Reverse;
use std::io;

use super::netlink::Netlink;
use super::policy::{Policy, owns_route, owns_rule};
use super::route::{self, Route};
use super::rule::{self, Rule};
use super::tun::Slot;

#[derive(Debug, PartialEq)]
enum Step<'a> {
    AddRule(&'a Rule),
    AddRoute(&'a Route),
    RemoveRoute(&'a Route),
    RemoveRule(&'a Rule),
}

/// Takes every step that it can, and reports the first that failed.
pub fn reconcile(netlink: &mut Netlink, slot: Slot, wanted: &Policy) -> io::Result<()> {
    let routes = route::list(netlink)?.into_iter();
    let routes = routes.filter_map(|(route, tresse)| tresse.then_some(route));
    let present = Policy {
        routes: routes.filter(|route| owns_route(slot, route)).collect(),
        rules: rule::list(netlink)?.into_iter().filter(|rule| owns_rule(slot, rule)).collect(),
    };
    let mut outcome = Ok(());
    for step in steps(&present, wanted) {
        let result = match step {
            Step::AddRule(rule) => rule.add(netlink),
            Step::AddRoute(route) => route.add(netlink),
            Step::RemoveRoute(route) => route.remove(netlink),
            Step::RemoveRule(rule) => rule.remove(netlink),
        };
        if let Err(error) = result {
            tracing::debug!("{step:?}: {error}");
            if !is_harmless(&error) {
                outcome = outcome.and(Err(error));
            }
        }
    }
    outcome
}

/// Additions come first, so that nothing leaks between an old policy and a new one.
fn steps<'a>(present: &'a Policy, wanted: &'a Policy) -> Vec<Step<'a>> {
    let mut new_rules: Vec<_> = missing(&wanted.rules, &present.rules).collect();
    // The target of a `goto` rule is added before the rule.
    new_rules.sort_by_key(|rule| Reverse(rule.priority));
    let stale_routes =
        present.routes.iter().filter(|old| !wanted.routes.iter().any(|new| new.replaces(old)));
    (new_rules.into_iter().map(Step::AddRule))
        .chain(missing(&wanted.routes, &present.routes).map(Step::AddRoute))
        .chain(stale_routes.map(Step::RemoveRoute))
        .chain(missing(&present.rules, &wanted.rules).map(Step::RemoveRule))
        .collect()
}

fn missing<'a, T: PartialEq>(these: &'a [T], from: &'a [T]) -> impl Iterator<Item = &'a T> {
    these.iter().filter(|item| !from.contains(item))
}

/// The kernel has no IPv6, or something changed meanwhile and its notification is on the way.
fn is_harmless(error: &io::Error) -> bool {
    use libc::{EAFNOSUPPORT, ENETDOWN, ENODEV, ENOENT, ESRCH};
    matches!(error.raw_os_error(), Some(EAFNOSUPPORT | ENETDOWN | ENODEV | ENOENT | ESRCH))
}

#[cfg(test)]
mod tests {
    use super::super::route::Target;
    use super::*;

    fn routes(routes: &[(&str, u32)]) -> Policy {
        let route = |&(to, device): &(&str, u32)| Route {
            table: 7400,
            to: to.parse().unwrap(),
            metric: 1,
            target: Target::devices([device]),
        };
        Policy { rules: Vec::new(), routes: routes.iter().map(route).collect() }
    }

    #[test]
    fn a_changed_route_is_replaced_without_a_gap_and_an_equal_one_is_left_alone() {
        let present = routes(&[("10.1.0.0/16", 1), ("10.2.0.0/16", 1), ("10.3.0.0/16", 1)]);
        let wanted = routes(&[("10.1.0.0/16", 1), ("10.2.0.0/16", 2)]);
        assert_eq!(
            steps(&present, &wanted),
            [Step::AddRoute(&wanted.routes[1]), Step::RemoveRoute(&present.routes[2])]
        );
    }
}
