//! The operations that `pulp` has for each instruction set, but under no common name.

use pulp::Simd;

/// Words that are read at a time: their single-precision results fill the widest register.
pub const BLOCK: usize = 16;
/// The bits of a word that a double's mantissa has no room for.
pub const TOP_BITS: u32 = 12;
/// The order in which one x86 shuffle leaves a block's words.
const ORDER: [usize; BLOCK] = [0, 1, 8, 9, 2, 3, 10, 11, 4, 5, 12, 13, 6, 7, 14, 15];

/// A set of vector instructions. What [`pulp::Scalar`] gives, the others must.
pub trait Vector: Simd {
    /// Shifts each word's bits left.
    fn shift<const BITS: i32>(self, words: Self::u64s) -> Self::u64s;

    /// Rotates each word's bits left.
    fn rotate<const BITS: i32>(self, words: Self::u64s) -> Self::u64s;

    /// The exclusive or of three, which AVX-512 takes in one instruction.
    #[inline(always)]
    fn xor3(self, a: Self::u64s, b: Self::u64s, c: Self::u64s) -> Self::u64s {
        self.xor_u64s(self.xor_u64s(a, b), c)
    }

    /// Each word's top bits as a signed number, in [`ORDER`], and a bit for each below `least`.
    fn top_bits(self, words: [u64; BLOCK], least: i32) -> ([f32; BLOCK], u16);

    /// The sum of each row, always added in this order.
    #[inline(always)]
    fn totals(self, [x, y]: [[f64; 8]; 2]) -> [f64; 2] {
        let total = |x: [f64; 8]| ((x[0] + x[1]) + (x[4] + x[5])) + ((x[2] + x[3]) + (x[6] + x[7]));
        [total(x), total(y)]
    }

    /// A bit for each number that is not zero.
    #[inline(always)]
    fn nonzero(self, numbers: &[u16; 64]) -> u64 {
        let mut bits = 0;
        for at in 0..64 {
            bits |= u64::from(numbers[at] != 0) << at;
        }
        bits
    }
}

impl Vector for pulp::Scalar {
    #[inline(always)]
    fn shift<const BITS: i32>(self, word: u64) -> u64 {
        word << BITS
    }

    #[inline(always)]
    fn rotate<const BITS: i32>(self, word: u64) -> u64 {
        word.rotate_left(BITS as u32)
    }

    #[inline(always)]
    fn top_bits(self, words: [u64; BLOCK], least: i32) -> ([f32; BLOCK], u16) {
        let (mut tops, mut below) = ([0.0; BLOCK], 0);
        for at in 0..BLOCK {
            let top = (words[ORDER[at]] as i64 >> (64 - TOP_BITS)) as i32;
            tops[at] = top as f32;
            below |= u16::from(top < least) << at;
        }
        (tops, below)
    }
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::{__m256, __m512};

    use pulp::x86::{V3, V4};
    use pulp::{Simd, cast};

    use super::{BLOCK, TOP_BITS, Vector};

    /// The shuffle that picks the words' high halves.
    const HIGH_HALVES: i32 = 0b11_01_11_01;
    /// The shuffle that undoes the way that packing interleaves two registers.
    const UNPACKED: i32 = 0b11_01_10_00;
    /// The truth table of a ^ b ^ c.
    const ODD: i32 = 0b1001_0110;

    impl Vector for V4 {
        #[inline(always)]
        fn shift<const BITS: i32>(self, words: Self::u64s) -> Self::u64s {
            self.shl_dyn_u64x8(words, self.splat_u64s(BITS as u64))
        }

        #[inline(always)]
        fn rotate<const BITS: i32>(self, words: Self::u64s) -> Self::u64s {
            cast(self.avx512f._mm512_rol_epi64::<BITS>(cast(words)))
        }

        #[inline(always)]
        fn xor3(self, a: Self::u64s, b: Self::u64s, c: Self::u64s) -> Self::u64s {
            cast(self.avx512f._mm512_ternarylogic_epi64::<ODD>(cast(a), cast(b), cast(c)))
        }

        #[inline(always)]
        fn top_bits(self, words: [u64; BLOCK], least: i32) -> ([f32; BLOCK], u16) {
            let (simd, [first, second]): (_, [__m512; 2]) = (self.avx512f, cast(words));
            let halves = cast(simd._mm512_shuffle_ps::<HIGH_HALVES>(first, second));
            let tops = simd._mm512_srai_epi32::<{ 32 - TOP_BITS }>(halves);
            let below = simd._mm512_cmplt_epi32_mask(tops, simd._mm512_set1_epi32(least));
            (cast(simd._mm512_cvtepi32_ps(tops)), below)
        }

        #[inline(always)]
        fn totals(self, rows: [[f64; 8]; 2]) -> [f64; 2] {
            let (simd, [x, y]) = (self.avx512f, cast(rows));
            let pairs =
                simd._mm512_add_pd(simd._mm512_unpacklo_pd(x, y), simd._mm512_unpackhi_pd(x, y));
            let [low, high] = cast(pairs);
            let [low, high] = cast(self.avx._mm256_add_pd(low, high));
            cast(self.sse2._mm_add_pd(low, high))
        }

        #[inline(always)]
        fn nonzero(self, numbers: &[u16; 64]) -> u64 {
            let [low, high] = cast(*numbers);
            let low = self.avx512bw._mm512_test_epi16_mask(low, low);
            u64::from(low) | u64::from(self.avx512bw._mm512_test_epi16_mask(high, high)) << 32
        }
    }

    impl Vector for V3 {
        #[inline(always)]
        fn shift<const BITS: i32>(self, words: Self::u64s) -> Self::u64s {
            self.shl_const_u64x4::<BITS>(words)
        }

        #[inline(always)]
        fn rotate<const BITS: i32>(self, words: Self::u64s) -> Self::u64s {
            let wrapped = self.shr_dyn_u64x4(words, self.splat_u64s(64 - BITS as u64));
            self.or_u64s(self.shift::<BITS>(words), wrapped)
        }

        #[inline(always)]
        fn top_bits(self, words: [u64; BLOCK], least: i32) -> ([f32; BLOCK], u16) {
            let (avx, avx2, words): (_, _, [__m256; 4]) = (self.avx, self.avx2, cast(words));
            let (mut floats, mut below) = ([words[0]; 2], 0);
            for at in 0..2 {
                let halves = cast(avx._mm256_shuffle_ps::<HIGH_HALVES>(words[at], words[at + 2]));
                let tops = avx2._mm256_srai_epi32::<{ 32 - TOP_BITS as i32 }>(halves);
                let signs = avx2._mm256_cmpgt_epi32(avx._mm256_set1_epi32(least), tops);
                below |= (avx._mm256_movemask_ps(cast(signs)) as u16) << (8 * at);
                floats[at] = avx._mm256_cvtepi32_ps(tops);
            }
            (cast(floats), below)
        }

        #[inline(always)]
        fn nonzero(self, numbers: &[u16; 64]) -> u64 {
            let (avx2, mut zeros) = (self.avx2, 0);
            for (at, [low, high]) in cast::<_, [[_; 2]; 2]>(*numbers).into_iter().enumerate() {
                let bytes = avx2._mm256_packs_epi16(low, high);
                let bytes = avx2._mm256_permute4x64_epi64::<UNPACKED>(bytes);
                let zero = avx2._mm256_cmpeq_epi8(bytes, self.avx._mm256_setzero_si256());
                zeros |= u64::from(avx2._mm256_movemask_epi8(zero) as u32) << (32 * at);
            }
            !zeros
        }
    }
}
