//! Takes a block of scenarios up the ladder together, so that the model sees whole batches.

use super::Round;
use super::forecast::{Evidence, Forecasts};
use super::summit::{Summit, summits};
use super::tally::Tally;
use crate::buffer::Buffer;
use crate::math::{max, min};
use crate::nested::{Moments, Sampler};
use crate::{Cancel, Model, Result, Scenarios, Stream, vectorised};

/// The least chance of going on from a rung. It bounds the weights when a forecast is wrong, and
/// being under a half it keeps the cost of hopeless scenarios finite.
const LEAST_STEP: f64 = 0.3;

/// The scenarios of a block that are still climbing, and every scenario's running estimate.
#[derive(Default)]
struct Ladder {
    rows: Vec<usize>,
    /// One over each climber's chance of being here.
    weights: Vec<f64>,
    /// Each climber's latest forecast of the indicator, and of the hinge.
    latest: [Vec<f64>; 2],
    evidence: Evidence,
    forecasts: Forecasts,
    uniforms: Buffer,
    kept: Vec<usize>,
    estimates: [Vec<f64>; 2],
}

impl Round {
    /// The unit's sums, laid out as [`super::FIELDS`] says.
    pub(crate) fn run(&self, model: &dyn Model, index: u64, cancel: &Cancel) -> Result<Vec<f64>> {
        let mut stream = Stream::new(self.key, index);
        let mut sampler = Sampler::new(model, cancel);
        let (mut ladder, mut tally) = (Ladder::default(), Tally::new());
        for _ in 0..self.blocks {
            let scenarios = sampler.outer(&mut stream, self.scenarios)?;
            ladder.climb(self, &scenarios, &mut sampler, &mut stream, &mut tally)?;
            tally.add_scenarios(&ladder.estimates[0], &ladder.estimates[1]);
        }
        tally.payoffs[0] = sampler.payoffs as f64;
        Ok(tally.into_vec())
    }
}

impl Ladder {
    fn climb(
        &mut self,
        round: &Round,
        scenarios: &Scenarios,
        sampler: &mut Sampler,
        stream: &mut Stream,
        tally: &mut Tally,
    ) -> Result<()> {
        let per_scale = 1.0 / round.scale;
        let mut draw = |stream: &mut Stream, rows: &[usize], count| -> Result<Vec<Moments>> {
            let mut all = sampler.moments(stream, scenarios, rows, count)?;
            for moments in &mut all {
                moments.mean = (moments.mean - round.threshold) * per_scale;
                moments.scatter *= per_scale * per_scale;
            }
            Ok(all)
        };
        self.start(round, scenarios, stream);
        // The means of the top rung's quarters, of which the last two are still to come.
        let mut quarters = Vec::new();
        let mut draws = 0;
        loop {
            let added = draws.max(round.first);
            let sure = self.weights.iter().filter(|&&weight| weight == 1.0).count();
            tally.sure_payoffs[0] += (sure * added) as f64;
            tally.reached[(draws + added).ilog2() as usize] += self.rows.len() as f64;
            if draws > 0 && 2 * draws == round.top() {
                quarters = self.kept.iter().map(|&at| quarters[at]).collect::<Vec<[f64; 4]>>();
                for (quarter, before) in [(2, draws), (3, draws + draws / 2)] {
                    let fresh = draw(stream, &self.rows, draws / 2)?;
                    quarters.iter_mut().zip(&fresh).for_each(|(q, new)| q[quarter] = new.mean);
                    self.absorb(before, &fresh, draws / 2);
                }
                break;
            }
            let fresh = draw(stream, &self.rows, added)?;
            if round.doublings == 0 {
                quarters = fresh.iter().map(|only| [only.mean; 4]).collect();
                self.absorb(0, &fresh, added);
                break;
            }
            if 4 * draws == round.top() {
                let pairs = self.evidence.mean.iter().zip(&fresh);
                quarters = pairs.map(|(&old, new)| [old, new.mean, 0.0, 0.0]).collect();
            }
            self.absorb(draws, &fresh, added);
            draws += added;
            self.forecasts.update(round, draws, &self.evidence);
            self.revise();
            self.thin(stream);
        }
        let mut tops = vec![Summit::default(); quarters.len()];
        summits(&quarters, round.bandwidth, &mut tops);
        self.forecasts.indicator = tops.iter().map(|summit| summit.value[0]).collect();
        self.forecasts.hinge = tops.iter().map(|summit| summit.value[1]).collect();
        self.revise();
        for (at, summit) in tops.iter().enumerate() {
            let Evidence { guess, mean, scatter } = &self.evidence;
            tally.add_summit(round, summit, self.weights[at], [guess[at], mean[at], scatter[at]]);
        }
        Ok(())
    }

    /// Forecasts every scenario before any draw, and picks those that get the first.
    fn start(&mut self, round: &Round, scenarios: &Scenarios, stream: &mut Stream) {
        let count = round.scenarios;
        self.evidence.guess = match &round.proxy {
            Some(proxy) => proxy.predict(scenarios, count),
            None => vec![round.threshold; count],
        };
        let per_scale = 1.0 / round.scale;
        self.evidence.guess.iter_mut().for_each(|x| *x = (*x - round.threshold) * per_scale);
        self.forecasts.update(round, 0, &self.evidence);
        let Forecasts { indicator, hinge, reach } = &mut self.forecasts;
        draw_lots(stream, &mut self.uniforms, &mut self.rows, reach);
        pick(&mut self.weights, reach, &self.rows);
        self.weights.iter_mut().for_each(|weight| *weight = 1.0 / min(*weight, 1.0));
        for (i, forecast) in [indicator, hinge].into_iter().enumerate() {
            pick(&mut self.latest[i], forecast, &self.rows);
            std::mem::swap(&mut self.estimates[i], forecast);
        }
        keep(&mut self.evidence.guess, &self.rows);
    }

    /// Pools `added` fresh draws of each climber with the `draws` it had.
    fn absorb(&mut self, draws: usize, fresh: &[Moments], added: usize) {
        let Evidence { mean, scatter, .. } = &mut self.evidence;
        if draws == 0 {
            *mean = fresh.iter().map(|moments| moments.mean).collect();
            *scatter = fresh.iter().map(|moments| moments.scatter).collect();
            return;
        }
        for ((mean, scatter), &fresh) in mean.iter_mut().zip(scatter).zip(fresh) {
            let old = Moments { mean: *mean, scatter: *scatter };
            Moments { mean: *mean, scatter: *scatter } =
                old.merge(draws as f64, fresh, added as f64);
        }
    }

    /// Adds the change in each climber's forecast, weighted, to its scenario's estimate.
    fn revise(&mut self) {
        let Forecasts { indicator, hinge, .. } = &self.forecasts;
        for ((estimates, new), old) in
            self.estimates.iter_mut().zip([indicator, hinge]).zip(&self.latest)
        {
            let estimates = estimates.as_mut_slice();
            for (((&row, weight), new), old) in
                self.rows.iter().zip(&self.weights).zip(new).zip(old)
            {
                estimates[row] += weight * (new - old);
            }
        }
    }

    /// Lets each climber go on with the chance that brings it closest to its best.
    fn thin(&mut self, stream: &mut Stream) {
        let Forecasts { indicator, hinge, reach } = &mut self.forecasts;
        step_chances(reach, &mut self.weights);
        draw_lots(stream, &mut self.uniforms, &mut self.kept, reach);
        pick(&mut self.latest[0], indicator, &self.kept);
        pick(&mut self.latest[1], hinge, &self.kept);
        keep(&mut self.rows, &self.kept);
        let Evidence { guess, mean, scatter } = &mut self.evidence;
        for column in [&mut self.weights, guess, mean, scatter] {
            keep(column, &self.kept);
        }
    }
}

vectorised! {
    /// Turns the best chances of reaching the next rung into those of going on, and the weights
    /// into what they will be there.
    fn step_chances(chances: &mut [f64], weights: &mut [f64]) {
        for (chance, weight) in chances.iter_mut().zip(weights) {
            *chance = min(max(*chance * *weight, LEAST_STEP), 1.0);
            *weight /= *chance;
        }
    }
}

/// Lists in `winners` the places in `chances` that win.
fn draw_lots(
    stream: &mut Stream,
    uniforms: &mut Buffer,
    winners: &mut Vec<usize>,
    chances: &[f64],
) {
    let uniforms = uniforms.take(chances.len());
    stream.uniforms(uniforms);
    winners.resize(chances.len(), 0);
    let (places, mut won) = (winners.as_mut_slice(), 0);
    // Without a branch, which would be mispredicted every other time.
    for (at, (uniform, chance)) in uniforms.iter().zip(chances).enumerate() {
        places[won] = at;
        won += usize::from(uniform < chance);
    }
    winners.truncate(won);
}

/// Fills `out` with the entries of `column` at `places`.
fn pick(out: &mut Vec<f64>, column: &[f64], places: &[usize]) {
    out.clear();
    out.extend(places.iter().map(|&at| column[at]));
}

/// Keeps the entries at the ascending places `kept`.
fn keep<T: Copy>(column: &mut Vec<T>, kept: &[usize]) {
    let entries = column.as_mut_slice();
    for (to, &from) in kept.iter().enumerate() {
        entries[to] = entries[from];
    }
    column.truncate(kept.len());
}
