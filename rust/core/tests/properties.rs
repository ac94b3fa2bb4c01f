//! Seeded property tests: vector code against its scalar twin, and the recursion against the paper.

use mlsa_core::math::{exp, ln};
use mlsa_core::recursion::{Iterates, Steps};
use mlsa_core::{Stream, scheme};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(0),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn exp_is_exact_to_rounding(x in -700.0..700.0f64) {
        prop_assert!((exp(x) / libm::exp(x) - 1.0).abs() <= 2.0 * f64::EPSILON);
    }

    #[test]
    fn ln_is_exact_to_rounding(mantissa in 0.5..2.0f64, twos in prop_oneof![Just(0), -1000..1000]) {
        let x = libm::ldexp(mantissa, twos);
        prop_assert!((ln(x) - libm::log(x)).abs() <= 3.0 * f64::EPSILON * libm::log(x).abs());
    }

    #[test]
    fn slices_of_any_length_are_filled(seed: u64, len in 0..2500usize) {
        let (mut stream, mut values) = (Stream::new([seed, 0, 0, 0], 0), vec![f64::NAN; len]);
        stream.normals(&mut values);
        prop_assert!(values.iter().all(|z| z.abs() < 8.0));
        stream.uniforms(&mut values);
        prop_assert!(values.iter().all(|&u| 0.0 < u && u < 1.0));
    }

    #[test]
    fn the_recursion_is_the_papers_however_it_is_cut(
        losses in prop::collection::vec(-5.0..5.0f64, 1..400),
        cut in 0.0..1.0f64,
        tail in 0.01..0.5f64,
        beta in 0.51..1.0f64,
    ) {
        let steps = Steps { tail, gamma1: 0.3, offset: 7.0, beta };
        let (mut var, mut es) = (1.0, 0.0);
        for (n, &loss) in (1..).map(f64::from).zip(&losses) {
            es -= (es - var - f64::max(loss - var, 0.0) / tail) / n;
            var -= 0.3 * (7.0 + n).powf(-beta) * (1.0 - f64::from(loss >= var) / tail);
        }
        let (mut whole, mut parts) = (Iterates::new([1.0, 0.0]), Iterates::new([1.0, 0.0]));
        let (early, late) = losses.split_at((cut * losses.len() as f64) as usize);
        scheme::advance(&mut whole, &steps, 0, &losses, &[]);
        scheme::advance(&mut parts, &steps, 0, early, &[]);
        scheme::advance(&mut parts, &steps, early.len() as u64, late, &[]);
        prop_assert_eq!(whole.save(0), parts.save(0));
        let [last, _, shortfall] = whole.fine.estimates(0, losses.len() as u64, tail);
        prop_assert!((last - var).abs() < 1e-11 && (shortfall - es).abs() < 1e-11);
    }
}
