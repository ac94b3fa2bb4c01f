//! The shape from which normals are drawn: a ziggurat whose layers lie wholly under the curve, as
//! in McFarland, "A modified ziggurat algorithm for generating exponentially and normally
//! distributed pseudorandom numbers" (2016).
//!
//! A normal is a layer's width times a uniform, with no test. Looking widths up does not vectorise,
//! so ours come from a formula. It need not be accurate: the layers are stacked as it gives them,
//! and whatever area they leave, one draw in 455, is sampled exactly, by rejection.

mod leftovers;

pub use leftovers::Leftovers;
use pulp::Simd;

use crate::simd::TOP_BITS;

/// A word's top bits, read as a signed number, pick one of this many slots.
const SLOTS: usize = 1 << TOP_BITS;
/// The slots from the bottom layer's to the top one's. Those below stand for the area left over.
pub const LAYERS: std::ops::Range<i32> = -2039..2048;

/// A layer's width from end to end.
///
/// The constants maximise the least clearance between a layer's corner and the curve, in the ratio
/// of their heights. With one more layer, no constants leave any.
#[inline(always)]
pub fn width<S: Simd>(s: S, slot: S::f32s) -> S::f32s {
    const NUMERATOR: [f32; 6] =
        [-5.4814207e-4, 2.825868, 7993.1875, -3.2792458e7, -2.4424591e10, 8.899178e13];
    let mut numerator = s.splat_f32s(NUMERATOR[0]);
    for at in 1..6 {
        numerator = s.mul_add_f32s(numerator, slot, s.splat_f32s(NUMERATOR[at]));
    }
    let square = s.mul_add_f32s(slot, slot, s.splat_f32s(-5.508947e6));
    s.div_f32s(numerator, s.mul_add_f32s(square, square, s.splat_f32s(-1.4640184e12)))
}
