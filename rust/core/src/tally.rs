//! One batch of steps of the weighted schemes, "ml2r" and "rrsa".
//!
//! A scenario's inner draws are cut into halves, quarters and so on. Chain j reads the means of the
//! 2^j parts, and a step's increment is the mean of its increments over them. The iterates stand
//! still during a batch, so its scenarios can be shared out, and only sums come back.

use serde::Deserialize;

use crate::buffer::{Buffer, TILE};
use crate::math::{max, min};
use crate::nested::Sampler;
use crate::{Cancel, Model, Result, Stream, vectorised};

/// Bins of the histogram of the whole means.
pub const BINS: usize = 64;

/// A batch of one level, for several runs. Each run has `units` units, one after the other.
#[derive(Clone, Debug, Deserialize)]
pub struct Tally {
    seed: [u64; 2],
    level: u64,
    batch: u64,
    first_run: u64,
    /// For each run, the VaR iterates of two, three or four chains, the finest first.
    iterates: Vec<Vec<f64>>,
    /// Inner draws of a scenario. The parts of the coarsest chain must divide them.
    draws: usize,
    /// Scenarios of each run.
    scenarios: u64,
    units: u64,
    /// The most scenarios to draw together.
    block: u64,
    /// A mean is near its chain's iterate if it is closer than this.
    window: f64,
    /// The lower and the upper end of the histogram.
    ends: [f64; 2],
    /// If payoffs take only whole multiples of a step, that step. Or else zero.
    lattice: f64,
}

/// What a unit has summed over its scenarios.
struct Sums {
    /// The products of all pairs among: one, each chain's share of hits, and its mean excess.
    products: Vec<f64>,
    /// Each chain's share of near means.
    near: Vec<f64>,
    /// The histogram, after a bin for all that is below it, and before one for all above.
    bins: [f64; BINS + 2],
}

impl Tally {
    /// The unit's [`Sums`], field after field, without the two outer bins.
    pub(crate) fn run(&self, model: &dyn Model, index: u64, cancel: &Cancel) -> Result<Vec<f64>> {
        let sampler = &mut Sampler::new(model, cancel);
        let sums = match self.iterates[0].len() {
            2 => self.sums::<2>(sampler, index),
            3 => self.sums::<4>(sampler, index),
            _ => self.sums::<8>(sampler, index),
        }?;
        Ok([&sums.products[..], &sums.near, &sums.bins[1..=BINS]].concat())
    }

    fn sums<const PARTS: usize>(&self, sampler: &mut Sampler, index: u64) -> Result<Sums> {
        let (run, unit) = (index / self.units, index % self.units);
        let iterates = &self.iterates[run as usize];
        let key = [self.seed[0], self.seed[1], self.level, self.first_run + run];
        let mut stream = Stream::new(key, self.batch << 48 | unit);
        let terms = 1 + 2 * iterates.len();
        let mut sums = Sums {
            products: vec![0.0; terms * terms],
            near: vec![0.0; iterates.len()],
            bins: [0.0; BINS + 2],
        };
        let (mut means, mut kept, mut room) = <(Buffer, Buffer, Buffer)>::default();
        let total = self.scenarios / self.units + u64::from(unit < self.scenarios % self.units);
        for done in (0..total).step_by(self.block as usize) {
            let count = (total - done).min(self.block) as usize;
            let scenarios = sampler.outer(&mut stream, count)?;
            let means = means.take(PARTS * count).as_chunks_mut::<PARTS>().0;
            sampler.part_means(&mut stream, &scenarios, self.draws, means)?;
            if self.lattice > 0.0 {
                self.dither(&mut stream, means, room.take(PARTS * count));
            }
            for means in means.chunks(TILE) {
                let kept = kept.take(PARTS * TILE);
                let len = self.keep_high(iterates, means, kept);
                let mut columns: Vec<_> = kept.chunks_mut(TILE).map(|it| &mut it[..len]).collect();
                if len > 0 {
                    self.add(&mut sums, iterates, &mut columns, room.take(terms * len));
                }
            }
        }
        sums.products[0] = total as f64;
        Ok(sums)
    }

    /// Spreads each mean evenly over its step of the lattice. That is one more inner noise, which
    /// the weights cancel. They would not cancel a VaR that is rounded to the lattice.
    fn dither<const PARTS: usize>(
        &self,
        stream: &mut Stream,
        means: &mut [[f64; PARTS]],
        uniforms: &mut [f64],
    ) {
        let step = self.lattice * PARTS as f64 / self.draws as f64;
        stream.uniforms(uniforms);
        for (mean, uniform) in means.as_flattened_mut().iter_mut().zip(uniforms) {
            *mean += step * (*uniform - 0.5);
        }
    }

    /// Copies the scenarios that can add to a sum into columns of `TILE`, and counts them. Most are
    /// too low for that.
    fn keep_high<const PARTS: usize>(
        &self,
        iterates: &[f64],
        means: &[[f64; PARTS]],
        columns: &mut [f64],
    ) -> usize {
        let least_part = iterates.iter().copied().fold(f64::INFINITY, min) - self.window;
        let least_sum = self.ends[0] * PARTS as f64;
        let (mut rows, mut count) = ([0u16; TILE], 0);
        for (row, parts) in means.iter().enumerate() {
            let high = parts.iter().fold(false, |any, &part| any | (part >= least_part));
            rows[count % TILE] = row as u16;
            count += usize::from(high | (parts.iter().sum::<f64>() >= least_sum));
        }
        for (part, column) in columns.chunks_mut(TILE).enumerate() {
            for (mean, &row) in column.iter_mut().zip(&rows[..count]) {
                *mean = means[usize::from(row)][part];
            }
        }
        count
    }

    /// Adds some scenarios, with a column of means for each part. Those are merged as it goes.
    fn add(
        &self,
        sums: &mut Sums,
        iterates: &[f64],
        columns: &mut [&mut [f64]],
        terms: &mut [f64],
    ) {
        let len = columns[0].len();
        terms.fill(0.0);
        let (ones, rest) = terms.split_at_mut(len);
        ones.fill(1.0);
        let (hits, excesses) = rest.split_at_mut(iterates.len() * len);
        for (chain, &iterate) in iterates.iter().enumerate().rev() {
            let (parts, own) = (1 << chain, chain * len..(chain + 1) * len);
            let (hits, excesses) = (&mut hits[own.clone()], &mut excesses[own]);
            let share = 1.0 / parts as f64;
            for means in &columns[..parts] {
                sums.near[chain] += step(means, iterate, self.window, share, hits, excesses);
            }
            let (kept, merged) = columns[..parts].split_at_mut(parts / 2);
            kept.iter_mut().zip(merged).for_each(|(kept, other)| merge(kept, other));
        }
        add_products(terms, len, &mut sums.products);
        let [low, high] = self.ends;
        let density = BINS as f64 / (high - low);
        for mean in columns[0].iter() {
            let place = min(max((mean - low) * density + 1.0, 0.0), (BINS + 1) as f64);
            sums.bins[place as i32 as usize] += 1.0;
        }
    }
}

vectorised! {
    /// Adds a `share` of each mean's hit and excess. Returns that share of the near means.
    fn step(
        means: &[f64],
        iterate: f64,
        window: f64,
        share: f64,
        hits: &mut [f64],
        excesses: &mut [f64],
    ) -> f64 {
        let mut near = 0u64;
        for ((mean, hit), excess) in means.iter().zip(hits).zip(excesses) {
            let gap = mean - iterate;
            *hit += if gap >= 0.0 { share } else { 0.0 };
            *excess += share * max(gap, 0.0);
            near += u64::from(gap.abs() < window);
        }
        share * near as f64
    }
}

vectorised! {
    fn merge(kept: &mut [f64], other: &[f64]) {
        kept.iter_mut().zip(other).for_each(|(kept, other)| *kept = 0.5 * (*kept + other));
    }
}

vectorised! {
    with s: S;
    /// Adds the dot product of each pair of the rows of `terms`, over eight lanes on every path.
    fn add_products(terms: &[f64], len: usize, products: &mut [f64]) {
        let count = terms.len() / len;
        for row in 0..count {
            for column in 0..=row {
                let (left, left_rest) = terms[row * len..][..len].as_chunks::<16>();
                let (right, right_rest) = terms[column * len..][..len].as_chunks::<16>();
                let mut lanes = [[0.0; 8]; 2];
                for (left, right) in left.iter().zip(right) {
                    let pairs = S::as_simd_f64s(left).0.iter().zip(S::as_simd_f64s(right).0);
                    let sums = S::as_mut_simd_f64s(lanes.as_flattened_mut()).0;
                    for (sum, (&left, &right)) in sums.iter_mut().zip(pairs) {
                        *sum = s.mul_add_f64s(left, right, *sum);
                    }
                }
                let [even, odd] = s.totals(lanes);
                let rest = left_rest.iter().zip(right_rest).map(|(left, right)| left * right);
                products[row * count + column] += even + odd + rest.sum::<f64>();
                products[column * count + row] = products[row * count + column];
            }
        }
    }
}
