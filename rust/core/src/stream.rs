//! Random streams. A stream belongs to a piece of work, never to a thread.

use pulp::Simd;
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use crate::simd::gather;
use crate::vectorised;
use crate::ziggurat::{Leftovers, SLOT_BITS, SLOTS, ZIGGURAT};

/// Generators run side by side. The count is part of the output, so it is the same on every CPU.
pub const LANES: usize = 16;
/// Blocks between drawing a slot and looking it up, so that the processor overlaps the two.
const LAG: usize = 4;

/// Names a family of streams: a seed, and what the streams are for.
pub type Key = [u64; 4];

type State = [[u64; LANES]; 4];
type Block = [f64; LANES];

/// Lanes of xoshiro256+, seeded by ChaCha8 from a key and an index.
///
/// That generator's known weakness is in its lowest three bits, which here are a float's last.
#[derive(Clone, Debug)]
#[repr(C, align(64))]
pub struct Stream {
    state: State,
    leftovers: Leftovers,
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
        let mut bytes = [[0; 8]; 4 * LANES];
        source.fill_bytes(bytes.as_flattened_mut());
        let word =
            |at: usize| std::array::from_fn(|lane| u64::from_le_bytes(bytes[at * LANES + lane]));
        Self { state: std::array::from_fn(word), leftovers: Leftovers::default() }
    }

    /// One raw output of every lane.
    pub fn bits(&mut self) -> [u64; LANES] {
        std::array::from_fn(|lane| next(&mut self.state, lane))
    }

    /// Fills `out` with independent uniforms on (0, 1).
    pub fn uniforms(&mut self, out: &mut [f64]) {
        in_blocks(out, |blocks| fill_uniforms(&mut self.state, blocks));
    }

    /// Fills `out` with independent standard normals.
    pub fn normals(&mut self, out: &mut [f64]) {
        in_blocks(out, |blocks| {
            for tile in blocks.chunks_mut(u64::BITS as usize) {
                let mut unfinished = fill_layers(&mut self.state, &ZIGGURAT.widths, tile);
                while unfinished != 0 {
                    let block = &mut tile[unfinished.trailing_zeros() as usize];
                    unfinished &= unfinished - 1;
                    let mut lanes = nan_lanes(block);
                    while lanes != 0 {
                        block[lanes.trailing_zeros() as usize] =
                            self.leftovers.draw(|out| fill_uniforms(&mut self.state, out));
                        lanes &= lanes - 1;
                    }
                }
            }
        });
    }
}

/// Lets `fill`, which works on whole blocks, fill a slice of any length.
#[inline(always)]
fn in_blocks(out: &mut [f64], mut fill: impl FnMut(&mut [Block])) {
    let (blocks, rest) = out.as_chunks_mut();
    fill(blocks);
    if !rest.is_empty() {
        let mut block = [[0.0; LANES]];
        fill(&mut block);
        rest.copy_from_slice(&block[0][..rest.len()]);
    }
}

#[inline(always)]
fn next([a, b, c, d]: &mut State, lane: usize) -> u64 {
    let output = a[lane].wrapping_add(d[lane]);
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

/// A block of normals, half made. Only [`Pending::draw`] writes the slots, so each is in range.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Pending {
    slots: [u64; LANES],
    uniforms: Block,
}

impl Pending {
    /// Takes a slot from each word's high bits, and a uniform about zero from its low ones.
    #[inline(always)]
    fn draw(&mut self, state: &mut State) {
        for lane in 0..LANES {
            let bits = next(state, lane);
            self.uniforms[lane] = mantissa(bits) - 1.5;
            self.slots[lane] = bits >> (64 - SLOT_BITS);
        }
    }

    /// Multiplies the uniforms by their slots' widths, and tells if that gave a NaN.
    #[inline(always)]
    fn finish<S: Simd>(&self, simd: S, widths: &[f64; SLOTS], block: &mut Block) -> bool {
        let (uniforms, normals) = (S::as_simd_f64s(&self.uniforms).0, S::as_mut_simd_f64s(block).0);
        let mut sum = simd.splat_f64s(-0.0);
        for at in 0..LANES / S::F64_LANES {
            // SAFETY: a slot is below SLOTS, and both pointers come from references. The reads
            // are volatile to keep them from becoming a gather, several times slower on many CPUs.
            let width = gather::<S>(
                #[inline(always)]
                |lane| unsafe {
                    let slot = std::ptr::read_volatile(&self.slots[at * S::F64_LANES + lane]);
                    std::ptr::read_volatile(widths.get_unchecked(slot as usize))
                },
            );
            normals[at] = simd.mul_f64s(uniforms[at], width);
            sum = simd.add_f64s(sum, normals[at]);
        }
        simd.first_true_m64s(simd.not_m64s(simd.equal_f64s(sum, sum))) < S::F64_LANES
    }
}

vectorised! {
    with simd: S;
    /// Draws from the ziggurat's layers, leaving NaN where the slot is no layer. Returns a bit a
    /// block, set for those that hold a NaN.
    fn fill_layers(state: &mut State, widths: &[f64; SLOTS], blocks: &mut [Block]) -> u64 {
        let mut local = *state;
        let mut ring = [Pending { slots: [0; LANES], uniforms: [0.0; LANES] }; LAG];
        let (count, mut unfinished) = (blocks.len(), 0);
        for pending in &mut ring[..count.min(LAG)] {
            pending.draw(&mut local);
        }
        for (at, block) in blocks.iter_mut().enumerate() {
            let pending = &mut ring[at % LAG];
            unfinished |= u64::from(pending.finish(simd, widths, block)) << at;
            if at + LAG < count {
                pending.draw(&mut local);
            }
        }
        *state = local;
        unfinished
    }
}

vectorised! {
    fn nan_lanes(block: &Block) -> u16 {
        (0..LANES).fold(0, |lanes, lane| lanes | u16::from(block[lane].is_nan()) << lane)
    }
}

vectorised! {
    fn fill_uniforms(state: &mut State, blocks: &mut [Block]) {
        let mut local = *state;
        for block in blocks {
            for lane in 0..LANES {
                block[lane] = f64::from_bits(next(&mut local, lane) >> 12 | 1f64.to_bits())
                    - (1.0 - f64::EPSILON / 2.0);
            }
        }
        *state = local;
    }
}

#[cfg(test)]
mod tests {
    use rand_xoshiro::Xoshiro256Plus;

    use super::*;

    #[test]
    fn each_lane_is_xoshiro256_plus() {
        let mut stream = Stream::new([7, 0, 0, 0], 3);
        let mut references: [_; LANES] = std::array::from_fn(|lane| {
            let words = stream.state.map(|word| word[lane].to_le_bytes());
            Xoshiro256Plus::from_seed(words.as_flattened().try_into().unwrap())
        });
        for _ in 0..100 {
            assert_eq!(stream.bits(), references.each_mut().map(|lane| lane.next_u64()));
        }
    }
}
