//! Random streams. A stream belongs to a piece of work, never to a thread.

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use crate::simd::{BLOCK, Vector};
use crate::vectorised;
use crate::ziggurat::{LAYERS, Leftovers, width};

/// Generators run side by side. The count is part of the output, so it is the same on every CPU.
pub const LANES: usize = 8;
/// Blocks of normals made in one go: one for each bit of a word.
const BLOCKS_A_TILE: usize = 64;

/// Names a family of streams: a seed, and what the streams are for.
pub type Key = [u64; 4];

type State = [[u64; LANES]; 4];
type Block = [f64; BLOCK];

/// What making a tile of normals needs besides, kept because clearing it each time would show.
#[derive(Clone, Debug)]
#[repr(C, align(64))]
struct Scratch {
    widths: [[f32; BLOCK]; BLOCKS_A_TILE],
    /// For each block, a bit for each draw that fell on no layer and is still to be made.
    gaps: [u16; BLOCKS_A_TILE],
}

/// Lanes of xoshiro256+, seeded by ChaCha8 from a key and an index.
///
/// That generator's known weakness is in its lowest three bits, which here are a float's last.
#[derive(Clone, Debug)]
#[repr(C, align(64))]
pub struct Stream {
    state: State,
    scratch: Scratch,
    leftovers: Leftovers,
    /// Whether every normal has its sign changed.
    mirrored: bool,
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
        Self {
            state: std::array::from_fn(word),
            scratch: Scratch { widths: [[0.0; BLOCK]; BLOCKS_A_TILE], gaps: [0; BLOCKS_A_TILE] },
            leftovers: Leftovers::default(),
            mirrored: false,
        }
    }

    /// A stream whose normals will be the negatives of this one's.
    pub(crate) fn mirror(&self) -> Self {
        Self { mirrored: !self.mirrored, ..self.clone() }
    }

    /// One raw output of every lane.
    pub fn bits(&mut self) -> [u64; LANES] {
        next(pulp::Scalar, &mut self.state)
    }

    /// Fills `out` with independent uniforms on (0, 1).
    pub fn uniforms(&mut self, out: &mut [f64]) {
        in_blocks(out, |blocks| fill_uniforms(&mut self.state, blocks));
    }

    /// Fills `out` with independent standard normals.
    pub fn normals(&mut self, out: &mut [f64]) {
        in_blocks(out, |blocks| {
            for tile in blocks.chunks_mut(BLOCKS_A_TILE) {
                let mut unfinished = fill_layers(&mut self.state, &mut self.scratch, tile);
                while unfinished != 0 {
                    let at = unfinished.trailing_zeros() as usize;
                    unfinished &= unfinished - 1;
                    let mut gaps = self.scratch.gaps[at];
                    while gaps != 0 {
                        tile[at][gaps.trailing_zeros() as usize] =
                            self.leftovers.draw(|out| fill_uniforms(&mut self.state, out));
                        gaps &= gaps - 1;
                    }
                }
            }
        });
        if self.mirrored {
            out.iter_mut().for_each(|normal| *normal = -*normal);
        }
    }
}

/// Lets `fill`, which works on whole blocks, fill a slice of any length.
#[inline(always)]
fn in_blocks(out: &mut [f64], mut fill: impl FnMut(&mut [Block])) {
    let (blocks, rest) = out.as_chunks_mut();
    fill(blocks);
    if !rest.is_empty() {
        let mut block = [[0.0; BLOCK]];
        fill(&mut block);
        rest.copy_from_slice(&block[0][..rest.len()]);
    }
}

/// One step of xoshiro256+ in every lane.
#[inline(always)]
fn next<S: Vector>(s: S, state: &mut State) -> [u64; LANES] {
    let mut output = [0; LANES];
    for (at, output) in S::as_mut_simd_u64s(&mut output).0.iter_mut().enumerate() {
        let [a, b, c, d] = state.each_mut().map(
            #[inline(always)]
            |word| &mut S::as_mut_simd_u64s(word).0[at],
        );
        let mixed = s.xor_u64s(*b, *d);
        *output = s.add_u64s(*a, *d);
        (*b, *c) = (s.xor3(*c, *a, *b), s.xor3(*c, *a, s.shift::<17>(*b)));
        (*a, *d) = (s.xor_u64s(*a, mixed), s.rotate::<45>(mixed));
    }
    output
}

#[inline(always)]
fn words<S: Vector>(s: S, state: &mut State) -> [u64; BLOCK] {
    pulp::cast([next(s, state), next(s, state)])
}

/// The low 52 bits as a number in [1, 2).
#[inline(always)]
fn mantissa(bits: u64) -> f64 {
    f64::from_bits(bits & (u64::MAX >> 12) | 1f64.to_bits())
}

vectorised! {
    with simd: S;
    /// Draws from the ziggurat's layers: a word's high bits pick one, and its low bits a place in
    /// one. Returns a bit for each block that has gaps.
    fn fill_layers(state: &mut State, scratch: &mut Scratch, tile: &mut [Block]) -> u64 {
        let (mut local, Scratch { widths, gaps }) = (*state, scratch);
        *gaps = [0; BLOCKS_A_TILE];
        // The generator and the widths' formula overlap well, where the registers hold both.
        let together = S::F64_LANES == LANES;
        if !together {
            for block in &mut *tile {
                *block = pulp::cast(words(simd, &mut local));
            }
        }
        for ((block, widths), gaps) in tile.iter_mut().zip(&mut *widths).zip(&mut *gaps) {
            if together {
                *block = pulp::cast(words(simd, &mut local));
            }
            let slots;
            (slots, *gaps) = simd.top_bits(pulp::cast(*block), LAYERS.start);
            let slots = S::as_simd_f32s(&slots).0;
            for (out, &slot) in S::as_mut_simd_f32s(widths).0.iter_mut().zip(slots) {
                *out = width(simd, slot);
            }
        }
        *state = local;
        // In a pass of its own, this does not wait for the widths' divisions.
        for (draw, &width) in tile.as_flattened_mut().iter_mut().zip(widths.as_flattened()) {
            *draw = (mantissa(draw.to_bits()) - 1.5) * f64::from(width);
        }
        simd.nonzero(gaps)
    }
}

vectorised! {
    with simd: S;
    fn fill_uniforms(state: &mut State, blocks: &mut [Block]) {
        let mut local = *state;
        for block in blocks {
            for (uniform, word) in block.iter_mut().zip(words(simd, &mut local)) {
                *uniform = mantissa(word >> 12) - (1.0 - f64::EPSILON / 2.0);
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
