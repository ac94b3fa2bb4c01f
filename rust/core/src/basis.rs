//! The columns of a proxy's regression: sums of products of functions of one axis each.

use crate::buffer::{TILE, Tile};
use crate::math::{max, min};
use crate::vectorised;

/// Polynomials go on as straight lines past this many standard deviations. A normal factor does not
/// get that far, and one with a heavy tail would give them huge values.
const STRAIGHT: f64 = 6.0;

/// A function of one axis z.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    /// The row of the axes that it reads.
    pub axis: usize,
    /// For n of 1 or more, the shape is He_n(z) / sqrt(n!), which has variance 1 for a normal z.
    pub degree: u32,
    /// With degree 0, the top of a tent. If `width` is 0 too, the knot of a hinge that rises outward.
    /// For a polynomial, 0 or a distance to use in place of the usual one at which it goes straight.
    pub centre: f64,
    /// Half of a tent's base.
    pub width: f64,
}

vectorised! {
    /// Multiplies each of `products` by the shape's value at its `z`.
    fn multiply(shape: Shape, z: &[f64], products: &mut [f64]) {
        let Shape { degree, centre, width, .. } = shape;
        let pairs = products.iter_mut().zip(z);
        if width != 0.0 {
            let rate = width.recip();
            pairs.for_each(|(it, z)| *it *= max(1.0 - (z - centre).abs() * rate, 0.0));
        } else if degree == 0 {
            // Python takes -0.0 and 0.0 for one key, so they must be one hinge.
            let side = if centre < 0.0 { -1.0 } else { 1.0 };
            pairs.for_each(|(it, z)| *it *= max(side * (z - centre), 0.0));
        } else if degree == 1 {
            pairs.for_each(|(it, z)| *it *= z);
        } else {
            let (mut before, mut now) = (Tile::ZERO, Tile::ZERO);
            let reach = if centre > 0.0 { centre } else { STRAIGHT };
            before.fill(1.0);
            now[..z.len()].copy_from_slice(z);
            for n in (2..=degree).map(f64::from) {
                let (lower, scale) = ((n - 1.0).sqrt(), n.sqrt().recip());
                for ((before, now), &z) in before.iter_mut().zip(now.iter_mut()).zip(z) {
                    let held = min(max(z, -reach), reach);
                    (*before, *now) = (*now, (held * *now - lower * *before) * scale);
                }
            }
            products.iter_mut().zip(now.iter()).for_each(|(it, value)| *it *= value);
        }
    }
}

/// A row for each term: the sum of its products of shapes, times `scales`.
///
/// `axes` has one row for each axis, and each row has as many values as `scales`.
pub fn columns(terms: &[Vec<Vec<Shape>>], axes: &[f64], scales: &[f64]) -> Vec<f64> {
    let count = scales.len();
    let (mut values, mut product) = (Vec::with_capacity(terms.len() * count), Tile::ZERO);
    for term in terms {
        for (tile, scales) in scales.chunks(TILE).enumerate() {
            let (start, product) = (values.len(), &mut product[..scales.len()]);
            values.resize(start + scales.len(), 0.0);
            for shapes in term {
                product.copy_from_slice(scales);
                for &shape in shapes {
                    let z = &axes[shape.axis * count + tile * TILE..][..scales.len()];
                    multiply(shape, z, product);
                }
                values[start..].iter_mut().zip(&*product).for_each(|(sum, it)| *sum += it);
            }
        }
    }
    values
}

/// An axis that derives from earlier ones.
#[derive(Clone, Debug)]
pub struct Node {
    /// Those axes, each with its weight.
    pub inputs: Vec<(usize, f64)>,
    /// Whether the largest of the weighted axes is taken, in place of their sum.
    pub largest: bool,
    /// What that is multiplied by.
    pub gain: f64,
    /// What is then added.
    pub offset: f64,
}

vectorised! {
    /// Appends a row for each of the `nodes` to the `axes`, whose rows have `count` values.
    pub fn extend(axes: &mut Vec<f64>, count: usize, nodes: &[Node]) {
        for node in nodes {
            let start = axes.len();
            axes.resize(start + count, if node.largest { f64::MIN } else { 0.0 });
            let (earlier, own) = axes.split_at_mut(start);
            for &(axis, weight) in &node.inputs {
                let pairs = own.iter_mut().zip(&earlier[axis * count..][..count]);
                if node.largest {
                    pairs.for_each(|(most, z)| *most = max(*most, weight * z));
                } else {
                    pairs.for_each(|(sum, z)| *sum += weight * z);
                }
            }
            own.iter_mut().for_each(|it| *it = node.offset + node.gain * *it);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_term_adds_products_of_polynomials_hinges_and_tents() {
        let shape = |axis, degree, centre, width| Shape { axis, degree, centre, width };
        let (square, hinge, tent) =
            (shape(0, 2, 0.0, 0.0), shape(1, 0, -1.0, 0.0), shape(1, 0, -2.0, 4.0));
        let terms = [vec![vec![square, hinge]], vec![vec![], vec![tent]]];
        let found = columns(&terms, &[3.0, 0.0, -3.0, 0.0], &[1.0, 10.0]);
        let exact = [8.0 / 2f64.sqrt() * 2.0, 0.0, 1.75, 15.0];
        assert!(found.iter().zip(exact).all(|(a, b)| (a - b).abs() < 1e-12), "{found:?}");
    }

    #[test]
    fn a_hinge_at_zero_rises_upward_whatever_the_sign_of_that_zero() {
        let terms =
            [0.0, -0.0].map(|centre| vec![vec![Shape { axis: 0, degree: 0, centre, width: 0.0 }]]);
        assert_eq!(columns(&terms, &[-1.0, 2.0], &[1.0, 1.0]), [0.0, 2.0, 0.0, 2.0]);
    }
}
