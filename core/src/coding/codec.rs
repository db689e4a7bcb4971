//! Mojette and Reed-Solomon behind one trait.

use std::collections::BTreeMap;

use arrayvec::ArrayVec;
use reed_solomon_erasure::galois_8;

use crate::types::CodecKind;

/// The most rows in a block. More would save little redundancy and lengthen the projections.
pub const MAX_ROWS: usize = 32;
/// The most repairs for a block.
pub const MAX_REPAIRS: usize = 16;

/// The descriptions do not make up a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Undecodable;

/// A systematic code in which any k descriptions rebuild a block of k rows.
pub trait Codec {
    /// The length of a block's repair number `index`.
    fn repair_len(&self, rows: usize, width: usize, index: usize) -> usize;

    /// Replaces the contents of `repairs` with the first repairs of `rows`, the longest of which
    /// is `width` long.
    fn encode(&mut self, rows: &[&[u8]], width: usize, repairs: &mut [Vec<u8>]);

    /// Replaces the contents of `missing` with the absent rows, in order, extended to `width`.
    fn decode(
        &mut self,
        rows: &[Option<&[u8]>],
        width: usize,
        repairs: &[(usize, &[u8])],
        missing: &mut [Vec<u8>],
    ) -> Result<(), Undecodable>;
}

/// Both codes, with the scratch memory that all of a node's peers share.
#[derive(Default)]
pub struct Codecs {
    mojette: Mojette,
    reed_solomon: ReedSolomon,
}

impl Codecs {
    /// The code of that name.
    pub fn get(&mut self, kind: CodecKind) -> &mut dyn Codec {
        match kind {
            CodecKind::Mojette => &mut self.mojette,
            CodecKind::ReedSolomon => &mut self.reed_solomon,
        }
    }
}

#[derive(Default)]
struct Mojette {
    decoder: mojette::Decoder,
}

impl Codec for Mojette {
    fn repair_len(&self, rows: usize, width: usize, index: usize) -> usize {
        mojette::bins(rows, width, mojette::direction(index))
    }

    fn encode(&mut self, rows: &[&[u8]], width: usize, repairs: &mut [Vec<u8>]) {
        let mut projections = ArrayVec::<_, MAX_REPAIRS>::new();
        for (index, repair) in repairs.iter_mut().enumerate() {
            let len = self.repair_len(rows.len(), width, index);
            // A buffer that is a little short must not double, since it goes back to the pool.
            repair.reserve_exact(len.saturating_sub(repair.len()));
            repair.resize(len, 0);
            projections.push((mojette::direction(index), &mut repair[..]));
        }
        mojette::encode(rows, width, &mut projections).expect("the projections were sized to fit");
    }

    fn decode(
        &mut self,
        rows: &[Option<&[u8]>],
        width: usize,
        repairs: &[(usize, &[u8])],
        missing: &mut [Vec<u8>],
    ) -> Result<(), Undecodable> {
        let projections: ArrayVec<_, MAX_REPAIRS> =
            repairs.iter().map(|&(index, bins)| (mojette::direction(index), bins)).collect();
        missing.iter_mut().for_each(|row| row.resize(width, 0));
        let mut missing: ArrayVec<_, MAX_ROWS> =
            missing.iter_mut().map(Vec::as_mut_slice).collect();
        self.decoder.decode(rows, width, &projections, &mut missing).map_err(|_| Undecodable)
    }
}

#[derive(Default)]
struct ReedSolomon {
    /// By rows and repairs. A shard depends on its index but not on how many follow it.
    matrices: BTreeMap<(usize, usize), galois_8::ReedSolomon>,
    /// The library wants shards of one length, so the rows are padded here.
    shards: Vec<u8>,
}

impl ReedSolomon {
    /// Each matrix caches the inverses that it has used, so only so many are kept.
    const MAX_MATRICES: usize = 64;

    fn prepare(
        &mut self,
        rows: usize,
        repairs: usize,
        width: usize,
    ) -> (&galois_8::ReedSolomon, &mut [u8]) {
        if self.matrices.len() >= Self::MAX_MATRICES
            && !self.matrices.contains_key(&(rows, repairs))
        {
            self.matrices.pop_first();
        }
        let matrix = self.matrices.entry((rows, repairs)).or_insert_with(|| {
            galois_8::ReedSolomon::new(rows, repairs).expect("a block is far below 256 shards")
        });
        self.shards.clear();
        self.shards.resize((rows + repairs) * width, 0);
        (matrix, &mut self.shards)
    }
}

impl Codec for ReedSolomon {
    fn repair_len(&self, _rows: usize, width: usize, _index: usize) -> usize {
        width
    }

    fn encode(&mut self, rows: &[&[u8]], width: usize, repairs: &mut [Vec<u8>]) {
        let (matrix, shards) = self.prepare(rows.len(), repairs.len(), width);
        let mut padded = ArrayVec::<&[u8], MAX_ROWS>::new();
        for (row, shard) in rows.iter().zip(shards.chunks_mut(width)) {
            shard[..row.len()].copy_from_slice(row);
            padded.push(shard);
        }
        repairs.iter_mut().for_each(|repair| repair.resize(width, 0));
        matrix.encode_sep(&padded, repairs).expect("the shards were sized to fit");
    }

    fn decode(
        &mut self,
        rows: &[Option<&[u8]>],
        width: usize,
        repairs: &[(usize, &[u8])],
        missing: &mut [Vec<u8>],
    ) -> Result<(), Undecodable> {
        let last = repairs.iter().map(|&(index, _)| index).max().ok_or(Undecodable)?;
        let (matrix, shards) = self.prepare(rows.len(), last + 1, width);
        let mut shards: ArrayVec<_, { MAX_ROWS + MAX_REPAIRS }> =
            shards.chunks_mut(width).map(|shard| (shard, false)).collect();
        let sources = rows.iter().enumerate().filter_map(|(place, row)| Some((place, (*row)?)));
        for (place, bytes) in
            sources.chain(repairs.iter().map(|&(index, bytes)| (rows.len() + index, bytes)))
        {
            let (shard, present) = &mut shards[place];
            shard.get_mut(..bytes.len()).ok_or(Undecodable)?.copy_from_slice(bytes);
            *present = true;
        }
        matrix.reconstruct_data(&mut shards).map_err(|_| Undecodable)?;
        let rebuilt = rows.iter().zip(&shards).filter(|(row, _)| row.is_none());
        for (out, (_, (shard, _))) in missing.iter_mut().zip(rebuilt) {
            out.clear();
            out.extend_from_slice(shard);
        }
        Ok(())
    }
}
