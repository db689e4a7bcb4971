//! A fuzzer's input, read as a series of choices.

/// The bytes that are left. Past its end it reads as zeros.
pub struct Tape<'a>(pub &'a [u8]);

impl<'a> Tape<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    pub fn flag(&mut self) -> bool {
        self.byte() & 1 == 1
    }

    /// Less than `end`, which is from 1 to 65,536.
    pub fn below(&mut self, end: usize) -> usize {
        let high = if end > 256 { self.byte() } else { 0 };
        usize::from(u16::from_be_bytes([high, self.byte()])) % end
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    /// Mostly small, and otherwise near a point where some counter wraps, or anything.
    pub fn number(&mut self) -> u32 {
        match self.byte() % 8 {
            0..3 => self.below(16) as u32,
            3..5 => self.byte().into(),
            5 => self.below(1 << 16) as u32,
            6 => {
                self.pick(&[0u32, 1 << 23, 1 << 24, 1 << 31]).wrapping_add(self.byte() as i8 as u32)
            }
            _ => u32::from_be_bytes(std::array::from_fn(|_| self.byte())),
        }
    }

    /// Up to `most` bytes.
    pub fn bytes(&mut self, most: usize) -> &'a [u8] {
        let len = self.below(most + 1).min(self.0.len());
        self.0.split_off(..len).unwrap_or_default()
    }

    /// `len` bytes, derived from one byte of input.
    pub fn filler(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        fastrand::Rng::with_seed(self.byte().into()).fill(&mut bytes);
        bytes
    }

    /// Makes one small change.
    pub fn spoil(&mut self, bytes: &mut Vec<u8>) {
        let (how, at) = (self.byte() % 8, self.below(bytes.len() + 1));
        match (how, bytes.get_mut(at)) {
            (0..3, Some(byte)) => *byte = self.byte(),
            (3, Some(byte)) => *byte ^= 1 << (self.byte() % 8),
            (4, Some(byte)) => *byte = byte.wrapping_add(self.pick(&[1, u8::MAX])),
            (5, Some(_)) => drop(bytes.remove(at)),
            (6, _) => bytes.truncate(at),
            _ => drop(bytes.splice(at..at, self.bytes(8).iter().copied())),
        }
    }
}
