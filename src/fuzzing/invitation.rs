//! Invitations: any text, a real one with typing errors, and one changed under its checksum.

use data_encoding::BASE32_NOPAD;
use ring::digest::{SHA256, digest};
use tresse_core::identity::Invitation;

use super::tape::Tape;

const SAMPLE: &str = include_str!("../../tests/fixtures/v1/invitation.txt");
const CHECKSUM: usize = 4;

/// Whatever is accepted must be the member that was invited, and must print as it was read.
pub fn invitation(input: &[u8]) -> bool {
    let mut tape = Tape(input);
    let text = match tape.byte() % 3 {
        0 => tape.0.to_vec(),
        1 => spoilt(&mut tape, SAMPLE.as_bytes()),
        _ => {
            let (scheme, body) = SAMPLE.trim().split_once(':').unwrap();
            let body = BASE32_NOPAD.decode(body.to_uppercase().as_bytes()).unwrap();
            let fields = spoilt(&mut tape, &body[2..body.len() - CHECKSUM]);
            let total = (2 + fields.len() + CHECKSUM) as u16;
            let mut body = [&total.to_be_bytes()[..], &fields].concat();
            body.extend(&digest(&SHA256, &body).as_ref()[..CHECKSUM]);
            format!("{scheme}:{}", BASE32_NOPAD.encode(&body)).into()
        }
    };
    let Ok(read) = String::from_utf8_lossy(&text).parse::<Invitation>() else { return false };
    let (member, sample) = (read.identity.member(), SAMPLE.parse::<Invitation>().unwrap());
    let invited = sample.identity.member();
    assert_eq!((&member.name, member.id), (&invited.name, invited.id));
    let again: Invitation = read.to_string().parse().unwrap();
    assert_eq!((again.identity.member(), again.endpoints), (member, read.endpoints));
    true
}

fn spoilt(tape: &mut Tape, bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    // Few enough changes that the length still fits its field.
    for _ in 0..256 {
        if !tape.is_empty() {
            tape.spoil(&mut bytes);
        }
    }
    bytes
}
