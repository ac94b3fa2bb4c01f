//! Draws from the area between the ziggurat's layers and the curve.

use std::sync::LazyLock;

use super::{LAYERS, SLOTS, width};
use crate::math::{exp, ln};
use crate::simd::BLOCK;
use crate::vectorised;

static ENVELOPE: LazyLock<Envelope> = LazyLock::new(Envelope::build);

/// A layer's upper right corner, and the height of the curve above it.
#[derive(Clone, Copy)]
struct Corner {
    x: f64,
    y: f64,
    curve: f64,
}

/// Boxes around the area that the layers leave under exp(-x^2 / 2). One stands on each step.
struct Envelope {
    /// From the bottom layer up, and last the curve's peak.
    corners: Vec<Corner>,
    /// Picks the tail (0), or the box between a corner and the one before: see [`aliases`].
    aliases: Vec<(f64, usize)>,
}

#[inline(always)]
fn curve(x: f64) -> f64 {
    exp(-0.5 * x * x)
}

fn half_widths() -> impl Iterator<Item = f64> {
    LAYERS.map(|slot| f64::from(width(pulp::Scalar, slot as f32)) / 2.0)
}

impl Envelope {
    fn build() -> Self {
        let area = std::f64::consts::FRAC_PI_2.sqrt() / SLOTS as f64;
        let (mut corners, mut y) = (Vec::new(), 0.0);
        for x in half_widths() {
            y += area / x;
            corners.push(Corner { x, y, curve: curve(x) });
        }
        corners.push(Corner { x: 0.0, y: 1.0, curve: 1.0 });
        let mut areas = vec![corners[0].curve / corners[0].x];
        areas.extend(corners.windows(2).map(|c| (c[0].x - c[1].x) * (c[1].curve - c[0].y)));
        Self { corners, aliases: aliases(&areas) }
    }
}

/// A table for picking an index by its weight. A uniform on (0, SLOTS) picks its integer part if it
/// is below that entry's number, and else the entry's index.
fn aliases(weights: &[f64]) -> Vec<(f64, usize)> {
    let unit = weights.iter().sum::<f64>() / SLOTS as f64;
    let mut left: Vec<f64> = (0..SLOTS).map(|at| weights.get(at).unwrap_or(&0.0) / unit).collect();
    let mut table: Vec<_> = (0..SLOTS).map(|at| (f64::INFINITY, at)).collect();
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
    stock: [f64; BLOCK],
    count: usize,
}

impl Leftovers {
    /// The next draw. `fill` supplies uniforms on (0, 1).
    #[inline(always)]
    pub fn draw(&mut self, mut fill: impl FnMut(&mut [[f64; BLOCK]])) -> f64 {
        while self.count == 0 {
            let mut uniforms = [[0.0; BLOCK]; 4];
            fill(&mut uniforms);
            self.count = propose(&ENVELOPE, &uniforms, &mut self.stock);
        }
        self.count -= 1;
        self.stock[self.count]
    }
}

vectorised! {
    /// Picks a point under the envelope for each lane, and keeps those under the curve.
    fn propose(
        envelope: &Envelope,
        uniforms: &[[f64; BLOCK]; 4],
        kept: &mut [f64; BLOCK],
    ) -> usize {
        let (corners, aliases) = (&envelope.corners[..], &envelope.aliases[..SLOTS]);
        let [shares, across, up, signs] = uniforms;
        // Each lane's box, by Walker's alias method: no branch, so the lanes' loads overlap.
        let mut boxes = [0; BLOCK];
        for (at, share) in boxes.iter_mut().zip(shares) {
            let scaled = share * SLOTS as f64;
            let slot = scaled as i32 as usize % SLOTS;
            let (kept, other) = aliases[slot];
            *at = std::hint::select_unpredictable(scaled < kept, slot, other);
        }
        let (mut x, mut y, mut tested) = ([0.0; BLOCK], [0.0; BLOCK], [0.0; BLOCK]);
        for (lane, at) in boxes.into_iter().enumerate() {
            let Corner { x: left, curve: top, .. } = corners[at];
            if at == 0 {
                // Beyond the bottom layer, the envelope is exponential.
                tested[lane] = -ln(across[lane]) / left;
                (x[lane], y[lane]) = (left + tested[lane], up[lane]);
            } else {
                let Corner { x: right, y: bottom, .. } = corners[at - 1];
                x[lane] = left + across[lane] * (right - left);
                (tested[lane], y[lane]) = (x[lane], bottom + up[lane] * (top - bottom));
            }
        }
        for height in &mut tested {
            *height = curve(*height);
        }
        let mut count = 0;
        for lane in 0..BLOCK {
            kept[count % BLOCK] = x[lane].copysign(signs[lane] - 0.5);
            count += usize::from(y[lane] < tested[lane]);
        }
        count
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stream::Stream;

    #[test]
    fn layers_narrow_upward_and_stay_under_the_curve() {
        let (mut height, mut below) = (0.0, f64::INFINITY);
        for edge in half_widths() {
            height += std::f64::consts::FRAC_PI_2.sqrt() / SLOTS as f64 / edge;
            assert!(0.0 < edge && edge < below, "layer at {edge} on one at {below}");
            assert!(height < libm::exp(-0.5 * edge * edge), "layer at {edge} reaches {height}");
            below = edge;
        }
    }

    #[test]
    fn leftover_completes_the_normal_law() {
        let (mut stream, mut leftovers) = (Stream::new([1, 0, 0, 0], 0), Leftovers::default());
        let mut draw = || leftovers.draw(|out| stream.uniforms(out.as_flattened_mut()));
        let draws: Vec<f64> = (0..1_000_000).map(|_| draw()).collect();
        let left = (SLOTS - half_widths().count()) as f64 / SLOTS as f64;
        for x in [0.02, 0.1, 0.3, 0.6, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 3.9, 4.3, 5.0] {
            let in_layers: f64 = half_widths().map(|edge| (1.0 - x / edge).max(0.0)).sum();
            let expected = (libm::erfc(x / 2f64.sqrt()) - in_layers / SLOTS as f64) / left;
            let seen = draws.iter().filter(|draw| draw.abs() > x).count() as f64 / 1e6;
            let error = (expected * (1.0 - expected) / 1e6).sqrt();
            assert!((seen - expected).abs() < 4.0 * error, "beyond {x}: {seen}, not {expected}");
        }
    }
}
