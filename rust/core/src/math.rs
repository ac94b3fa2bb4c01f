//! Elementary functions without branches, so that loops over them vectorise.
//!
//! The platform's own are scalar, and their last bit differs between systems. The polynomials are
//! Chebyshev fits on the stated ranges, lowest power first.

use std::f64::consts::{FRAC_1_SQRT_2, LN_2, LOG2_E};

/// Adding 1.5 * 2^52 leaves a small number's nearest integer in the low bits.
pub(crate) const ROUNDER: f64 = 6755399441055744.0;
/// What `LN_2` lacks of ln 2.
const LN_2_REST: f64 = 2.3190468138462996e-17;

#[inline(always)]
pub(crate) fn polynomial<const N: usize>(x: f64, coefficients: [f64; N]) -> f64 {
    let mut sum = coefficients[N - 1];
    for power in (0..N - 1).rev() {
        sum = sum.mul_add(x, coefficients[power]);
    }
    sum
}

/// The larger of two numbers, in one instruction: `f64::max` pays for its care over NaN.
#[inline(always)]
pub fn max(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
}

/// The smaller of two numbers, in one instruction.
#[inline(always)]
pub fn min(a: f64, b: f64) -> f64 {
    if a < b { a } else { b }
}

/// e^x, with x held to [-700, 700].
#[inline(always)]
pub fn exp(x: f64) -> f64 {
    // e^r on |r| <= ln(2) / 2.
    const SERIES: [f64; 12] = [
        1.0,
        1.0,
        0.5000000000000001,
        0.16666666666666669,
        0.041666666666624164,
        0.008333333333330065,
        0.0013888888917196719,
        0.00019841269863040564,
        2.4801521322368302e-05,
        2.755726848028461e-06,
        2.762007588016947e-07,
        2.5100375843159697e-08,
    ];
    let x = min(700.0, max(-700.0, x));
    let shifted = x.mul_add(LOG2_E, ROUNDER);
    let twos = shifted - ROUNDER;
    let rest = twos.mul_add(-LN_2_REST, twos.mul_add(-LN_2, x));
    polynomial(rest, SERIES) * f64::from_bits(shifted.to_bits().wrapping_add(1023) << 52)
}

/// The natural logarithm of a positive, normal number.
#[inline(always)]
pub fn ln(x: f64) -> f64 {
    // 2 atanh(s) / s in powers of s^2, on |s| <= 3 - sqrt(8).
    const SERIES: [f64; 8] = [
        2.0,
        0.666666666666667,
        0.39999999999899505,
        0.28571428625975487,
        0.2222221113479508,
        0.18182889125261723,
        0.15331721600556042,
        0.14616449685043406,
    ];
    const LOWEST: u64 = FRAC_1_SQRT_2.to_bits();
    // x = 2^twos * m, with m between sqrt(1/2) and sqrt(2).
    let bits = x.to_bits().wrapping_add(1f64.to_bits() - LOWEST);
    let twos = f64::from_bits(bits >> 52 | ROUNDER.to_bits()) - (ROUNDER + 1023.0);
    let m = f64::from_bits((bits & (u64::MAX >> 12)) + LOWEST);
    let s = (m - 1.0) / (m + 1.0);
    s.mul_add(polynomial(s * s, SERIES), twos * LN_2)
}

/// The standard normal law's distribution function and density, for |x| <= 14.
#[inline(always)]
pub fn normal(x: f64) -> (f64, f64) {
    // P(N > x) e^(x^2 / 2) / t for t = 4 / (4 + x), in powers of (18 t - 11) / 7.
    const SERIES: [f64; 17] = [
        0.22792223984464766,
        0.15756242071057308,
        0.08016382858796318,
        0.02858741303434751,
        0.006002392627405733,
        9.678609387779328e-05,
        -0.0003115089017379115,
        -4.357455553178154e-05,
        1.7820319737874715e-05,
        3.705011634804797e-06,
        -1.4129760869701019e-06,
        -2.46351956402537e-07,
        1.3939006843162085e-07,
        9.612835652948027e-09,
        -1.3627848243954458e-08,
        2.5770031112241614e-10,
        9.223723497639692e-10,
    ];
    let (t, bell) = (4.0 / (4.0 + x.abs()), exp(-0.5 * x * x));
    let tail = bell * t * polynomial(t.mul_add(18.0 / 7.0, -11.0 / 7.0), SERIES);
    (if x > 0.0 { 1.0 - tail } else { tail }, bell * 0.3989422804014327)
}
