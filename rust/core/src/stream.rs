//! Random streams. A stream belongs to a piece of work, never to a thread.

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use crate::vectorised;
use crate::ziggurat::{SLOT_BITS, SLOTS, ZIGGURAT};

/// Generators run side by side. The count is part of the output, so it is the same on every CPU.
pub const LANES: usize = 16;
/// Blocks between drawing a slot and looking it up, so that the processor overlaps the two.
const LAG: usize = 4;

/// Names a family of streams: a seed, and what the streams are for.
pub type Key = [u64; 4];

type State<const N: usize> = [[u64; N]; 4];

/// Lanes of xoshiro256++, seeded by ChaCha8 from a key and an index.
#[derive(Clone, Debug)]
#[repr(C, align(64))]
pub struct Stream {
    lanes: State<LANES>,
    /// One more generator, for the rare normal that takes several uniforms.
    spare: State<1>,
}

impl Stream {
    /// The stream numbered `index` in the family `key`.
    pub fn new(key: Key, index: u64) -> Self {
        let mut seed = [0; 32];
        for (bytes, word) in seed.chunks_exact_mut(8).zip(key) {
            bytes.copy_from_slice(&word.to_le_bytes());
        }
        let mut source = ChaCha8Rng::from_seed(seed);
        source.set_stream(index);
        let lanes = std::array::from_fn(|_| std::array::from_fn(|_| source.next_u64()));
        Self { lanes, spare: std::array::from_fn(|_| [source.next_u64()]) }
    }

    /// One raw output of every lane.
    pub fn bits(&mut self) -> [u64; LANES] {
        std::array::from_fn(|lane| next(&mut self.lanes, lane))
    }

    /// Fills `out` with independent uniforms on (0, 1).
    pub fn uniforms(&mut self, out: &mut [f64]) {
        fill_uniforms(&mut self.lanes, out);
    }

    /// Fills `out` with independent standard normals.
    pub fn normals(&mut self, out: &mut [f64]) {
        let (blocks, rest) = out.as_chunks_mut();
        self.normal_blocks(blocks);
        if !rest.is_empty() {
            let mut block = [[0.0; LANES]];
            self.normal_blocks(&mut block);
            rest.copy_from_slice(&block[0][..rest.len()]);
        }
    }

    fn normal_blocks(&mut self, blocks: &mut [[f64; LANES]]) {
        for tile in blocks.chunks_mut(u64::BITS as usize) {
            let unfinished = fill_layers(&mut self.lanes, &ZIGGURAT.widths, tile);
            if unfinished != 0 {
                fill_leftovers(&mut self.spare, unfinished, tile);
            }
        }
    }
}

#[inline(always)]
fn next<const N: usize>([a, b, c, d]: &mut State<N>, lane: usize) -> u64 {
    let output = a[lane].wrapping_add(d[lane]).rotate_left(23).wrapping_add(a[lane]);
    let shifted = b[lane] << 17;
    c[lane] ^= a[lane];
    d[lane] ^= b[lane];
    b[lane] ^= c[lane];
    a[lane] ^= d[lane];
    c[lane] ^= shifted;
    d[lane] = d[lane].rotate_left(45);
    output
}

/// The low 52 bits as a number in [1, 2).
#[inline(always)]
fn mantissa(bits: u64) -> f64 {
    f64::from_bits(bits & (u64::MAX >> 12) | 1f64.to_bits())
}

#[inline(always)]
fn uniform(bits: u64) -> f64 {
    mantissa(bits) - (1.0 - f64::EPSILON / 2.0)
}

/// A block's slots. Only [`Slots::draw`] writes them, so each is below [`SLOTS`].
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Slots([u64; LANES]);

impl Slots {
    /// Takes a slot from each word's high bits, and a uniform about zero from its low ones.
    #[inline(always)]
    fn draw(&mut self, state: &mut State<LANES>, block: &mut [f64; LANES]) {
        for lane in 0..LANES {
            let bits = next(state, lane);
            block[lane] = mantissa(bits) - 1.5;
            self.0[lane] = bits >> (64 - SLOT_BITS);
        }
    }

    /// Multiplies the uniforms by their slots' widths, and tells if any is now NaN.
    #[inline(always)]
    fn widen(&self, widths: &[f64; SLOTS], block: &mut [f64; LANES]) -> bool {
        for (part, slots) in block.as_chunks_mut::<8>().0.iter_mut().zip(self.0.as_chunks::<8>().0)
        {
            // SAFETY: a slot is below SLOTS, and both pointers come from references. The reads
            // are volatile to keep them from becoming gathers, several times slower on many CPUs.
            let width: [f64; 8] = std::array::from_fn(|i| unsafe {
                let slot = std::ptr::read_volatile(&slots[i]);
                std::ptr::read_volatile(widths.get_unchecked(slot as usize))
            });
            for i in 0..8 {
                part[i] *= width[i];
            }
        }
        (0..LANES / 2).fold(false, |any, i| any | (block[i] + block[i + LANES / 2]).is_nan())
    }
}

vectorised! {
    /// Draws from the ziggurat's layers, leaving NaN where the slot is no layer. Returns a bit a
    /// block, set for those that hold a NaN.
    fn fill_layers(state: &mut State<LANES>, widths: &[f64; SLOTS], blocks: &mut [[f64; LANES]]) -> u64 {
        let mut local = *state;
        let mut pending = [Slots([0; LANES]); LAG];
        let mut unfinished = 0;
        for at in 0..blocks.len() + LAG {
            let slots = &mut pending[at % LAG];
            if let Some(block) = blocks.get_mut(at.wrapping_sub(LAG)) {
                unfinished |= u64::from(slots.widen(widths, block)) << (at - LAG);
            }
            if let Some(block) = blocks.get_mut(at) {
                slots.draw(&mut local, block);
            }
        }
        *state = local;
        unfinished
    }
}

vectorised! {
    fn fill_leftovers(spare: &mut State<1>, unfinished: u64, blocks: &mut [[f64; LANES]]) {
        let ziggurat = &*ZIGGURAT;
        for at in set_bits(unfinished) {
            let block = &mut blocks[at];
            let missing = (0..LANES).fold(0, |bits, i| bits | u64::from(block[i].is_nan()) << i);
            for lane in set_bits(missing) {
                block[lane] = ziggurat.leftover(#[inline(always)] || uniform(next(spare, 0)));
            }
        }
    }
}

#[inline(always)]
fn set_bits(mut bits: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (bits != 0).then(|| bits.trailing_zeros() as usize);
        bits &= bits.wrapping_sub(1);
        lowest
    })
}

vectorised! {
    fn fill_uniforms(state: &mut State<LANES>, out: &mut [f64]) {
        let mut local = *state;
        for part in out.chunks_mut(LANES) {
            let mut block = [0.0; LANES];
            for lane in 0..LANES {
                block[lane] = uniform(next(&mut local, lane));
            }
            part.copy_from_slice(&block[..part.len()]);
        }
        *state = local;
    }
}

#[cfg(test)]
mod tests {
    use rand_xoshiro::Xoshiro256PlusPlus;

    use super::*;

    #[test]
    fn each_lane_is_xoshiro256_plus_plus() {
        let mut stream = Stream::new([7, 0, 0, 0], 3);
        let mut references: [_; LANES] = std::array::from_fn(|lane| {
            let words = stream.lanes.map(|word| word[lane].to_le_bytes());
            Xoshiro256PlusPlus::from_seed(words.as_flattened().try_into().unwrap())
        });
        for _ in 0..100 {
            assert_eq!(stream.bits(), references.each_mut().map(|lane| lane.next_u64()));
        }
    }
}
