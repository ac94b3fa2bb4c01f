//! Functions good to five digits, for the forecasts, whose errors cost variance and add no bias.
//!
//! A vector's division or root takes as long as thirty multiplications, and the processors' own
//! approximations differ between paths. These start from a guess at the bits, and refine it.

use std::f64::consts::LOG2_E;

use crate::math::{ROUNDER, bell_with, polynomial};

/// 1 / x, for x between 1e-300 and 1e300.
#[inline(always)]
pub fn reciprocal(x: f64) -> f64 {
    let guess = f64::from_bits(0x7fde_6238_22fc_16e6_u64.wrapping_sub(x.to_bits()));
    let miss = (-x).mul_add(guess, 1.0);
    let better = guess.mul_add(miss, guess);
    better.mul_add(miss * miss, better)
}

/// 1 / sqrt(x), for x between 1e-300 and 1e300.
#[inline(always)]
pub fn inverse_root(x: f64) -> f64 {
    let mut root = f64::from_bits(0x5fe6_eb50_c7b5_37a9_u64.wrapping_sub(x.to_bits() >> 1));
    for _ in 0..2 {
        root *= (-0.5 * x * root).mul_add(root, 1.5);
    }
    root
}

/// e^x, for x between -700 and 700.
#[inline(always)]
pub fn exp(x: f64) -> f64 {
    // A Chebyshev fit of 2^r on |r| <= 1/2.
    const SERIES: [f64; 5] = [1.0, 0.69312105, 0.24022349, 0.055921976, 0.0096663685];
    let shifted = x.mul_add(LOG2_E, ROUNDER);
    let rest = x.mul_add(LOG2_E, ROUNDER - shifted);
    polynomial(rest, SERIES) * f64::from_bits(shifted.to_bits().wrapping_add(1023) << 52)
}

/// The standard normal distribution function and density.
#[inline(always)]
pub fn bell(u: f64) -> (f64, f64) {
    bell_with(u, exp, reciprocal)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn five_digits_are_right() {
        for step in -69_000..69_000 {
            let power = f64::from(step) / 100.0;
            let x = libm::exp(power);
            for one in [reciprocal(x) * x, inverse_root(x) * x.sqrt(), exp(power) / x] {
                assert!((one - 1.0).abs() < 1e-5, "at e^{power}: {one}");
            }
        }
    }
}
