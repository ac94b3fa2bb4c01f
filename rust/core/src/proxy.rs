//! Evaluates a fitted proxy of the loss on many scenarios.

use crate::buffer::{TILE, Tile};
use crate::math::{ROUNDER, max, min};
use crate::vectorised;

/// A function of one direction among the factors.
#[derive(Clone, Debug)]
pub struct Ridge {
    /// The direction, as columns and their weights.
    pub weights: Vec<(usize, f64)>,
    /// What is added to the weighted sum.
    pub offset: f64,
    /// The function at 0, 1, 2 and so on. It is straight between and beyond these, and the
    /// identity if there are none.
    pub table: Vec<f64>,
}

/// A sum of terms, each a coefficient times a product of ridge functions.
#[derive(Clone, Debug)]
pub struct Proxy {
    /// The functions that the terms refer to by position.
    pub ridges: Vec<Ridge>,
    /// Each term's coefficient and functions.
    pub terms: Vec<(f64, Vec<usize>)>,
}

/// Scenarios evaluated at a time, so that the ridges of a wide model stay in the cache.
const STRIDE: usize = TILE / 4;

impl Proxy {
    /// The proxy of `count` scenarios, which lie one after the other in `values`.
    pub fn predict(&self, values: &[f64], count: usize) -> Vec<f64> {
        let width = values.len() / count.max(1);
        let mut out = vec![0.0; count];
        let mut ridges = vec![[0.0; STRIDE]; self.ridges.len()];
        for (at, out) in out.chunks_mut(STRIDE).enumerate() {
            predict_some(self, &values[at * STRIDE * width..], width, &mut ridges, out);
        }
        out
    }
}

#[inline(always)]
fn interpolate(table: &[f64], x: f64) -> f64 {
    let last = table.len() - 2;
    let shifted = min(max(x - 0.5, 0.0), last as f64) + ROUNDER;
    let cell = (shifted.to_bits() as u32 as usize).min(last);
    table[cell] + (x - (shifted - ROUNDER)) * (table[cell + 1] - table[cell])
}

vectorised! {
    fn predict_some(
        proxy: &Proxy,
        values: &[f64],
        width: usize,
        ridges: &mut [[f64; STRIDE]],
        out: &mut [f64],
    ) {
        let count = out.len();
        for (ridge, sums) in proxy.ridges.iter().zip(&mut *ridges) {
            let sums = &mut sums[..count];
            sums.fill(ridge.offset);
            for &(column, weight) in &ridge.weights {
                if width == 1 {
                    sums.iter_mut().zip(values).for_each(|(sum, x)| *sum += weight * x);
                } else {
                    let rows = values.chunks_exact(width);
                    sums.iter_mut().zip(rows).for_each(|(sum, row)| *sum += weight * row[column]);
                }
            }
            if ridge.table.len() > 1 {
                sums.iter_mut().for_each(|x| *x = interpolate(&ridge.table, *x));
            }
        }
        let mut product = Tile::ZERO;
        let product = &mut product[..count];
        for (coefficient, factors) in &proxy.terms {
            if let [first, second] = factors[..] {
                let pairs = ridges[first].iter().zip(&ridges[second]);
                out.iter_mut().zip(pairs).for_each(|(sum, (x, y))| *sum += coefficient * x * y);
                continue;
            }
            product.fill(*coefficient);
            for &factor in factors {
                product.iter_mut().zip(&ridges[factor]).for_each(|(x, y)| *x *= y);
            }
            out.iter_mut().zip(&*product).for_each(|(sum, x)| *sum += x);
        }
    }
}

vectorised! {
    /// Straight lines through `values` at a few ascending `knots`, and flat beyond them.
    pub fn polyline(points: &[f64], knots: &[f64], values: &[f64], out: &mut [f64]) {
        for (points, out) in points.chunks(TILE).zip(out.chunks_mut(TILE)) {
            out.fill(values[0]);
            for (ends, heights) in knots.windows(2).zip(values.windows(2)) {
                let rate = max(ends[1] - ends[0], 1e-300).recip();
                for (&x, y) in points.iter().zip(&mut *out) {
                    let share = min((x - ends[0]) * rate, 1.0);
                    let height = (1.0 - share) * heights[0] + share * heights[1];
                    *y = if x > ends[0] { height } else { *y };
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_is_straight_between_and_beyond_its_points() {
        let ridge = Ridge { weights: vec![(1, 2.0)], offset: 1.0, table: vec![1.0, 0.0, 4.0] };
        let line = Ridge { weights: vec![(0, 1.0)], offset: 0.0, table: vec![] };
        let terms = vec![(0.5, vec![]), (3.0, vec![0, 1])];
        let scenarios = [1.0, -1.0, 1.0, 0.0, 2.0, 0.25, 1.0, 1.5];
        let found = Proxy { ridges: vec![ridge, line], terms }.predict(&scenarios, 4);
        assert_eq!(found, [6.5, 0.5, 12.5, 36.5]);
    }
}
