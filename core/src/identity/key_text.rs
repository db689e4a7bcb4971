//! A public key as a line of text, which survives mail and chat as an invitation does.

use std::fmt;
use std::str::FromStr;

use data_encoding::BASE32_NOPAD;

use super::invitation::{CHECKSUM_BYTES, checksum, squeeze};
use super::key::PublicKey;

const SCHEME: &str = "tresse-key";
const VERSION: u32 = 1;

/// Why a text holds no public key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyTextError {
    /// Nothing in it starts as one does.
    #[error("no public key found; give what `tresse key` prints, from \"{SCHEME}{VERSION}:\" on")]
    Missing,
    /// It ends too soon, or its checksum is wrong.
    #[error("the public key is damaged or truncated; copy it again, whole and unchanged")]
    Damaged,
    /// Its format came after this program.
    #[error("the public key has format {0}, from a newer Tresse; upgrade this node")]
    Newer(u32),
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let body = BASE32_NOPAD.encode(&[&self.0[..], &checksum(&self.0)].concat());
        write!(f, "{SCHEME}{VERSION}:{}", body.to_ascii_lowercase())
    }
}

impl FromStr for PublicKey {
    type Err = KeyTextError;

    fn from_str(text: &str) -> Result<Self, KeyTextError> {
        let (text, scheme) = (squeeze(text), squeeze(SCHEME));
        let found = text.match_indices(&scheme).find_map(|(at, _)| {
            let (version, body) = text[at + scheme.len()..].split_once(':')?;
            Some((version.parse().ok().filter(|&version| version >= VERSION)?, body))
        });
        let (version, body) = found.ok_or(KeyTextError::Missing)?;
        if version > VERSION {
            return Err(KeyTextError::Newer(version));
        }
        let decode = || {
            let body = body.get(..BASE32_NOPAD.encode_len(size_of::<Self>() + CHECKSUM_BYTES))?;
            let bytes = BASE32_NOPAD.decode(body.to_ascii_uppercase().as_bytes()).ok()?;
            let (key, sum) = bytes.split_first_chunk()?;
            (sum == checksum(key)).then_some(Self(*key))
        };
        decode().ok_or(KeyTextError::Damaged)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_key_survives_a_mail_and_no_damage_goes_unnoticed(key: [u8; 32], at in 12..70_usize) {
            let line = PublicKey(key).to_string();
            let (start, end) = line.split_at(at);
            let mail = format!("I ran `tresse key`:\r\n> {start}\r\n> {end}\r\nThanks");
            prop_assert_eq!(mail.parse(), Ok(PublicKey(key)));
            prop_assert_eq!(start.parse::<PublicKey>(), Err(KeyTextError::Damaged));
            let other = if end.starts_with('a') { 'q' } else { 'a' };
            let changed = format!("{start}{other}{}", &end[1..]);
            prop_assert_eq!(changed.parse::<PublicKey>(), Err(KeyTextError::Damaged));
        }
    }

    #[test]
    fn a_newer_format_and_an_invitation_are_not_taken_for_a_key() {
        assert_eq!("tresse-key2:abc".parse::<PublicKey>(), Err(KeyTextError::Newer(2)));
        assert_eq!("tresse1:abc".parse::<PublicKey>(), Err(KeyTextError::Missing));
    }
}
