//! Text as editors and shells save it.

/// Reads UTF-8 or UTF-16, with or without a byte-order mark. What is neither becomes U+FFFD, which
/// does no harm in a comment and is refused in a value.
pub fn decode_text(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks::<2>();
        let cut_short = odd.iter().map(|_| char::REPLACEMENT_CHARACTER as u16);
        let units: Vec<u16> = pairs.iter().copied().map(unit).chain(cut_short).collect();
        String::from_utf16_lossy(&units)
    };
    let text = match *bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    text.trim_start_matches('\u{feff}').to_owned()
}
