//! Forecasts a scenario's top values from its draws so far, and the worth of drawing more.

use super::rough::{bell, exp, inverse_root, reciprocal};
use super::{Prior, Round};
use crate::math::{PEAK, ln, max, min};
use crate::vectorised;

/// A mean further than this many variances from the blind prior widens it, since the loss's tails
/// may be far heavier than a normal law's.
const SURPRISE: f64 = 9.0;
/// However unlucky a scenario's draws, it keeps this share of the worth that the proxy gives it.
const LOYALTY: f64 = 0.5;
/// A proxy's error is taken to grow by this share of its guess's height above the threshold.
const STRAY: f64 = 0.1;

/// The scenarios still on the ladder, one entry each.
#[derive(Default)]
pub struct Evidence {
    /// The proxy's guess.
    pub guess: Vec<f64>,
    /// The mean of the draws so far.
    pub mean: Vec<f64>,
    /// Their sum of squared deviations.
    pub scatter: Vec<f64>,
}

/// What the evidence foretells, one entry a scenario.
#[derive(Default)]
pub struct Forecasts {
    pub indicator: Vec<f64>,
    pub hinge: Vec<f64>,
    /// The best chance of reaching the next rung: the root of variance removed over cost.
    pub reach: Vec<f64>,
}

/// The constants of one rung.
#[derive(Clone, Copy)]
struct Rung {
    draws: f64,
    next: f64,
    top: f64,
    smoothing: f64,
    worth: [f64; 2],
    prior: Prior,
}

/// The forecast under one normal prior.
struct View {
    indicator: f64,
    hinge: f64,
    /// The worth of the next draws, per draw.
    worth: f64,
    /// The evidence's squared standard score under this prior, and the variance behind it.
    score: f64,
    spread: f64,
}

impl Rung {
    /// `FRESH` says that there are no draws yet, which spares half the arithmetic.
    #[inline(always)]
    fn view<const FRESH: bool, const BLIND: bool>(
        &self,
        centre: f64,
        variance: f64,
        mean: f64,
        noise: f64,
    ) -> View {
        let (done, per_top) = (self.draws / self.top, 1.0 / self.top);
        let (mut expected, mut unsure, mut variance) = (centre, variance, variance);
        let (mut score, mut spread) = (0.0, 1.0);
        if !FRESH {
            let (gap, error) = (mean - centre, noise * (1.0 / self.draws));
            if BLIND {
                variance += max(gap * gap - SURPRISE * (variance + error), 0.0);
            }
            spread = variance + error;
            let precision = reciprocal(spread);
            score = gap * gap * precision;
            expected = done * mean + (1.0 - done) * (centre + variance * precision * gap);
            unsure = variance * precision * error;
        }
        // The law of the mean of all the top rung's draws, widened by the smoothing.
        let left = 1.0 - done;
        let square = left * (left * unsure + noise * per_top) + self.smoothing;
        let per_width = inverse_root(square);
        let (width, distance) = (square * per_width, expected * per_width);
        let (above, density) = bell(distance);
        // The variance, per draw, of the move that the next draws make in `expected`.
        let pull =
            per_top + (1.0 - self.next * per_top) * variance / (variance * self.next + noise);
        let moved = ((self.next - self.draws) * unsure + noise) * pull * pull;
        // A bell with Student's tails: skewed or heavy-tailed payoffs make far misses likelier.
        let root = 1.0 / (1.0 + distance * distance * (1.0 / 6.0));
        let nearness = (root * root) * (root * root);
        let indicator_slope = PEAK * PEAK * nearness * per_width * per_width;
        let hinge_slope = max(above, 0.5 * nearness);
        let worth = moved * (self.worth[0] * indicator_slope + self.worth[1] * hinge_slope);
        View { indicator: above, hinge: expected * above + width * density, worth, score, spread }
    }

    #[inline(always)]
    fn blind<const FRESH: bool>(&self, mean: f64, noise: f64) -> View {
        self.view::<FRESH, true>(self.prior.blind_mean, self.prior.blind_variance, mean, noise)
    }

    #[inline(always)]
    fn guided<const FRESH: bool>(&self, guess: f64, mean: f64, noise: f64) -> View {
        let stray = STRAY * max(guess, 0.0);
        self.view::<FRESH, false>(guess, self.prior.misfit + stray * stray, mean, noise)
    }

    /// A rare payoff often shows no scatter, so no scenario is believed quieter than the prior.
    #[inline(always)]
    fn noise(&self, scatter: f64) -> f64 {
        max(scatter * (1.0 / max(self.draws - 1.0, 1.0)), self.prior.noise)
    }
}

impl Forecasts {
    /// Forecasts for scenarios that have `draws` inner draws each, perhaps none.
    pub fn update(&mut self, round: &Round, draws: usize, evidence: &Evidence) {
        let rung = Rung {
            draws: draws as f64,
            next: (2 * draws).max(round.first) as f64,
            top: round.top() as f64,
            smoothing: round.bandwidth * round.bandwidth,
            worth: round.worth,
            prior: round.prior,
        };
        let Self { indicator, hinge, reach } = self;
        for column in [&mut *indicator, hinge, reach] {
            column.resize(evidence.guess.len(), 0.0);
        }
        let Evidence { guess, mean, scatter } = evidence;
        match (draws, &round.proxy) {
            (0, None) => {
                let view = rung.blind::<true>(0.0, rung.prior.noise);
                indicator.fill(view.indicator);
                hinge.fill(view.hinge);
                reach.fill(1.0);
            }
            (0, Some(_)) => from_proxy(rung, guess, indicator, hinge, reach),
            (_, None) => from_draws(rung, mean, scatter, indicator, hinge, reach),
            (_, Some(_)) => from_both(rung, evidence, indicator, hinge, reach),
        }
    }
}

vectorised! {
    fn from_proxy(
        rung: Rung,
        guess: &[f64],
        indicator: &mut [f64],
        hinge: &mut [f64],
        reach: &mut [f64],
    ) {
        let count = guess.len();
        let (indicator, hinge, reach) =
            (&mut indicator[..count], &mut hinge[..count], &mut reach[..count]);
        for i in 0..count {
            let view = rung.guided::<true>(guess[i], 0.0, rung.prior.noise);
            (indicator[i], hinge[i]) = (view.indicator, view.hinge);
            // The doubt sends a share of all scenarios to be checked, whatever their guess.
            reach[i] = (view.worth + rung.prior.doubt).sqrt();
        }
    }
}

vectorised! {
    fn from_draws(
        rung: Rung,
        mean: &[f64],
        scatter: &[f64],
        indicator: &mut [f64],
        hinge: &mut [f64],
        reach: &mut [f64],
    ) {
        let count = mean.len();
        let (indicator, hinge, reach) =
            (&mut indicator[..count], &mut hinge[..count], &mut reach[..count]);
        let scatter = &scatter[..count];
        for i in 0..count {
            let view = rung.blind::<false>(mean[i], rung.noise(scatter[i]));
            (indicator[i], hinge[i], reach[i]) = (view.indicator, view.hinge, view.worth.sqrt());
        }
    }
}

vectorised! {
    fn from_both(
        rung: Rung,
        evidence: &Evidence,
        indicator: &mut [f64],
        hinge: &mut [f64],
        reach: &mut [f64],
    ) {
        let Evidence { guess, mean, scatter } = evidence;
        let count = guess.len();
        let (indicator, hinge, reach) =
            (&mut indicator[..count], &mut hinge[..count], &mut reach[..count]);
        let (mean, scatter) = (&mean[..count], &scatter[..count]);
        let log_odds = ln(1.0 / rung.prior.doubt - 1.0);
        for i in 0..count {
            let noise = rung.noise(scatter[i]);
            let blind = rung.blind::<false>(mean[i], noise);
            let guided = rung.guided::<false>(guess[i], mean[i], noise);
            // Bayes' rule between the two priors.
            let lead = log_odds + 0.5 * (blind.score - guided.score);
            let odds = exp(max(min(lead, 50.0), -50.0));
            let doubt = reciprocal(1.0 + odds * inverse_root(guided.spread / blind.spread));
            let mix = |guided: f64, blind: f64| guided + doubt * (blind - guided);
            indicator[i] = mix(guided.indicator, blind.indicator);
            hinge[i] = mix(guided.hinge, blind.hinge);
            reach[i] = max(mix(guided.worth, blind.worth), LOYALTY * guided.worth).sqrt();
        }
    }
}
