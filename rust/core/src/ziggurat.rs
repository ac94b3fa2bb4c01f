//! The shape from which normals are drawn: McFarland's ziggurat, whose layers lie wholly under
//! the curve ("A modified ziggurat algorithm for generating exponentially and normally
//! distributed pseudorandom numbers", 2016).
//!
//! A normal is a layer's width times a uniform, with no test. The area that the layers leave is
//! sampled exactly, by rejection, about once in 600 draws.

use std::sync::LazyLock;

use crate::math::{exp, ln};
use crate::stream::LANES;
use crate::vectorised;

/// Bits that pick a slot. More slots leave less area over, until the table outgrows the cache.
pub const SLOT_BITS: u32 = 11;
/// Slots of equal probability. All but the last few are layers.
pub const SLOTS: usize = 1 << SLOT_BITS;

/// The one ziggurat, built on first use.
pub static ZIGGURAT: LazyLock<Ziggurat> = LazyLock::new(Ziggurat::build);

/// Layers of equal area under exp(-x^2 / 2), and boxes around the pieces that they leave.
#[repr(C, align(64))]
pub struct Ziggurat {
    /// Each layer's width from end to end, or NaN for a slot that is no layer.
    pub widths: [f64; SLOTS],
    /// Each layer's upper right corner, from the bottom up, and last the curve's peak. A box spans
    /// two corners in a row.
    corners: Vec<(f64, f64)>,
    /// Picks the tail's envelope (0) or a box by its area: see [`aliases`].
    aliases: [(f64, usize); SLOTS],
}

#[inline(always)]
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
        let corners: Vec<_> = edges.iter().chain(&[0.0]).map(|&x| (x, curve(x))).collect();
        let mut areas = vec![corners[0].1 / corners[0].0];
        areas.extend(corners.windows(2).map(|c| (c[0].0 - c[1].0) * (c[1].1 - c[0].1)));
        Self { widths, corners, aliases: aliases(&areas) }
    }
}

/// A table for picking an index by its weight. A uniform on (0, SLOTS) picks its integer part if it
/// is below that entry's number, and else the entry's index.
fn aliases(weights: &[f64]) -> [(f64, usize); SLOTS] {
    let unit = weights.iter().sum::<f64>() / SLOTS as f64;
    let mut left: Vec<f64> = (0..SLOTS).map(|at| weights.get(at).unwrap_or(&0.0) / unit).collect();
    let mut table = std::array::from_fn(|at| (f64::INFINITY, at));
    let (mut small, mut large): (Vec<_>, Vec<_>) = (0..SLOTS).partition(|&at| left[at] < 1.0);
    while let (Some(at), Some(&donor)) = (small.pop(), large.last()) {
        table[at] = (at as f64 + left[at], donor);
        left[donor] -= 1.0 - left[at];
        if left[donor] < 1.0 {
            small.extend(large.pop());
        }
    }
    table
}

/// A stock of draws from the area that the layers leave, made a vector at a time.
#[derive(Clone, Debug, Default)]
pub struct Leftovers {
    stock: [f64; LANES],
    count: usize,
}

impl Leftovers {
    /// The next draw. `fill` supplies uniforms on (0, 1).
    #[inline(always)]
    pub fn draw(&mut self, mut fill: impl FnMut(&mut [[f64; LANES]])) -> f64 {
        while self.count == 0 {
            let mut uniforms = [[0.0; LANES]; 4];
            fill(&mut uniforms);
            self.count = propose(&ZIGGURAT, &uniforms, &mut self.stock);
        }
        self.count -= 1;
        self.stock[self.count]
    }
}

vectorised! {
    /// Picks a point under the envelope for each lane, and keeps those under the curve.
    fn propose(
        ziggurat: &Ziggurat,
        uniforms: &[[f64; LANES]; 4],
        kept: &mut [f64; LANES],
    ) -> usize {
        let Ziggurat { corners, aliases, .. } = ziggurat;
        let [shares, across, up, signs] = uniforms;
        // Each lane's box, by Walker's alias method: no branch, so the lanes' loads overlap.
        let mut boxes = [0; LANES];
        for (at, share) in boxes.iter_mut().zip(shares) {
            let scaled = share * SLOTS as f64;
            let slot = scaled as i32 as usize % SLOTS;
            let (kept, other) = aliases[slot];
            *at = std::hint::select_unpredictable(scaled < kept, slot, other);
        }
        let (mut x, mut y, mut tested) = ([0.0; LANES], [0.0; LANES], [0.0; LANES]);
        for (lane, at) in boxes.into_iter().enumerate() {
            let (left, top) = corners[at];
            if at == 0 {
                // Beyond the bottom layer, the envelope is exponential.
                tested[lane] = -ln(across[lane]) / left;
                (x[lane], y[lane]) = (left + tested[lane], up[lane]);
            } else {
                let (right, bottom) = corners[at - 1];
                x[lane] = left + across[lane] * (right - left);
                (tested[lane], y[lane]) = (x[lane], bottom + up[lane] * (top - bottom));
            }
        }
        for height in &mut tested {
            *height = curve(*height);
        }
        let mut count = 0;
        for lane in 0..LANES {
            kept[count % LANES] = x[lane].copysign(signs[lane] - 0.5);
            count += usize::from(y[lane] < tested[lane]);
        }
        count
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
        let (mut stream, mut leftovers) = (Stream::new([1, 0, 0, 0], 0), Leftovers::default());
        let mut draw = || leftovers.draw(|out| stream.uniforms(out.as_flattened_mut()));
        let draws: Vec<f64> = (0..1_000_000).map(|_| draw()).collect();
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
