//! Evaluates a fitted proxy of the loss on many scenarios.

use crate::buffer::{TILE, Tile};
use crate::math::{ROUNDER, max, min};
use crate::vectorised;

/// A function of one direction among the factors.
#[derive(Clone, Debug)]
pub struct Ridge {
    /// The direction, as slots and their weights. A slot is a factor, or after those an earlier ridge.
    pub weights: Vec<(usize, f64)>,
    /// Whether the largest of the weighted slots is taken, in place of their sum.
    pub largest: bool,
    /// What that is multiplied by.
    pub gain: f64,
    /// What is then added.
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
const STRIDE: usize = TILE / 8;

impl Proxy {
    /// The proxy of `count` scenarios, which lie one after the other in `values`.
    pub fn predict(&self, values: &[f64], count: usize) -> Vec<f64> {
        let width = values.len() / count.max(1);
        let mut out = vec![0.0; count];
        let mut slots = vec![[0.0; STRIDE]; width + self.ridges.len()];
        let inputs = self.ridges.iter().flat_map(|ridge| &ridge.weights).map(|input| input.0);
        let mut read: Vec<_> = inputs.filter(|&slot| slot < width).collect();
        read.sort_unstable();
        read.dedup();
        for (at, out) in out.chunks_mut(STRIDE).enumerate() {
            predict_some(self, &values[at * STRIDE * width..], width, &read, &mut slots, out);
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
        read: &[usize],
        slots: &mut [[f64; STRIDE]],
        out: &mut [f64],
    ) {
        let count = out.len();
        if width == 1 {
            slots[0][..count].copy_from_slice(&values[..count]);
        } else {
            for (at, row) in values.chunks_exact(width.max(1)).take(count).enumerate() {
                read.iter().for_each(|&column| slots[column][at] = row[column]);
            }
        }
        for (at, ridge) in proxy.ridges.iter().enumerate() {
            let (earlier, later) = slots.split_at_mut(width + at);
            let sums = &mut later[0][..count];
            sums.fill(if ridge.largest { f64::MIN } else { 0.0 });
            for &(slot, weight) in &ridge.weights {
                let pairs = sums.iter_mut().zip(&earlier[slot]);
                if ridge.largest {
                    pairs.for_each(|(most, x)| *most = max(*most, weight * x));
                } else {
                    pairs.for_each(|(sum, x)| *sum += weight * x);
                }
            }
            sums.iter_mut().for_each(|x| *x = ridge.gain * *x + ridge.offset);
            if ridge.table.len() > 1 {
                sums.iter_mut().for_each(|x| *x = interpolate(&ridge.table, *x));
            }
        }
        let (ridges, mut product) = (&slots[width..], Tile::ZERO);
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

/// Evenly spaced points, between which functions are straight.
#[derive(Clone, Copy, Debug)]
pub struct Grid {
    /// The first point.
    pub low: f64,
    /// The distance to the next.
    pub step: f64,
    /// How many there are, which is at least two.
    pub points: usize,
}

impl Grid {
    /// Adds each value's shares of the points to its row of `sums`, times `weight` and its scale.
    ///
    /// The sum of any function over many such values is then its table times that row.
    pub fn spread(&self, values: &[f64], scales: Option<&[f64]>, weight: f64, sums: &mut [f64]) {
        let (rate, last) = (self.step.recip(), self.points - 2);
        for (at, (value, row)) in values.iter().zip(sums.chunks_exact_mut(self.points)).enumerate()
        {
            let place = (value - self.low) * rate;
            let cell = (place as usize).min(last);
            let size = scales.map_or(weight, |scales| weight * scales[at]);
            let upper = size * (place - cell as f64);
            row[cell] += size - upper;
            row[cell + 1] += upper;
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

    fn sum(weights: Vec<(usize, f64)>) -> Ridge {
        Ridge { weights, largest: false, gain: 1.0, offset: 0.0, table: vec![] }
    }

    #[test]
    fn a_ridge_may_take_the_least_of_a_factor_and_an_earlier_ridge() {
        let least = Ridge { largest: true, gain: -1.0, ..sum(vec![(0, -1.0), (2, -1.0)]) };
        let ridges = vec![sum(vec![(0, 1.0), (1, 1.0)]), least];
        let proxy = Proxy { ridges, terms: vec![(1.0, vec![1])] };
        assert_eq!(proxy.predict(&[1.0, 2.0, 1.0, -2.0], 2), [1.0, -1.0]);
    }

    #[test]
    fn a_value_is_spread_over_its_two_points_also_beyond_the_grid() {
        let mut sums = [0.0; 6];
        let grid = Grid { low: 0.0, step: 2.0, points: 3 };
        grid.spread(&[0.5, 5.0], None, 2.0, &mut sums);
        assert_eq!(sums, [1.5, 0.5, 0.0, 0.0, -1.0, 3.0]);
    }

    #[test]
    fn a_table_is_straight_between_and_beyond_its_points() {
        let ridge = Ridge { offset: 1.0, table: vec![1.0, 0.0, 4.0], ..sum(vec![(1, 2.0)]) };
        let line = sum(vec![(0, 1.0)]);
        let terms = vec![(0.5, vec![]), (3.0, vec![0, 1])];
        let scenarios = [1.0, -1.0, 1.0, 0.0, 2.0, 0.25, 1.0, 1.5];
        let found = Proxy { ridges: vec![ridge, line], terms }.predict(&scenarios, 4);
        assert_eq!(found, [6.5, 0.5, 12.5, 36.5]);
    }
}
