//! Hash chains, with which a node says "my TC still holds" in 17 bytes that nobody else can make.
//!
//! A signed TC has the end of a chain, its anchor. Each renewal reveals the token one step further
//! back, which anyone can hash to the one before, and only the originator can know beforehand.

use ring::digest::{SHA256, digest};

use super::Edition;
use crate::olsr::events::Notary;
use crate::types::NodeId;

/// Renewals in an edition: ten minutes' worth, and checked in less time than one signature.
pub const STEPS: u8 = 120;
/// Starts what is signed to make a chain, so that this signature is never one that is sent.
const CONTEXT: &[u8] = b"tresse olsr chain\0";

pub type Token = [u8; 16];

/// One token of an edition's chain. That of step 0 is the anchor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Renewal {
    pub step: u8,
    pub token: Token,
}

impl Renewal {
    /// A token of this node's own chain, whose secret start is a signature that it keeps to itself.
    pub fn reveal(notary: &mut impl Notary, us: NodeId, edition: Edition, step: u8) -> Self {
        let name = name(us, edition);
        let token = hash(&notary.sign(&[CONTEXT, name.as_flattened()].concat()));
        Self { step: STEPS, token }.rewind(name, step)
    }

    /// Whether it is further along the chain that `earlier` is known to be on.
    pub fn follows(self, earlier: Self, originator: NodeId, edition: Edition) -> bool {
        (earlier.step < self.step && self.step <= STEPS)
            && self.rewind(name(originator, edition), earlier.step) == earlier
    }

    /// The name and the step are hashed in, so that one guess cannot be tried on many tokens.
    fn rewind(self, name: [[u8; 4]; 3], to: u8) -> Self {
        let earlier = |token: Token, step| hash(&[name.as_flattened(), &[step], &token].concat());
        Self { step: to, token: (to..self.step).rev().fold(self.token, earlier) }
    }
}

fn name(originator: NodeId, edition: Edition) -> [[u8; 4]; 3] {
    [originator.0, edition.boot, edition.number].map(u32::to_be_bytes)
}

fn hash(bytes: &[u8]) -> Token {
    *digest(&SHA256, bytes).as_ref().first_chunk().expect("SHA-256 is longer than a token")
}
