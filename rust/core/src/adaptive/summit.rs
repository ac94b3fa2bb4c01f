//! What a scenario yields on the top rung.

use crate::math::bell;
use crate::vectorised;

/// A scenario's values on the top rung. Each pair is for the indicator and the hinge.
#[derive(Clone, Copy, Default)]
pub struct Summit {
    /// The values, extrapolated from all the draws and their halves.
    pub value: [f64; 2],
    /// `value` less the same extrapolation from halves and quarters, a gauge of the bias left.
    pub check: [f64; 2],
    /// The kernel at the threshold. Extrapolating it would add more noise than it removes bias.
    pub density: f64,
}

/// The smoothed indicator, hinge and kernel at zero, averaged over `means`.
#[inline(always)]
fn smooth<const N: usize>(means: [f64; N], width: f64) -> [f64; 3] {
    let mut total = [0.0; 3];
    for mean in means {
        let (above, density) = bell(mean * (1.0 / width));
        total[0] += above;
        total[1] += mean * above + width * density;
        total[2] += density * (1.0 / width);
    }
    total.map(
        #[inline(always)]
        |sum| sum / N as f64,
    )
}

vectorised! {
    /// The summits of scenarios with these means over the four quarters of their draws.
    ///
    /// Halving the draws doubles the inner noise's variance, and the smoothing's is doubled with
    /// it. So the bias of both is c/K to first order, and one Richardson step removes it.
    pub fn summits(quarters: &[[f64; 4]], bandwidth: f64, out: &mut [Summit]) {
        for (&[a, b, c, d], summit) in quarters.iter().zip(out) {
            let whole = smooth([0.25 * (a + b + c + d)], bandwidth);
            // Every way of making a half, for less noise.
            let pairs = [[a, b], [c, d], [a, c], [b, d], [a, d], [b, c]].map(
                #[inline(always)]
                |[x, y]| 0.5 * (x + y),
            );
            let halves = smooth(pairs, bandwidth * std::f64::consts::SQRT_2);
            let quarters = smooth([a, b, c, d], 2.0 * bandwidth);
            summit.density = whole[2];
            for i in 0..2 {
                summit.value[i] = 2.0 * whole[i] - halves[i];
                summit.check[i] = summit.value[i] - (2.0 * halves[i] - quarters[i]);
            }
        }
    }
}
