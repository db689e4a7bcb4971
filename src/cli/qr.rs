//! QR codes for a terminal.

use qrcode::{Color, EcLevel, QrCode};

/// The quiet zone is half of the standard's, which readers accept, so that a usual invitation fits
/// in 80 columns.
const MARGIN: usize = 2;
/// Black on white, whatever the terminal's own colours.
const INK: &str = "\x1b[30;107m";
const PLAIN: &str = "\x1b[0m";

/// Draws `text` with two modules to a character, unless it is too long for any code.
///
/// It is drawn in upper case, which a code holds in two thirds of the room.
pub fn draw(text: &str, colour: bool) -> Option<String> {
    // A screen needs only the lowest level of error correction.
    let code = QrCode::with_error_correction_level(text.to_ascii_uppercase(), EcLevel::L).ok()?;
    let inside = MARGIN..MARGIN + code.width();
    let is_dark = |x, y| {
        inside.contains(&x) && inside.contains(&y) && code[(x - MARGIN, y - MARGIN)] == Color::Dark
    };
    let (side, (ink, plain)) = (inside.end + MARGIN, if colour { (INK, PLAIN) } else { ("", "") });
    let line = |y| {
        let cells = (0..side).map(|x| match (is_dark(x, y), is_dark(x, y + 1)) {
            (true, true) => '█',
            (true, false) => '▀',
            (false, true) => '▄',
            (false, false) => ' ',
        });
        format!("{ink}{}{plain}", cells.collect::<String>())
    };
    Some((0..side).step_by(2).map(line).collect::<Vec<_>>().join("\n"))
}

#[cfg(test)]
mod tests {
    use tresse_core::identity::{Authority, Grants, Invitation};

    use super::*;

    /// Pixels to a module, for the reader.
    const SCALE: usize = 4;

    #[test]
    fn a_usual_invitation_fits_80_columns_and_another_library_reads_it() {
        let (authority, _) = Authority::found("hub", "10.99.0.1/24".parse().unwrap()).unwrap();
        let identity = authority.enrol("phone", [10, 99, 0, 2].into(), Grants::default()).unwrap();
        let line = Invitation { identity, endpoints: vec!["hub.example:7373".into()] }.to_string();

        let picture = draw(&line, false).unwrap();
        let rows: Vec<Vec<char>> = picture.lines().map(|row| row.chars().collect()).collect();
        assert!(rows[0].len() <= 80, "{} columns", rows[0].len());
        let side = rows[0].len() * SCALE;
        let mut image = rqrr::PreparedImage::prepare_from_bitmap(side, side, |x, y| {
            let half = ['▀', '▄'][y / SCALE % 2];
            ['█', half].contains(&rows[y / SCALE / 2][x / SCALE])
        });
        let (_, scanned) = image.detect_grids()[0].decode().unwrap();
        assert_eq!(scanned.parse::<Invitation>().unwrap().to_string(), line);
    }

    #[test]
    fn a_text_that_no_code_holds_gives_none() {
        assert_eq!(draw(&"a".repeat(5_000), false), None);
    }
}
