//! Summarises many values in a fixed amount of memory, most finely near a chosen centre.

use crate::buffer::{TILE, Tile};
use crate::math::{ROUNDER, max, min};
use crate::vectorised;

/// Bins in all. The middle ones are 1/1024 of the scale wide, and the last starts 1024 scales out.
pub const BINS: usize = 2048;

vectorised! {
    /// Bins are even in t / (1 + |t|), for the distance t from the centre in scales.
    fn place(values: &[f64], centre: f64, scale: f64, distances: &mut [f64], bins: &mut [f64]) {
        let (half, inverse) = (0.5 * BINS as f64, scale.recip());
        for ((value, distance), bin) in values.iter().zip(distances).zip(bins) {
            *distance = min(max((value - centre) * inverse, -1e100), 1e100);
            let squeezed = *distance / (1.0 + distance.abs());
            *bin = min(max(squeezed * half + (half - 0.5), 0.0), (BINS - 1) as f64) + ROUNDER;
        }
    }
}

/// For each bin: the sums of the `weights`, and of those times t and times t squared.
pub fn histogram(
    values: &[f64],
    mut weights: impl Iterator<Item = f64>,
    centre: f64,
    scale: f64,
) -> Vec<[f64; 3]> {
    let mut sums = vec![[0.0; 3]; BINS];
    let (mut distances, mut bins) = (Tile::ZERO, Tile::ZERO);
    for values in values.chunks(TILE) {
        place(values, centre, scale, &mut *distances, &mut *bins);
        for ((t, bin), w) in distances[..values.len()].iter().zip(bins.iter()).zip(&mut weights) {
            let [count, sum, squares] = &mut sums[bin.to_bits() as usize % BINS];
            (*count, *sum, *squares) = (*count + w, *sum + w * t, *squares + w * t * t);
        }
    }
    sums
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_fall_in_order_and_keep_their_moments() {
        let sums = histogram(&[1e9, 5.0, -1e9, 5.0, 3.0], std::iter::repeat(1.0), 3.0, 2.0);
        let filled: Vec<_> = sums.iter().filter(|bin| bin[0] > 0.0).collect();
        assert_eq!(filled.len(), 4);
        assert_eq!((filled[1], filled[2]), (&[1.0, 0.0, 0.0], &[2.0, 2.0, 2.0]));
        assert_eq!((sums[0][0], sums[BINS - 1][0]), (1.0, 1.0));
    }

    #[test]
    fn each_value_keeps_its_own_weight_across_tiles() {
        let values: Vec<f64> = (0..3 * TILE + 1).map(|at| (at % 7) as f64).collect();
        let sums = histogram(&values, values.iter().copied(), 0.0, 1.0);
        let squares: f64 = values.iter().map(|value| value * value).sum();
        assert_eq!(sums.iter().map(|bin| bin[1]).sum::<f64>(), squares);
    }
}
