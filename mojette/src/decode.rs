use crate::geometry::Shape;
use crate::{Error, xor};

/// Rebuilds lost rows. It keeps its working memory from call to call.
#[derive(Debug, Default)]
pub struct Decoder {
    lost: Vec<usize>,
    chosen: Vec<(i32, usize)>,
    delays: Vec<isize>,
    bins: Vec<u8>,
}

impl Decoder {
    /// A decoder that has not allocated yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Rebuilds the `None` rows, in order, into `missing`, whose buffers are `width` long.
    pub fn decode(
        &mut self,
        rows: &[Option<&[u8]>],
        width: usize,
        projections: &[(i32, &[u8])],
        missing: &mut [&mut [u8]],
    ) -> Result<(), Error> {
        let shape = Shape::new(rows.len(), width)?;
        rows.iter().flatten().try_for_each(|row| shape.check_row(row))?;
        projections.iter().try_for_each(|(p, bins)| shape.check_projection(*p, bins))?;
        self.lost.clear();
        self.lost.extend((0..rows.len()).filter(|&row| rows[row].is_none()));
        let lost = self.lost.len();
        if missing.len() != lost || missing.iter().any(|row| row.len() != width) {
            return Err(Error::Output { lost, width });
        }
        self.chosen.clear();
        self.chosen.extend(projections.iter().enumerate().map(|(index, (p, _))| (*p, index)));
        self.chosen.sort_unstable_by(|a, b| b.cmp(a));
        self.chosen.dedup_by_key(|(p, _)| *p);
        if self.chosen.len() < lost {
            return Err(Error::TooFewProjections { lost, distinct: self.chosen.len() });
        }
        self.chosen.truncate(lost);
        let Some(pitch) = self.chosen.iter().map(|&(_, index)| projections[index].1.len()).max()
        else {
            return Ok(());
        };
        self.bins.resize(pitch * lost, 0);
        for (&(p, index), bins) in self.chosen.iter().zip(self.bins.chunks_mut(pitch)) {
            bins[..projections[index].1.len()].copy_from_slice(projections[index].1);
            for (index, row) in rows.iter().enumerate() {
                xor(&mut bins[shape.offset(index, p)..], row.unwrap_or_default());
            }
        }
        self.delays.clear();
        self.delays.push(0);
        for j in 1..lost {
            let step = (self.lost[j] - self.lost[j - 1]) as isize * self.chosen[j].0 as isize;
            self.delays.push(self.delays[j - 1] + step);
        }
        let first = self.delays.iter().fold(0, |a, &b| b.min(a));
        let last = self.delays.iter().fold(0, |a, &b| b.max(a));
        for time in first..last + width as isize {
            for (j, row) in missing.iter_mut().enumerate() {
                let column = (time - self.delays[j]) as usize;
                let Some(pixel) = row.get_mut(column) else { continue };
                let bin =
                    |i: usize| i * pitch + shape.offset(self.lost[j], self.chosen[i].0) + column;
                *pixel = self.bins[bin(j)];
                (0..lost).for_each(|i| self.bins[bin(i)] ^= *pixel);
            }
        }
        Ok(())
    }
}
