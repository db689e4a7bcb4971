//! The authority's later word on a member: new grants, or a restriction on what it may open.
//!
//! Each has a serial, and of two on the same subject only the later counts. So lists merge in any
//! order, and a replay changes nothing.

use std::collections::BTreeMap;
use std::sync::Arc;

use ring::digest::{SHA256, digest};

use super::key::PublicKey;
use super::{Authority, EnrolError, Grants, Identity, Member, Network, Rule};

/// One of each kind for as many members as a node has sessions.
const MAX_AMENDMENTS: usize = 8_192;
/// Room for a certificate, or for about a hundred rules.
const MAX_BODY: usize = 2_000;

const VERSION: u8 = 1;
const GRANTS: u8 = 0;
const RESTRICTION: u8 = 1;
/// Keeps the signature apart from the authority's others.
const CONTEXT: &[u8] = b"tresse amendment\0";

/// A verified amendment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Amendment {
    /// The key of the member that it is about.
    pub key: PublicKey,
    pub terms: Terms,
    serial: u64,
    bytes: Vec<u8>,
}

/// What an amendment says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Terms {
    /// This certificate takes the place of any other for the key.
    Grants(Member),
    /// The member may open only this. No rule at all lifts the restriction.
    Restriction(Arc<[Rule]>),
}

/// Why an amendment was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AmendmentError {
    #[error("a rule or a grant is damaged, or is not from this network")]
    Foreign,
    #[error("a rule or a grant has a format from a newer Tresse; upgrade this node")]
    Newer,
    #[error("a network can hold at most {MAX_AMENDMENTS} restrictions and changes of grants")]
    Full,
    #[error(
        "a member's rules can have at most {MAX_BODY} characters; use wider prefixes and ranges"
    )]
    TooLong,
    #[error(transparent)]
    Grants(#[from] EnrolError),
}

/// The latest amendment of each kind for each key.
#[derive(Clone, Debug, Default)]
pub struct Amendments {
    latest: BTreeMap<(PublicKey, u8), Amendment>,
    digest: u128,
}

impl Amendment {
    /// Gives a member a certificate with other grants.
    pub fn grant(
        authority: &Authority,
        member: &Member,
        grants: Grants,
        serial: u64,
    ) -> Result<Self, AmendmentError> {
        let new = authority.certify(&member.name, member.id.into(), member.key, grants)?;
        Self::sign(authority, (member.key, GRANTS, serial), &new.certificate)
    }

    /// Limits what a member may open to `rules` or, if there are none, lifts the limit.
    pub fn restrict(
        authority: &Authority,
        member: &Member,
        rules: &[Rule],
        serial: u64,
    ) -> Result<Self, AmendmentError> {
        let text = Vec::from_iter(rules.iter().map(Rule::to_string)).join(" ");
        Self::sign(authority, (member.key, RESTRICTION, serial), text.as_bytes())
    }

    fn sign(
        authority: &Authority,
        (key, kind, serial): (PublicKey, u8, u64),
        body: &[u8],
    ) -> Result<Self, AmendmentError> {
        if body.len() > MAX_BODY {
            return Err(AmendmentError::TooLong);
        }
        let mut bytes = [&[VERSION, kind][..], &key.0, &serial.to_be_bytes(), body].concat();
        bytes.extend(authority.key.sign(&[CONTEXT, &bytes].concat()));
        Self::verify(&authority.network, &bytes)
    }

    /// Reads one, if the authority of `network` signed it.
    pub fn verify(network: &Network, bytes: &[u8]) -> Result<Self, AmendmentError> {
        let is_signed = |(fields, signature): &(&[u8], &[u8; 64])| {
            network.authority.verify(&[CONTEXT, fields].concat(), *signature)
        };
        let (fields, _) =
            bytes.split_last_chunk().filter(is_signed).ok_or(AmendmentError::Foreign)?;
        let read = || {
            let ((key, kind), serial, body) = split(fields)?;
            let terms = match kind {
                GRANTS => Terms::Grants(network.verify(body).ok().filter(|it| it.key == key)?),
                RESTRICTION => {
                    let words = str::from_utf8(body).ok()?.split_terminator(' ');
                    Terms::Restriction(words.map(|it| it.parse().ok()).collect::<Option<_>>()?)
                }
                _ => return None,
            };
            Some(Self { key, terms, serial, bytes: bytes.to_vec() })
        };
        read().ok_or(AmendmentError::Newer)
    }

    /// What is stored and sent.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    fn hash(&self) -> u128 {
        let hash = digest(&SHA256, &self.bytes);
        u128::from_be_bytes(std::array::from_fn(|at| hash.as_ref()[at]))
    }
}

/// The subject, the serial and the rest.
fn split(bytes: &[u8]) -> Option<((PublicKey, u8), u64, &[u8])> {
    let [VERSION, kind, rest @ ..] = bytes else { return None };
    let (key, rest) = rest.split_first_chunk()?;
    let (serial, rest) = rest.split_first_chunk()?;
    Some(((PublicKey(*key), *kind), u64::from_be_bytes(*serial), rest))
}

impl Amendments {
    /// Adds one, unless it or a later one is held. Says whether it has.
    pub fn insert(&mut self, amendment: Amendment) -> Result<bool, AmendmentError> {
        let subject = (amendment.key, amendment.bytes[1]);
        if self.covers(&amendment.bytes) {
            return Ok(false);
        }
        if self.latest.len() >= MAX_AMENDMENTS && !self.latest.contains_key(&subject) {
            return Err(AmendmentError::Full);
        }
        self.digest ^= amendment.hash();
        self.digest ^= self.latest.insert(subject, amendment).map_or(0, |old| old.hash());
        Ok(true)
    }

    /// Whether these unverified bytes would be no news. Two copies of the authority may have given
    /// out one serial, and then the bytes decide.
    pub fn covers(&self, bytes: &[u8]) -> bool {
        split(bytes).is_some_and(|(subject, serial, _)| {
            self.latest
                .get(&subject)
                .is_some_and(|held| (held.serial, &held.bytes[..]) >= (serial, bytes))
        })
    }

    /// A serial above all that are held. It also follows the clock, so that an authority which has
    /// lost its list still moves forward.
    pub fn next_serial(&self, unix_millis: u64) -> u64 {
        self.iter().map(|it| it.serial.saturating_add(1)).fold(unix_millis, u64::max)
    }

    /// A member with the grants that it has now.
    pub fn current(&self, member: Member) -> Member {
        match self.latest.get(&(member.key, GRANTS)).map(|it| &it.terms) {
            Some(Terms::Grants(amended)) => amended.clone(),
            _ => member,
        }
    }

    /// The same for a node itself.
    pub fn current_identity(&self, identity: Identity) -> Identity {
        Identity { member: self.current(identity.member), ..identity }
    }

    /// All that the holder of a key may open, if it is restricted.
    pub fn restriction(&self, key: PublicKey) -> Option<&Arc<[Rule]>> {
        match &self.latest.get(&(key, RESTRICTION))?.terms {
            Terms::Restriction(rules) if !rules.is_empty() => Some(rules),
            _ => None,
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Amendment> {
        self.latest.values()
    }

    /// Equal for two lists of the same amendments, and zero for an empty one.
    pub fn digest(&self) -> u128 {
        self.digest
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::identity::tests::network_of_two;

    fn rules(text: &str) -> Vec<Rule> {
        text.split_whitespace().map(|it| it.parse().unwrap()).collect()
    }

    #[test]
    fn only_the_authoritys_own_unaltered_amendment_is_believed() {
        let ((authority, hub, laptop), (stranger, ..)) = (network_of_two(), network_of_two());
        let verify = |bytes: &[u8]| Amendment::verify(hub.network(), bytes);
        let by = |signer| {
            Amendment::restrict(signer, laptop.member(), &rules("hub:22 exit"), 1).unwrap()
        };
        let (genuine, foreign) = (by(&authority), Err(AmendmentError::Foreign));
        assert_eq!(verify(genuine.bytes()).as_ref(), Ok(&genuine));
        assert_eq!(verify(by(&stranger).bytes()), foreign);
        assert_eq!(verify(authority.revoke(laptop.member()).bytes()), foreign);
        for at in 0..genuine.bytes.len() {
            let mut altered = genuine.bytes.clone();
            altered[at] ^= 1;
            assert_eq!(
                (verify(&altered), verify(&genuine.bytes[..at])),
                (foreign.clone(), foreign.clone())
            );
        }
        assert_eq!(
            Amendment::sign(&authority, (genuine.key, 9, 1), b""),
            Err(AmendmentError::Newer)
        );
        let many = rules(&"hub:22 ".repeat(300));
        assert_eq!(
            Amendment::restrict(&authority, laptop.member(), &many, 1),
            Err(AmendmentError::TooLong)
        );
    }

    #[test]
    fn a_full_list_takes_changes_but_no_new_subject() {
        let (authority, _, laptop) = network_of_two();
        let lift = |serial| Amendment::restrict(&authority, laptop.member(), &[], serial).unwrap();
        let (first, mut list) = (lift(1), Amendments::default());
        list.insert(first.clone()).unwrap();
        for count in 2..=MAX_AMENDMENTS + 1 {
            let key = PublicKey(std::array::from_fn(|at| count.to_le_bytes()[at % 2]));
            let other = Amendment { key, bytes: vec![0; 2], ..first.clone() };
            assert_eq!(list.insert(other).is_ok(), count <= MAX_AMENDMENTS);
        }
        assert_eq!(list.insert(lift(2)), Ok(true));
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(32))]
        #[test]
        fn any_order_and_any_replay_leave_the_latest_in_force(order in Just([0, 1, 2, 3, 4, 0, 3]).prop_shuffle()) {
            let (authority, _, laptop) = network_of_two();
            let member = laptop.member();
            let restrict = |text, serial| Amendment::restrict(&authority, member, &rules(text), serial).unwrap();
            let grant = |exit, serial| {
                Amendment::grant(&authority, member, Grants { exit, ..Grants::default() }, serial).unwrap()
            };
            let all = [restrict("", 1), restrict("a", 2), restrict("b", 2), grant(true, 3), grant(false, 4)];
            let mut list = Amendments::default();
            order.into_iter().for_each(|at| drop(list.insert(all[at].clone())));
            prop_assert_eq!(&list.restriction(member.key).unwrap()[..], rules("b"));
            let Terms::Grants(with_exit) = all[3].terms.clone() else { unreachable!() };
            prop_assert!(with_exit.may_exit && !list.current(with_exit).may_exit);
            prop_assert_eq!((list.digest(), list.next_serial(0)), (all[2].hash() ^ all[4].hash(), 5));
        }
    }
}
