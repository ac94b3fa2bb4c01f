//! What a scenario yields on the top rung.

use crate::math::bell;
use crate::vectorised;

/// The smoothed indicator, its hinge and its density, all at zero.
pub type Smoothed = [f64; 3];

/// A scenario's values on the top rung.
#[derive(Clone, Copy, Default)]
pub struct Summit {
    /// The values, extrapolated from all the draws and their halves.
    pub value: Smoothed,
    /// What the extrapolation added: the bias of the plain values, with its sign turned.
    pub correction: Smoothed,
    /// `value` less the same extrapolation from halves and quarters, a gauge of the bias left.
    pub check: Smoothed,
}

#[inline(always)]
fn smooth<const N: usize>(means: [f64; N], width: f64) -> Smoothed {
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
            let halves = smooth([0.5 * (a + b), 0.5 * (c + d)], bandwidth * std::f64::consts::SQRT_2);
            let quarters = smooth([a, b, c, d], 2.0 * bandwidth);
            for i in 0..3 {
                summit.correction[i] = whole[i] - halves[i];
                summit.value[i] = whole[i] + summit.correction[i];
                summit.check[i] = summit.value[i] - (2.0 * halves[i] - quarters[i]);
            }
        }
    }
}
