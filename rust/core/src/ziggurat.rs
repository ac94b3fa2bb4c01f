//! The shape from which normals are drawn: McFarland's ziggurat, whose layers lie wholly under
//! the curve ("A modified ziggurat algorithm for generating exponentially and normally
//! distributed pseudorandom numbers", 2016).
//!
//! A normal is a layer's width times a uniform, with no test. The area that the layers leave is
//! sampled exactly, by rejection, about once in 600 draws.

use std::sync::LazyLock;

use crate::math::{exp, ln};

/// Bits that pick a slot. More slots leave less area over, until the table outgrows the cache.
pub const SLOT_BITS: u32 = 11;
/// Slots of equal probability. All but the last few are layers.
pub const SLOTS: usize = 1 << SLOT_BITS;

/// The one ziggurat, built on first use.
pub static ZIGGURAT: LazyLock<Ziggurat> = LazyLock::new(Ziggurat::build);

/// A box around one piece of the area that the layers leave.
struct Overhang {
    left: f64,
    width: f64,
    bottom: f64,
    height: f64,
    /// The area of this box and all before it, the tail's envelope included.
    area_so_far: f64,
}

/// Layers of equal area under exp(-x^2 / 2), and what they leave.
pub struct Ziggurat {
    /// Each layer's width from end to end, or NaN for a slot that is no layer.
    pub widths: [f64; SLOTS],
    overhangs: Vec<Overhang>,
    /// For each of [`SLOTS`] equal shares of the boxes' area, the first box that reaches into it.
    guide: Vec<usize>,
    tail_start: f64,
    tail_area: f64,
}

fn curve(x: f64) -> f64 {
    exp(-0.5 * x * x)
}

/// The half-width of the widest layer of `area` that stands on `floor`, if one fits.
fn fit_layer(floor: f64, area: f64, narrower_than: f64) -> Option<f64> {
    // Newton's method on a concave function, which closes in on its last root from the right.
    let mut x = narrower_than;
    loop {
        let top = floor + area / x;
        let slope = area / (x * x * top) - x;
        let next = x - (-0.5 * x * x - ln(top)) / slope;
        if slope >= 0.0 || next <= 0.0 {
            return None;
        }
        if next >= x {
            return Some(x);
        }
        x = next;
    }
}

impl Ziggurat {
    fn build() -> Self {
        let area = std::f64::consts::FRAC_PI_2.sqrt() / SLOTS as f64;
        let mut edges = Vec::new();
        let (mut edge, mut floor) = (10.0, 0.0);
        while let Some(next) = fit_layer(floor, area, edge) {
            (edge, floor) = (next, curve(next));
            edges.push(edge);
        }
        let widths = std::array::from_fn(|slot| edges.get(slot).map_or(f64::NAN, |x| 2.0 * x));
        let tail_start = edges[0];
        let tail_area = curve(tail_start) / tail_start;
        edges.push(0.0);
        let mut area_so_far = tail_area;
        let overhangs: Vec<_> = (edges.windows(2))
            .map(|pair| {
                let (left, bottom) = (pair[1], curve(pair[0]));
                let (width, height) = (pair[0] - left, curve(left) - bottom);
                area_so_far += width * height;
                Overhang { left, width, bottom, height, area_so_far }
            })
            .collect();
        let guide = (0..SLOTS)
            .map(|share| share as f64 / SLOTS as f64 * area_so_far)
            .map(|start| overhangs.partition_point(|o| o.area_so_far < start))
            .collect();
        Self { widths, overhangs, guide, tail_start, tail_area }
    }

    /// A draw from the area that the layers leave, given a source of uniforms on (0, 1).
    #[inline(always)]
    pub fn leftover(&self, mut uniform: impl FnMut() -> f64) -> f64 {
        let total = self.overhangs[self.overhangs.len() - 1].area_so_far;
        let sign = uniform() - 0.5;
        loop {
            let (share, across, up) = (uniform(), uniform(), uniform());
            if share * total < self.tail_area {
                let beyond = -ln(across) / self.tail_start;
                if up < curve(beyond) {
                    return (self.tail_start + beyond).copysign(sign);
                }
                continue;
            }
            let mut index = self.guide[(share * SLOTS as f64) as usize];
            while self.overhangs[index].area_so_far < share * total {
                index += 1;
            }
            let overhang = &self.overhangs[index];
            let x = overhang.left + across * overhang.width;
            if overhang.bottom + up * overhang.height < curve(x) {
                return x.copysign(sign);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stream::Stream;

    fn half_widths() -> impl Iterator<Item = f64> {
        ZIGGURAT.widths.iter().filter(|width| !width.is_nan()).map(|width| width / 2.0)
    }

    #[test]
    fn layers_have_equal_areas() {
        let mut floor = 0.0;
        for edge in half_widths() {
            let top = libm::exp(-0.5 * edge * edge);
            let share = edge * (top - floor) / std::f64::consts::FRAC_PI_2.sqrt();
            assert!((share - 1.0 / SLOTS as f64).abs() < 1e-15, "layer at {edge}: {share}");
            floor = top;
        }
        assert!(half_widths().count() > SLOTS - 8);
    }

    #[test]
    fn leftover_completes_the_normal_law() {
        let mut uniforms = vec![0.0; 12_000_000];
        Stream::new([1, 0, 0, 0], 0).uniforms(&mut uniforms);
        let draws: Vec<f64> =
            (0..1_000_000).map(|_| ZIGGURAT.leftover(|| uniforms.pop().unwrap())).collect();
        let left = (SLOTS - half_widths().count()) as f64 / SLOTS as f64;
        for x in [0.02, 0.1, 0.3, 1.0, 2.0, 3.0, 3.9, 4.3, 5.0] {
            let in_layers: f64 = half_widths().map(|edge| (1.0 - x / edge).max(0.0)).sum();
            let expected = (libm::erfc(x / 2f64.sqrt()) - in_layers / SLOTS as f64) / left;
            let seen = draws.iter().filter(|draw| draw.abs() > x).count() as f64 / 1e6;
            let error = (expected * (1.0 - expected) / 1e6).sqrt();
            assert!((seen - expected).abs() < 4.0 * error, "beyond {x}: {seen}, not {expected}");
        }
    }
}
