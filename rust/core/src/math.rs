//! Elementary functions without branches, so that loops over them vectorise.
//!
//! The platform's own are scalar, and their last bit differs between systems. The polynomials are
//! Chebyshev fits on the stated ranges, lowest power first.

use std::f64::consts::{FRAC_1_SQRT_2, LN_2, LOG2_E, PI};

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

/// The cosine and the sine of so many whole `turns`, to 1e-11.
#[inline(always)]
pub fn circle(turns: f64) -> (f64, f64) {
    // Taylor's series of half the angle, which lies within pi / 2.
    const fn series(first: usize) -> [f64; 9] {
        let (mut terms, mut at) = ([1.0; 9], 1);
        while at < 9 {
            terms[at] = -terms[at - 1] / ((2 * at + first - 1) * (2 * at + first)) as f64;
            at += 1;
        }
        terms
    }
    let half = PI * (turns - ((turns + ROUNDER) - ROUNDER));
    let cosine = polynomial(half * half, const { series(0) });
    let sine = half * polynomial(half * half, const { series(1) });
    (cosine.mul_add(cosine, -sine * sine), 2.0 * sine * cosine)
}

/// The standard normal law's distribution function and density, each times e^`log_scale`.
///
/// Far in the lower tail that factor may be too large to hold, and the products are still right.
#[inline(always)]
pub fn scaled_normal(x: f64, log_scale: f64) -> (f64, f64) {
    // P(N > x) e^(x^2 / 2) / t for t = 4 / (4 + x), in powers of 2 t - 1, to 1e-12.
    const SERIES: [f64; 20] = [
        0.18882128260393435,
        0.1519741604929667,
        0.09678435018625972,
        0.04663046449037969,
        0.015099143699169907,
        0.001885047231790526,
        -0.0008699227846485197,
        -0.0004077045185698421,
        3.333402970777616e-05,
        5.777322753880344e-05,
        -4.6914605462860324e-07,
        -8.784585988961435e-06,
        1.6026987801545255e-07,
        1.4770154426558889e-06,
        -1.288684140247894e-07,
        -2.5195933122287104e-07,
        4.0765093567887894e-08,
        3.6767849405524075e-08,
        -5.704750042281566e-09,
        -3.212257153627859e-09,
    ];
    let (t, bell) = (4.0 / (4.0 + x.abs()), exp(log_scale - 0.5 * x * x));
    // Even and odd powers apart, so that one chain of steps need not wait for the other.
    let u = t.mul_add(2.0, -1.0);
    let half =
        |first: usize| polynomial::<10>(u * u, std::array::from_fn(|i| SERIES[2 * i + first]));
    let tail = bell * t * u.mul_add(half(1), half(0));
    (if x > 0.0 { exp(log_scale) - tail } else { tail }, bell * 0.3989422804014327)
}
