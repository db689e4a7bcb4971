//! The codecs written in Rust, each used in the fastest way that its interface allows.

use std::hint::black_box;

use mojette::{Decoder, Kernel, bins, direction};
use reed_solomon_erasure::galois_8::ReedSolomon;
use reed_solomon_simd::{DecoderResult, ReedSolomonDecoder, ReedSolomonEncoder};

use crate::block::{Block, List, Loss, Rows};

pub trait Codec {
    fn name(&self) -> &'static str;

    /// Makes the repairs. What depends only on the code is prepared beforehand.
    fn encode(&mut self);

    /// Rebuilds the lost rows, with all the set-up that depends on the loss.
    fn decode(&mut self, loss: &Loss);

    /// Decodes, and copies out the result to be checked.
    fn rebuild(&mut self, loss: &Loss) -> Vec<Vec<u8>>;
}

pub struct Mojette<'a> {
    kernel: Kernel,
    decoder: Decoder,
    width: usize,
    rows: Vec<&'a [u8]>,
    received: Vec<Option<&'a [u8]>>,
    /// Each repair's direction and length.
    directions: Vec<(i32, usize)>,
    repairs: Rows,
    rebuilt: Rows,
}

impl<'a> Mojette<'a> {
    pub fn new(block: &'a Block, kernel: Kernel) -> Self {
        let directions: Vec<_> =
            (0..block.repairs).map(direction).map(|p| (p, bins(block.k, block.width, p))).collect();
        Self {
            kernel,
            decoder: Decoder::with_kernel(kernel),
            width: block.width,
            rows: block.short_rows().collect(),
            received: block.short_rows().map(Some).collect(),
            repairs: Rows::new(block.repairs, directions[block.repairs - 1].1),
            rebuilt: Rows::new(block.repairs, block.width),
            directions,
        }
    }
}

impl Codec for Mojette<'_> {
    fn name(&self) -> &'static str {
        self.kernel.name()
    }

    fn encode(&mut self) {
        let mut projections = List::new();
        for (&(p, len), out) in self.directions.iter().zip(self.repairs.iter_mut()) {
            projections.push((p, &mut out[..len]));
        }
        self.kernel.encode(&self.rows, self.width, &mut projections).unwrap();
    }

    fn decode(&mut self, loss: &Loss) {
        let (mut projections, mut missing) = (List::new(), List::new());
        for (&repair, out) in loss.repairs.iter().zip(self.rebuilt.iter_mut()) {
            let (p, len) = self.directions[repair];
            projections.push((p, &self.repairs.get(repair)[..len]));
            missing.push(out);
        }
        loss.rows.iter().for_each(|&row| self.received[row] = None);
        self.decoder.decode(&self.received, self.width, &projections, &mut missing).unwrap();
        loss.rows.iter().for_each(|&row| self.received[row] = Some(self.rows[row]));
    }

    fn rebuild(&mut self, loss: &Loss) -> Vec<Vec<u8>> {
        self.decode(loss);
        self.rebuilt.first(loss.rows.len())
    }
}

/// reed-solomon-simd. It copies its input in, and its output is left in its own buffers.
pub struct Leopard<'a> {
    block: &'a Block,
    encoder: ReedSolomonEncoder,
    decoder: ReedSolomonDecoder,
    repairs: Vec<Vec<u8>>,
}

impl<'a> Leopard<'a> {
    pub fn new(block: &'a Block) -> Self {
        let &Block { k, repairs, width, .. } = block;
        Self {
            block,
            encoder: ReedSolomonEncoder::new(k, repairs, width).unwrap(),
            decoder: ReedSolomonDecoder::new(k, repairs, width).unwrap(),
            repairs: reed_solomon_simd::encode(k, repairs, block.rows.first(k)).unwrap(),
        }
    }

    fn restore(&mut self, loss: &Loss) -> DecoderResult<'_> {
        for &row in &loss.known {
            self.decoder.add_original_shard(row, self.block.rows.get(row)).unwrap();
        }
        for &repair in &loss.repairs {
            self.decoder.add_recovery_shard(repair, &self.repairs[repair]).unwrap();
        }
        self.decoder.decode().unwrap()
    }
}

impl Codec for Leopard<'_> {
    fn name(&self) -> &'static str {
        "RS-simd"
    }

    fn encode(&mut self) {
        for row in 0..self.block.k {
            self.encoder.add_original_shard(self.block.rows.get(row)).unwrap();
        }
        black_box(&self.encoder.encode().unwrap());
    }

    fn decode(&mut self, loss: &Loss) {
        black_box(&self.restore(loss));
    }

    fn rebuild(&mut self, loss: &Loss) -> Vec<Vec<u8>> {
        self.restore(loss).restored_original_iter().map(|(_, row)| row.to_vec()).collect()
    }
}

/// reed-solomon-erasure. It keeps its own cache of inverted matrices, and rebuilds in place.
pub struct Erasure {
    code: ReedSolomon,
    shards: Rows,
}

impl Erasure {
    pub fn new(block: &Block) -> Self {
        let mut shards = Rows::new(block.k + block.repairs, block.width);
        for (row, shard) in shards.iter_mut().take(block.k).enumerate() {
            shard.copy_from_slice(block.rows.get(row));
        }
        Self { code: ReedSolomon::new(block.k, block.repairs).unwrap(), shards }
    }
}

impl Codec for Erasure {
    fn name(&self) -> &'static str {
        "RS-erasure"
    }

    fn encode(&mut self) {
        self.code.encode(&mut self.shards.iter_mut().collect::<List<_>>()[..]).unwrap();
    }

    fn decode(&mut self, loss: &Loss) {
        let mut shards: List<_> = self.shards.iter_mut().map(|shard| (shard, false)).collect();
        loss.known.iter().for_each(|&row| shards[row].1 = true);
        loss.repairs
            .iter()
            .for_each(|&repair| shards[self.code.data_shard_count() + repair].1 = true);
        self.code.reconstruct_data(&mut shards).unwrap();
    }

    fn rebuild(&mut self, loss: &Loss) -> Vec<Vec<u8>> {
        for (_, shard) in
            self.shards.iter_mut().enumerate().filter(|(row, _)| loss.rows.contains(row))
        {
            shard.fill(0);
        }
        self.decode(loss);
        loss.rows.iter().map(|&row| self.shards.get(row).to_vec()).collect()
    }
}
