//! The paper's schemes: coupled losses for each level, fed to the recursion.

use std::ops::Range;

use rayon::prelude::*;
use serde::Deserialize;

use crate::buffer::Buffer;
use crate::nested::Sampler;
use crate::recursion::{Iterates, RUNS, Steps, step_sizes};
use crate::stream::Key;
use crate::{Cancel, Model, Result, Stream};

/// One level of a scheme.
#[derive(Clone, Copy, Debug, Deserialize)]
pub struct Level {
    /// Inner draws behind a fine loss; zero asks for the exact loss.
    pub fine: usize,
    /// How many of those, the first, are behind the coarse loss; zero for no coarse chain.
    pub coarse: usize,
    /// Steps of the recursion, at least one.
    pub iterations: u64,
    /// Steps whose losses come from one random stream, at least one.
    pub chunk: u64,
    /// The first VaR iterate of the fine and of the coarse chain.
    pub start: [f64; 2],
}

impl Level {
    fn chunks(&self) -> u64 {
        self.iterations.div_ceil(self.chunk)
    }

    fn chunk_len(&self, index: u64) -> usize {
        self.chunk.min(self.iterations - index * self.chunk) as usize
    }

    /// Losses a step: the fine one, and the coarse one if there is a chain for it.
    fn chains(&self) -> usize {
        1 + usize::from(self.coarse > 0)
    }

    /// Fills `out` with a chunk's fine losses, and then its coarse ones.
    fn sample(&self, sampler: &mut Sampler, mut stream: Stream, out: &mut [f64]) -> Result<()> {
        let count = out.len() / self.chains();
        let scenarios = sampler.outer(&mut stream, count)?;
        if self.fine == 0 {
            return sampler.exact(&scenarios, out);
        }
        let rows: Vec<usize> = (0..count).collect();
        let added = self.fine - self.coarse;
        let mut fine = sampler.moments(&mut stream, &scenarios, &rows, added)?;
        if self.coarse > 0 {
            let coarse = sampler.moments(&mut stream, &scenarios, &rows, self.coarse)?;
            for row in 0..count {
                fine[row] = coarse[row].merge(self.coarse as f64, fine[row], added as f64);
                out[count + row] = coarse[row].mean;
            }
        }
        out.iter_mut().zip(fine).for_each(|(loss, moments)| *loss = moments.mean);
        Ok(())
    }
}

/// Everything that fixes the runs of a scheme.
#[derive(Clone, Debug, Deserialize)]
pub struct Scheme {
    /// The seed of all runs.
    pub seed: [u64; 2],
    /// The risk level and step sizes.
    pub steps: Steps,
    /// The levels, coarsest first.
    pub levels: Vec<Level>,
}

impl Scheme {
    fn stream(&self, run: u64, level: usize, chunk: u64) -> Stream {
        let key: Key = [self.seed[0], self.seed[1], level as u64, run];
        Stream::new(key, chunk)
    }

    /// The state of one level of each of `runs`, [`RUNS`] to an entry, after each of `stops` steps.
    fn iterate(
        &self,
        sampler: &mut Sampler,
        index: usize,
        runs: Range<u64>,
        stops: &[u64],
    ) -> Result<Vec<Vec<Iterates>>> {
        let level = &self.levels[index];
        let begun = vec![Iterates::new(level.start); runs.clone().count().div_ceil(RUNS)];
        let (mut states, mut stopped) = (begun, vec![Vec::new(); stops.len()]);
        let (mut losses, mut gammas) = (Buffer::default(), Buffer::default());
        for chunk in 0..level.chunks() {
            let (done, count) = (chunk * level.chunk, level.chunk_len(chunk));
            let gammas = gammas.take(count);
            step_sizes(&self.steps, done, gammas);
            for (state, first) in states.iter_mut().zip(runs.clone().step_by(RUNS)) {
                let each = count * level.chains();
                let losses = losses.take(each * RUNS.min((runs.end - first) as usize));
                for (run, out) in (first..).zip(losses.chunks_mut(each)) {
                    level.sample(sampler, self.stream(run, index, chunk), out)?;
                }
                let by_run = [0..count, count..each].map(|part| {
                    std::array::from_fn(|run| &losses[run * each % losses.len()..][part.clone()])
                });
                for (&stop, stopped) in stops.iter().zip(&mut stopped) {
                    if done < stop && stop <= done + count as u64 {
                        let (mut copy, gammas) = (*state, &gammas[..(stop - done) as usize]);
                        copy.advance(self.steps.tail, done, gammas, by_run);
                        stopped.push(copy);
                    }
                }
                if chunk + 1 < level.chunks() {
                    state.advance(self.steps.tail, done, gammas, by_run);
                }
            }
        }
        Ok(stopped)
    }

    /// One run's VaR and ES, its levels in parallel. `averaged` reports the mean VaR iterate.
    ///
    /// This runs on the current rayon pool, which is the global one unless you install another.
    pub fn solve(&self, model: &dyn Model, averaged: bool) -> Result<(f64, f64)> {
        let cancel = Cancel::default();
        let states = (0..self.levels.len())
            .into_par_iter()
            .map(|index| {
                let (mut sampler, end) =
                    (Sampler::new(model, &cancel), self.levels[index].iterations);
                Ok(self.iterate(&mut sampler, index, 0..1, &[end])?[0][0])
            })
            .collect::<Result<Vec<_>>>()?;
        let (mut var, mut es) = (0.0, 0.0);
        for (index, (state, level)) in states.iter().zip(&self.levels).enumerate() {
            let terms = [(&state.fine, 1.0), (&state.coarse, -1.0)];
            for (chain, sign) in &terms[..if index == 0 { 1 } else { 2 }] {
                let [last, average, shortfall] =
                    chain.estimates(0, level.iterations, self.steps.tail);
                var += sign * if averaged { average } else { last };
                es += sign * shortfall;
            }
        }
        Ok((var, es))
    }
}

/// Steps one run through `fine` and `coarse` losses, which follow its first `done`.
pub fn advance(state: &mut Iterates, steps: &Steps, done: u64, fine: &[f64], coarse: &[f64]) {
    let mut gammas = vec![0.0; fine.len()];
    step_sizes(steps, done, &mut gammas);
    state.advance(steps.tail, done, &gammas, [[fine; RUNS], [coarse; RUNS]]);
}

/// The losses of one level of one run, some chunks to a unit.
#[derive(Clone, Debug, Deserialize)]
pub struct Losses {
    scheme: Scheme,
    run: u64,
    level: usize,
    chunks_a_unit: u64,
}

impl Losses {
    /// The unit's fine losses, and then its coarse ones.
    pub(crate) fn run(&self, model: &dyn Model, index: u64, cancel: &Cancel) -> Result<Vec<f64>> {
        let level = &self.scheme.levels[self.level];
        let mut sampler = Sampler::new(model, cancel);
        let (mut fine, mut coarse, mut buffer) = (Vec::new(), Vec::new(), Buffer::default());
        let first = index * self.chunks_a_unit;
        for chunk in first..level.chunks().min(first + self.chunks_a_unit) {
            let count = level.chunk_len(chunk);
            let losses = buffer.take(count * level.chains());
            level.sample(&mut sampler, self.scheme.stream(self.run, self.level, chunk), losses)?;
            fine.extend_from_slice(&losses[..count]);
            coarse.extend_from_slice(&losses[count..]);
        }
        fine.append(&mut coarse);
        Ok(fine)
    }
}

/// The runs from `first` up to `end`, some to a unit.
#[derive(Clone, Debug, Deserialize)]
pub struct Runs {
    scheme: Scheme,
    first: u64,
    end: u64,
    runs_a_unit: u64,
    /// For each level, the numbers of steps after which its state is wanted.
    stops: Vec<Vec<u64>>,
}

impl Runs {
    /// The saved [`Iterates`] of the unit's runs, stop after stop and level after level.
    pub(crate) fn run(&self, model: &dyn Model, index: u64, cancel: &Cancel) -> Result<Vec<f64>> {
        let first = self.first + index * self.runs_a_unit;
        let runs = first..self.end.min(first + self.runs_a_unit);
        let mut sampler = Sampler::new(model, cancel);
        let mut output = Vec::new();
        for (level, stops) in self.stops.iter().enumerate() {
            for states in self.scheme.iterate(&mut sampler, level, runs.clone(), stops)? {
                for run in 0..runs.clone().count() {
                    output.extend(states[run / RUNS].save(run % RUNS));
                }
            }
        }
        Ok(output)
    }
}
