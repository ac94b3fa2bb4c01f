//! Stratified normals: one draw from each of many equally likely cells.

use crate::math::{ln, max, min, scaled_normal};
use crate::{Stream, vectorised};

/// The normal quantile, to 1e-9. It takes one step of Halley's method from formula 26.2.23 of
/// Abramowitz and Stegun, which is good to 4.5e-4.
#[inline(always)]
fn normal_quantile(chance: f64) -> f64 {
    let tail = max(min(chance, 1.0 - chance), 1e-16);
    let t = (-2.0 * ln(tail)).sqrt();
    let above = t.mul_add(t.mul_add(0.010328, 0.802853), 2.515517);
    let below = t.mul_add(t.mul_add(t.mul_add(0.001308, 0.189269), 1.432788), 1.0);
    let start = above / below - t;
    let (reached, density) = scaled_normal(start, 0.0);
    let gap = reached - tail;
    let lower = start - gap / (0.5 * start).mul_add(gap, density);
    if chance > 0.5 { -lower } else { lower }
}

vectorised! {
    /// Turns each uniform into a normal from its own cell. The cells are counted from `first`.
    fn into_cells(first: f64, cells: f64, values: &mut [f64]) {
        let share = cells.recip();
        for (at, value) in values.iter_mut().enumerate() {
            *value = normal_quantile((first + f64::from(at as i32) + *value) * share);
        }
    }
}

/// One normal from each of `count` consecutive cells, from the `first`, of `cells` in all.
pub fn normals(stream: &mut Stream, first: usize, count: usize, cells: usize) -> Vec<f64> {
    let mut values = vec![0.0; count];
    stream.uniforms(&mut values);
    into_cells(first as f64, cells as f64, &mut values);
    values
}

#[cfg(test)]
mod tests {
    use std::f64::consts::FRAC_1_SQRT_2;

    use super::*;

    fn below(x: f64) -> f64 {
        0.5 * libm::erfc(-x * FRAC_1_SQRT_2)
    }

    #[test]
    fn the_quantile_inverts_the_distribution_function() {
        for x in (-800..=500).map(|step| f64::from(step) / 100.0) {
            assert!((normal_quantile(below(x)) - x).abs() < 1e-9, "{x}");
        }
    }

    #[test]
    fn each_cell_gets_one_draw() {
        let found = normals(&mut Stream::new([1, 2, 3, 4], 0), 300, 700, 1000);
        assert!(found.iter().zip(300..).all(|(&x, cell)| (1000.0 * below(x)) as i32 == cell));
    }
}
