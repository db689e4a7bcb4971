//! What `tresse ping` sends along one path, inside the session's seal. It shares its lane with
//! link messages, whose first byte is never one of these.

use super::Malformed;
use super::reader::Reader;

const REQUEST: u8 = 0x0e;
const REPLY: u8 = 0x0f;

/// A request, or the reply that goes back the way it came. Any bytes after it are padding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Probe {
    /// It answers a request.
    pub is_reply: bool,
    /// Chosen by the asker, and repeated in the reply.
    pub token: u32,
}

impl Probe {
    /// Reads an opened text, or gives `None` for one of another kind.
    pub fn parse(bytes: &[u8]) -> Result<Option<Self>, Malformed> {
        let mut reader = Reader(bytes);
        match reader.u8()? {
            kind @ (REQUEST | REPLY) => {
                Ok(Some(Self { is_reply: kind == REPLY, token: reader.u32()? }))
            }
            _ => Ok(None),
        }
    }

    /// Its text, padded to at least `len` bytes.
    pub fn emit(self, len: usize) -> Vec<u8> {
        let mut text = vec![if self.is_reply { REPLY } else { REQUEST }];
        text.extend(self.token.to_be_bytes());
        text.resize(len.max(text.len()), 0);
        text
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::wire::link::LinkMessage;

    proptest! {
        #[test]
        fn a_probe_reads_back_and_is_no_link_message(is_reply: bool, token: u32, len in 0..1_500usize) {
            let probe = Probe { is_reply, token };
            let text = probe.emit(len);
            prop_assert_eq!(text.len(), len.max(5));
            prop_assert_eq!(Probe::parse(&text), Ok(Some(probe)));
            prop_assert_eq!(Probe::parse(&text[..4]), Err(Malformed));
            prop_assert!(LinkMessage::parse(&text).is_err());
        }
    }
}
