//! Broadcasts: sealed under a key that the sender gives to its peers, around a proof of the sender.
//!
//! Every peer could seal under that key, so the seal keeps out only strangers. The proof is a short
//! MAC for each neighbour, under a key of their session, or else the sender's signature.

use std::collections::BTreeMap;

use ring::aead::{Aad, LessSafeKey};
use ring::digest::{self, Digest, SHA256};
use ring::hkdf::{HKDF_SHA256, Prk};
use ring::hmac;

use super::keys::{Cipher, Ratchet, Secret, short_mac};
use super::seal::nonce;
use crate::identity::{Identity, Member};
use crate::wire::control::BroadcastKey;
use crate::wire::datagram::{HEADER, Header, Kind, Lane};

/// Each guess at one costs a datagram, and succeeds less than once in 10¹³ times.
const VOUCHER: usize = 6;
/// More would take far more air than a signature, which in turn costs each listener 50 µs.
const MAX_VOUCHERS: usize = 16;
/// Stands in place of the count of vouchers.
const SIGNED: u8 = u8::MAX;
const SIGNATURE: usize = 64;
/// A key is replaced at half of what its counters can hold.
const WORN: u32 = 1 << 31;

/// Seals a node's broadcasts.
pub struct Broadcaster {
    station: u32,
    /// Never leaves the node, so that no key tells anything of the next.
    root: hmac::Key,
    current: Keyed,
}

/// Opens one peer's broadcasts.
pub struct Listener {
    current: Keyed,
    voucher: Voucher,
}

/// Proves a broadcast's sender to one neighbour.
pub struct Voucher(hmac::Key);

/// Why a broadcast was not taken, from the least telling to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum BroadcastError {
    /// Its key has not come yet, or has been replaced.
    NoKey,
    /// Its tag is wrong.
    Forged,
    /// It has no proof for this node: the sender knows of no link, or another member made it.
    Unproven,
    /// It, or a later one, has been taken already.
    Old,
}

struct Keyed {
    shared: BroadcastKey,
    key: LessSafeKey,
    /// For each lane, one more than the last number.
    counters: BTreeMap<Lane, u64>,
}

/// What any holder of the key could have sealed.
struct Contents {
    header: Header,
    is_signed: bool,
    proof: Vec<u8>,
    packet: Vec<u8>,
}

impl Broadcaster {
    /// `root` is drawn afresh at each start.
    pub fn new(station: u32, root: &Secret) -> Self {
        let root = hmac::Key::new(hmac::HMAC_SHA256, root);
        Self { station, current: Keyed::derive(&root, 0), root }
    }

    /// What a peer needs in order to listen.
    pub fn key(&self) -> BroadcastKey {
        self.current.shared.clone()
    }

    /// Moves to a key that the holders of earlier ones cannot work out.
    pub fn roll(&mut self) {
        self.current = Keyed::derive(&self.root, self.current.shared.generation + 1);
    }

    /// Whether it is time to roll, lest a counter wrap.
    pub fn is_worn(&self) -> bool {
        self.current.counters.values().any(|&counter| counter >= WORN.into())
    }

    /// The packet in a datagram that this has sealed.
    #[cfg(feature = "test-hooks")]
    pub fn read_own(&self, datagram: &[u8]) -> Option<Vec<u8>> {
        self.current.open(datagram).ok().map(|contents| contents.packet)
    }

    /// Returns the datagram that brings `packet` to `listeners`, and its number.
    pub fn seal(
        &mut self,
        lane: Lane,
        packet: &[u8],
        listeners: &[&Voucher],
        signer: &Identity,
    ) -> (Vec<u8>, u64) {
        let Self { station, current, .. } = self;
        let counter = current.counters.entry(lane).or_default();
        let number = std::mem::replace(counter, *counter + 1);
        let (kind, phase) = (Kind::Broadcast, current.phase());
        let header = Header { kind, phase, index: *station, lane, counter: number as u32 }.emit();
        let digest = current.digest(&header, packet);
        let mut text = Vec::new();
        if listeners.len() <= MAX_VOUCHERS {
            text.push(listeners.len() as u8);
            text.extend(listeners.iter().flat_map(|listener| listener.of(&digest)));
        } else {
            text.push(SIGNED);
            text.extend(signer.sign(&to_sign(&digest)));
        }
        text.extend(packet);
        (current.key.seal_in_place_append_tag(nonce(lane, number), Aad::from(header), &mut text))
            .expect("a datagram is far below the cipher's limit");
        ([&header[..], &text].concat(), number)
    }
}

impl Listener {
    /// `receiving` is the secret of what the peer sends in its session.
    pub fn new(key: BroadcastKey, receiving: &Secret) -> Self {
        Self { current: Keyed::new(key), voucher: Voucher::new(receiving) }
    }

    /// Takes the peer's new key, unless a later one has overtaken it.
    pub fn follow(&mut self, key: BroadcastKey) {
        if key.generation > self.current.shared.generation {
            self.current = Keyed::new(key);
        }
    }

    /// The packet in a datagram of `sender`. One that is refused changes nothing.
    pub fn open(&mut self, datagram: &[u8], sender: &Member) -> Result<Vec<u8>, BroadcastError> {
        let current = &mut self.current;
        let Contents { header, is_signed, proof, packet } = current.open(datagram)?;
        let number = u64::from(header.counter);
        if current.counters.get(&header.lane).is_some_and(|&next| number < next) {
            return Err(BroadcastError::Old);
        }
        let digest = current.digest(&header.emit(), &packet);
        let proven = match proof.first_chunk() {
            Some(signature) if is_signed => sender.verify(&to_sign(&digest), signature),
            _ => proof.as_chunks().0.contains(&self.voucher.of(&digest)),
        };
        if !proven {
            return Err(BroadcastError::Unproven);
        }
        current.counters.insert(header.lane, number + 1);
        Ok(packet)
    }
}

impl Voucher {
    /// For the direction of a session that has this secret.
    pub fn new(secret: &Secret) -> Self {
        let secret = Prk::new_less_safe(HKDF_SHA256, secret);
        let key = secret.expand(&[b"tresse voucher"], hmac::HMAC_SHA256);
        Self(key.expect("a key is shorter than HKDF's limit").into())
    }

    fn of(&self, digest: &Digest) -> [u8; VOUCHER] {
        short_mac(&self.0, digest.as_ref())
    }
}

impl Keyed {
    fn derive(root: &hmac::Key, generation: u32) -> Self {
        Self::new(BroadcastKey { generation, secret: short_mac(root, &generation.to_be_bytes()) })
    }

    fn new(shared: BroadcastKey) -> Self {
        let key = Ratchet::new(Cipher::ChaCha, &shared.secret).next_key();
        Self { shared, key, counters: BTreeMap::new() }
    }

    fn open(&self, datagram: &[u8]) -> Result<Contents, BroadcastError> {
        let header = Header::parse(datagram).map_err(|_| BroadcastError::Forged)?;
        if header.phase != self.phase() {
            return Err(BroadcastError::NoKey);
        }
        let (front, mut sealed) = (Aad::from(&datagram[..HEADER]), datagram[HEADER..].to_vec());
        let text =
            self.key.open_in_place(nonce(header.lane, header.counter.into()), front, &mut sealed);
        let (&count, text) =
            text.ok().and_then(|it| it.split_first()).ok_or(BroadcastError::Forged)?;
        let length = match usize::from(count) {
            _ if count == SIGNED => SIGNATURE,
            count @ ..=MAX_VOUCHERS => count * VOUCHER,
            _ => return Err(BroadcastError::Forged),
        };
        let (proof, packet) = text.split_at_checked(length).ok_or(BroadcastError::Forged)?;
        Ok(Contents {
            header,
            is_signed: count == SIGNED,
            proof: proof.into(),
            packet: packet.into(),
        })
    }

    fn phase(&self) -> u8 {
        self.shared.generation as u8 & 3
    }

    /// The secret is hashed too, so that a proof cannot be sealed again under a later key.
    fn digest(&self, header: &[u8], packet: &[u8]) -> Digest {
        let mut hash = digest::Context::new(&SHA256);
        [&self.shared.secret, header, packet].into_iter().for_each(|part| hash.update(part));
        hash.finish()
    }
}

/// No flooded message, which the same key signs, starts with these bytes.
fn to_sign(digest: &Digest) -> Vec<u8> {
    [b"broadcast\0", digest.as_ref()].concat()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::identity::{Authority, Grants};

    const LANE: Lane = Lane(1);

    fn sender_and_rogue() -> [Identity; 2] {
        let (authority, sender) = Authority::found("a", "10.99.0.1/24".parse().unwrap()).unwrap();
        [sender, authority.enrol("b", [10, 99, 0, 2].into(), Grants::default()).unwrap()]
    }

    fn vouchers(count: u8) -> Vec<Voucher> {
        (0..count).map(|session| Voucher::new(&[session; 32])).collect()
    }

    #[test]
    fn a_member_who_has_the_key_can_neither_speak_for_the_sender_nor_silence_it() {
        let [sender, rogue] = sender_and_rogue();
        for count in [2, MAX_VOUCHERS as u8, MAX_VOUCHERS as u8 + 2] {
            let (all, mut real) = (vouchers(count), Broadcaster::new(7, &[1; 32]));
            let all: Vec<_> = all.iter().collect();
            let mut listener = Listener::new(real.key(), &[0; 32]);

            let mut fake = Broadcaster::new(7, &[2; 32]);
            fake.current = Keyed::new(real.key());
            fake.current.counters.insert(LANE, 1 << 30);
            let (forgery, _) = fake.seal(LANE, b"far ahead", &all[1..], &rogue);
            assert_eq!(listener.open(&forgery, sender.member()), Err(BroadcastError::Unproven));

            let (genuine, _) = real.seal(LANE, b"hello", &all, &sender);
            assert_eq!(listener.open(&genuine, sender.member()), Ok(b"hello".to_vec()));
            assert_eq!(listener.open(&genuine, sender.member()), Err(BroadcastError::Old));
        }
    }

    #[test]
    fn an_old_key_opens_nothing_after_a_roll_and_never_comes_back() {
        let ([sender, _], voucher) = (sender_and_rogue(), Voucher::new(&[0; 32]));
        let mut broadcaster = Broadcaster::new(7, &[1; 32]);
        let first = broadcaster.key();
        let [mut kept, mut revoked] = [(); 2].map(|()| Listener::new(first.clone(), &[0; 32]));
        // Far enough for the two bits of the phase to come round.
        for _ in 0..5 {
            broadcaster.roll();
            kept.follow(broadcaster.key());
            kept.follow(first.clone());
            let (datagram, _) = broadcaster.seal(LANE, b"hello", &[&voucher], &sender);
            assert_eq!(kept.open(&datagram, sender.member()), Ok(b"hello".to_vec()));
            let outcome = revoked.open(&datagram, sender.member());
            assert!(matches!(outcome, Err(BroadcastError::NoKey | BroadcastError::Forged)));
        }
    }

    #[test]
    fn a_key_is_worn_long_before_its_counter_wraps() {
        let mut broadcaster = Broadcaster::new(7, &[1; 32]);
        broadcaster.current.counters.insert(LANE, u64::from(WORN) - 1);
        assert!(!broadcaster.is_worn());
        broadcaster.seal(LANE, b"hello", &[], &sender_and_rogue()[0]);
        assert!(broadcaster.is_worn());
        broadcaster.roll();
        assert!(!broadcaster.is_worn());
    }
}
