//! The sums that a unit of a round returns. They add across units.

use super::Round;
use super::summit::Summit;
use crate::math::{bell, ln};
use crate::vectorised;

/// Bins of the histogram of losses above the threshold, for each doubling of the loss.
pub const BINS_AN_OCTAVE: usize = 4;
/// Its bins below one unit of `Round::scale`. The first also takes all that is smaller.
pub const BINS_BELOW_ONE: usize = 16;
const BINS: usize = 96;

macro_rules! tally {
    ($($(#[$doc:meta])* $field:ident: $len:expr,)*) => {
        pub struct Tally { $($(#[$doc])* pub $field: [f64; $len],)* }

        /// The name and length of each part of a round's output, in order.
        pub const FIELDS: &[(&str, usize)] = &[$((stringify!($field), $len)),*];

        impl Tally {
            pub fn new() -> Self {
                Self { $($field: [0.0; $len],)* }
            }

            pub fn into_vec(self) -> Vec<f64> {
                [$(&self.$field[..]),*].concat()
            }
        }
    };
}

// Where a part has two entries, they are for the indicator and the hinge.
tally! {
    scenarios: 1,
    payoffs: 1,
    /// Payoffs that were certain to be drawn.
    sure_payoffs: 1,
    /// Scenarios that got to 1, 2, 4, ... inner draws.
    reached: 48,
    /// Sums of the powers of the scenarios' estimates.
    first: 2,
    second: 2,
    third: 2,
    fourth: 2,
    cross: 1,
    /// The sum of the densities, and of their squares.
    density: 2,
    /// The same kernel, two of its widths below the threshold and two above.
    flanks: 2,
    flank_squares: 2,
    check: 2,
    check_squares: 2,
    /// The squares of the top values, as plain sampling of every scenario would see them.
    plain_squares: 2,
    /// The part of `plain_squares` from scenarios that the proxy put far too low.
    missed: 2,
    /// The inner variance times a kernel at the threshold, and that kernel alone.
    noise: 2,
    /// That kernel times the blur beyond the planned, with the sign of the scenario's side.
    uneven: 1,
    /// Scenarios by their loss above the threshold, weighted to undo the stopping.
    histogram: BINS,
    /// The same, unweighted.
    witnesses: BINS,
}

impl Tally {
    /// Adds each scenario's estimate of the indicator and the hinge.
    pub fn add_scenarios(&mut self, indicators: &[f64], hinges: &[f64]) {
        let mut sums = [[0.0; 8]; 9];
        add_powers(indicators, hinges, &mut sums);
        let totals = (self.first.iter_mut())
            .chain(&mut self.second)
            .chain(&mut self.third)
            .chain(&mut self.fourth)
            .chain(&mut self.cross);
        for (total, lanes) in totals.zip(sums) {
            *total += lanes.iter().sum::<f64>();
        }
        self.scenarios[0] += indicators.len() as f64;
    }

    /// Adds a scenario that reached the top with chance 1 / `weight`.
    pub fn add_summit(
        &mut self,
        round: &Round,
        summit: &Summit,
        weight: f64,
        [guess, mean, scatter]: [f64; 3],
    ) {
        let draws = round.top() as f64;
        let noise = scatter / (draws - 1.0).max(1.0);
        let blur = noise / draws + round.bandwidth * round.bandwidth;
        let shortfall = mean - guess;
        let missed = guess < 0.0 && shortfall > 3.0 * (round.prior.misfit + blur).sqrt();
        for i in 0..2 {
            let square = weight * summit.value[i] * summit.value[i];
            self.check[i] += weight * summit.check[i];
            self.check_squares[i] += (weight * summit.check[i]).powi(2);
            self.plain_squares[i] += square;
            self.missed[i] += if missed { square } else { 0.0 };
        }
        self.density[0] += weight * summit.density;
        self.density[1] += (weight * summit.density).powi(2);
        if mean * mean < 36.0 * blur {
            let width = (round.prior.noise / draws + round.bandwidth * round.bandwidth).sqrt();
            for (i, side) in [-2.0, 2.0].into_iter().enumerate() {
                let flank = bell((mean - side * width) / round.bandwidth).1 / round.bandwidth;
                self.flanks[i] += weight * flank;
                self.flank_squares[i] += (weight * flank).powi(2);
            }
            let kernel = weight * bell(mean / blur.sqrt()).1 / blur.sqrt();
            self.noise[0] += kernel * noise;
            self.noise[1] += kernel;
            self.uneven[0] += kernel * (blur.sqrt() - width) * mean.signum();
        }
        if mean > 0.0 {
            let octaves = ln(mean.max(1e-9)) * std::f64::consts::LOG2_E;
            let bin = octaves * BINS_AN_OCTAVE as f64 + BINS_BELOW_ONE as f64;
            let bin = (bin as usize).min(BINS - 1);
            self.histogram[bin] += weight;
            self.witnesses[bin] += 1.0;
        }
    }
}

#[inline(always)]
fn add_block(x: &[f64], y: &[f64], sums: &mut [[f64; 8]; 9]) {
    for (lane, (&x, &y)) in x.iter().zip(y).enumerate() {
        let (xx, yy) = (x * x, y * y);
        let terms = [x, y, xx, yy, xx * x, yy * y, xx * xx, yy * yy, x * y];
        for part in 0..9 {
            sums[part][lane] += terms[part];
        }
    }
}

vectorised! {
    fn add_powers(indicators: &[f64], hinges: &[f64], sums: &mut [[f64; 8]; 9]) {
        let ((x, x_rest), (y, y_rest)) = (indicators.as_chunks::<8>(), hinges.as_chunks::<8>());
        for (x, y) in x.iter().zip(y) {
            add_block(x, y, sums);
        }
        add_block(x_rest, y_rest, sums);
    }
}
