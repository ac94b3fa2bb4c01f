//! A law on weighted points, once a normal blur is added to each.

use crate::math::{max, min, scaled_normal};
use crate::vectorised;

/// A blur moves no measurable mass further than this many widths.
const FAR: f64 = 7.0;
/// Sums run in this many lanes on every path, so that their rounding is the same.
const LANES: usize = 8;

/// P(X > q), E(X - q)+ and the density at q, for X normal with a mean `gap` above q.
#[inline(always)]
fn curves_at(gap: f64, width: f64) -> [f64; 3] {
    let (survival, bell) = scaled_normal(min(max(gap / width, -14.0), 14.0), 0.0);
    [survival, gap * survival + width * bell, bell / width]
}

vectorised! {
    /// The three curves of each of `gaps`, given a width for each.
    pub fn curves(
        gaps: &[f64],
        widths: &[f64],
        survivals: &mut [f64],
        excesses: &mut [f64],
        densities: &mut [f64],
    ) {
        let outputs = survivals.iter_mut().zip(excesses).zip(densities);
        for ((&gap, &width), ((survival, excess), density)) in gaps.iter().zip(widths).zip(outputs) {
            [*survival, *excess, *density] = curves_at(gap, width);
        }
    }
}

/// Bins in ascending order: each one's mean, probability and variance.
#[derive(Clone, Copy)]
pub struct Bins<'a> {
    /// The means.
    pub values: &'a [f64],
    /// The probabilities.
    pub masses: &'a [f64],
    /// The variances.
    pub variances: &'a [f64],
}

vectorised! {
    /// The law's three curves at `point`, under a blur of this `width`.
    pub fn at(bins: Bins, point: f64, width: f64) -> [f64; 3] {
        const TILE: usize = 8 * LANES;
        let (mut sums, mut terms) = ([[0.0; LANES]; 3], [[0.0; TILE]; 3]);
        let spreads = bins.masses.chunks(TILE).zip(bins.variances.chunks(TILE));
        for (values, (masses, variances)) in bins.values.chunks(TILE).zip(spreads) {
            let count = values.len().min(masses.len()).min(variances.len());
            for i in 0..count {
                let width = (width * width + variances[i] + 1e-200).sqrt();
                let [a, b, c] = curves_at(values[i] - point, width);
                (terms[0][i], terms[1][i], terms[2][i]) = (a * masses[i], b * masses[i], c * masses[i]);
            }
            for (sum, terms) in sums.iter_mut().zip(&mut terms) {
                terms[count..].fill(0.0);
                for block in terms.as_chunks::<LANES>().0 {
                    sum.iter_mut().zip(block).for_each(|(sum, term)| *sum += term);
                }
            }
        }
        sums.map(|lanes| lanes.iter().sum())
    }
}

/// The loss that the blurred law exceeds with the probability `tail`, found by Newton's method
/// within a bracket about `sharp`, the same quantile without the blur.
pub fn quantile(bins: Bins, tail: f64, width: f64, sharp: f64) -> f64 {
    let place = |edge: f64| bins.values.partition_point(|&value| value < edge);
    let start = place(sharp - 2.0 * FAR * width).saturating_sub(1);
    let end = (place(sharp + 2.0 * FAR * width) + 1).min(bins.values.len());
    let near = Bins {
        values: &bins.values[start..end],
        masses: &bins.masses[start..end],
        variances: &bins.variances[start..end],
    };
    let wanted = tail - bins.masses[end..].iter().sum::<f64>();
    let (mut low, mut high, mut point) = (sharp - FAR * width, sharp + FAR * width, sharp);
    for _ in 0..60 {
        let [survival, _, density] = at(near, point, width);
        let step = (survival - wanted) / max(density, 1e-300);
        if step.abs() < 1e-4 * width {
            return point + step;
        }
        if step > 0.0 {
            low = point
        } else {
            high = point
        }
        let inside = low < point + step && point + step < high;
        point = if inside { point + step } else { 0.5 * (low + high) };
        if high - low < 1e-5 * width {
            break;
        }
    }
    // A bin much wider than the blur can put the root outside the bracket.
    if (point - sharp).abs() > 0.999 * FAR * width { sharp } else { point }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_blurred_point_has_the_normal_laws_quantile_and_curves() {
        let point = Bins { values: &[1.0], masses: &[1.0], variances: &[9.0] };
        assert!((quantile(point, 0.025, 4.0, 1.0) - (1.0 + 5.0 * 1.959963984540054)).abs() < 1e-6);
        let [survival, excess, density] = at(point, 1.0, 4.0);
        let bell = (2.0 * std::f64::consts::PI).sqrt().recip();
        for (found, exact) in [(survival, 0.5), (excess, 5.0 * bell), (density, bell / 5.0)] {
            assert!((found / exact - 1.0).abs() < 1e-12);
        }
    }

    #[test]
    fn the_normal_tail_keeps_its_digits() {
        for x in (-1400..=1400).map(|step| f64::from(step) / 100.0) {
            let exact = 0.5 * libm::erfc(-x * std::f64::consts::FRAC_1_SQRT_2);
            assert!((scaled_normal(x, 3.0).0 / libm::exp(3.0) / exact - 1.0).abs() < 1e-12, "{x}");
        }
    }
}
