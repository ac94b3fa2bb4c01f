//! Takes a block of scenarios up the ladder together, so that the model sees whole batches.

use super::Round;
use super::forecast::{Evidence, Forecasts};
use super::summit::{Summit, summits};
use super::tally::Tally;
use crate::math::{max, min};
use crate::nested::{Moments, Sampler};
use crate::{Cancel, Model, Result, Scenarios, Stream};

/// The least chance of going on from a rung. It bounds the weights when a forecast is wrong, and
/// being under a half it keeps the cost of hopeless scenarios finite.
const LEAST_STEP: f64 = 0.3;

/// A scenario on the ladder.
#[derive(Clone, Copy)]
struct Climber {
    /// One over its chance of being here.
    weight: f64,
    /// Its latest forecast of the indicator and the hinge.
    forecast: [f64; 2],
}

/// The scenarios of a block that are still climbing, and every scenario's running estimate.
#[derive(Default)]
struct Ladder {
    rows: Vec<usize>,
    climbers: Vec<Climber>,
    evidence: Evidence,
    forecasts: Forecasts,
    uniforms: Vec<f64>,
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
            let sure = self.climbers.iter().filter(|climber| climber.weight == 1.0).count();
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
            for at in 0..self.rows.len() {
                self.revise(at, [self.forecasts.indicator[at], self.forecasts.hinge[at]]);
            }
            self.thin(stream);
        }
        let mut tops = vec![Summit::default(); quarters.len()];
        summits(&quarters, round.bandwidth, &mut tops);
        for (at, summit) in tops.iter().enumerate() {
            self.revise(at, summit.value);
            let Evidence { guess, mean, scatter } = &self.evidence;
            tally.add_summit(
                round,
                summit,
                self.climbers[at].weight,
                [guess[at], mean[at], scatter[at]],
            );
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
        let Forecasts { indicator, hinge, reach } = &self.forecasts;
        self.estimates[0].clone_from(indicator);
        self.estimates[1].clone_from(hinge);
        draw_lots(stream, &mut self.uniforms, &mut self.rows, count, |row| reach[row]);
        self.climbers.clear();
        self.climbers.extend(self.rows.iter().map(|&row| Climber {
            weight: 1.0 / min(reach[row], 1.0),
            forecast: [indicator[row], hinge[row]],
        }));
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

    /// Adds the change in a climber's forecast, weighted, to its scenario's estimate.
    #[inline(always)]
    fn revise(&mut self, at: usize, forecast: [f64; 2]) {
        let climber = &mut self.climbers[at];
        for i in 0..2 {
            self.estimates[i][self.rows[at]] +=
                climber.weight * (forecast[i] - climber.forecast[i]);
        }
        climber.forecast = forecast;
    }

    /// Lets each climber go on with the chance that brings it closest to its best.
    fn thin(&mut self, stream: &mut Stream) {
        let chances = &mut self.forecasts.reach;
        for (chance, climber) in chances.iter_mut().zip(&self.climbers) {
            *chance = min(max(*chance * climber.weight, LEAST_STEP), 1.0);
        }
        draw_lots(stream, &mut self.uniforms, &mut self.kept, chances.len(), |at| chances[at]);
        for &at in &self.kept {
            self.climbers[at].weight /= chances[at];
        }
        keep(&mut self.rows, &self.kept);
        keep(&mut self.climbers, &self.kept);
        for column in
            [&mut self.evidence.guess, &mut self.evidence.mean, &mut self.evidence.scatter]
        {
            keep(column, &self.kept);
        }
    }
}

/// Lists in `winners` those of `0..count` that win, each with its own `chance`.
fn draw_lots(
    stream: &mut Stream,
    uniforms: &mut Vec<f64>,
    winners: &mut Vec<usize>,
    count: usize,
    chance: impl Fn(usize) -> f64,
) {
    uniforms.resize(count, 0.0);
    stream.uniforms(uniforms);
    winners.resize(count, 0);
    let mut won = 0;
    // Without a branch, which would be mispredicted every other time.
    for (at, &uniform) in uniforms.iter().enumerate() {
        winners[won] = at;
        won += usize::from(uniform < chance(at));
    }
    winners.truncate(won);
}

/// Keeps the entries at the ascending places `kept`.
fn keep<T: Copy>(column: &mut Vec<T>, kept: &[usize]) {
    for (to, &from) in kept.iter().enumerate() {
        column[to] = column[from];
    }
    column.truncate(kept.len());
}
