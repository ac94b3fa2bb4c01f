//! The one recursion behind all six schemes, run for several independent runs side by side.
//!
//! The schemes differ only in their levels, and in whether they report the last VaR iterate or
//! the average of all.

use pulp::Simd;
use serde::Deserialize;

use crate::math::{exp, ln};
use crate::simd::gather;
use crate::vectorised;

/// Runs that step together, one a vector lane.
pub const RUNS: usize = 8;
/// One number for each run.
pub type Lanes = [f64; RUNS];

/// The density's window is first sized after this many steps, and again each time they double.
const FIRST_RESIZE: u64 = 64;
/// The window aims to hold this share of the tail's probability: its bias is then about 2%.
const WINDOW_SHARE: f64 = 0.7;
/// A second window, this much narrower, stays empty when the law has a gap at the VaR.
pub const NARROW: f64 = 0.125;

/// The level and the step sizes, `gamma1 * (offset + n)^-beta`.
#[derive(Clone, Copy, Debug, Deserialize)]
pub struct Steps {
    /// The probability beyond the VaR, 1 - alpha.
    pub tail: f64,
    /// The steps' scale.
    pub gamma1: f64,
    /// Added to the step's number.
    pub offset: f64,
    /// The rate at which steps shrink.
    pub beta: f64,
}

vectorised! {
    /// The sizes of the steps that follow the first `done`.
    pub fn step_sizes(steps: &Steps, done: u64, gammas: &mut [f64]) {
        let first = steps.offset + (done + 1) as f64;
        for (n, gamma) in gammas.iter_mut().enumerate() {
            *gamma = steps.gamma1 * exp(-steps.beta * ln(first + f64::from(n as i32)));
        }
    }
}

/// Declares a struct of [`Lanes`] whose fields can be listed, and taken into registers.
macro_rules! lanes_struct {
    ($(#[$meta:meta])* $name:ident { $($(#[$doc:meta])* $field:ident,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default)]
        pub struct $name<T = Lanes> { $($(#[$doc])* pub $field: T,)* }

        impl $name {
            /// The fields' names, in order.
            pub const FIELDS: &[&str] = &[$(stringify!($field)),*];

            fn fields(&mut self) -> impl Iterator<Item = &mut Lanes> {
                [$(&mut self.$field),*].into_iter()
            }

            /// The runs that fall in register `part`.
            #[inline(always)]
            fn load<S: Simd>(&self, part: usize) -> $name<S::f64s> {
                $name { $($field: S::as_simd_f64s(&self.$field).0[part],)* }
            }

            #[inline(always)]
            fn store<S: Simd>(&mut self, part: usize, registers: $name<S::f64s>) {
                $(S::as_mut_simd_f64s(&mut self.$field).0[part] = registers.$field;)*
            }
        }
    };
}

lanes_struct! {
    /// The VaR iterate on one sequence of losses, with the sums that give the ES and the errors.
    Chain {
        /// The first VaR iterate.
        start,
        /// The VaR iterate, the paper's xi.
        var,
        /// The sum of the iterates before each step, each less `start`.
        drift,
        /// The sum of the squares of the same.
        drift_squares,
        /// The number of losses at or above the iterate.
        hits,
        /// The sum of the losses' excesses over the iterate.
        excess,
        /// The sum of their squares.
        excess_squares,
        /// Half the width of the window about the iterate.
        window,
        /// Losses in the window, the older ones counting less.
        near,
        /// Those of them at or above the iterate.
        near_above,
        /// Losses in the narrow window, counted likewise.
        nearer,
        /// Steps times the window's width, counted likewise: `near / exposure` is the density.
        exposure,
        /// `near` when the window was last sized.
        near_before,
    }
}

lanes_struct! {
    /// Sums of products between the fine and the coarse chain of a level.
    Cross {
        /// Fine hit times coarse hit.
        hit_hit,
        /// Fine hit times coarse excess.
        hit_excess,
        /// Fine excess times coarse hit.
        excess_hit,
        /// Fine excess times coarse excess.
        excess_excess,
        /// Fine hit times the squared difference of the two losses.
        hit_gap_squares,
    }
}

/// Moves each run one step on its `loss`. Returns whether that was a hit, and its excess.
///
/// This is the paper's xi -= gamma * H1(xi, loss), with `odds` = 1 / tail - 1.
#[inline(always)]
fn step<S: Simd>(
    s: S,
    chain: &mut Chain<S::f64s>,
    loss: S::f64s,
    gamma: f64,
    odds: f64,
) -> (S::m64s, S::f64s) {
    // The ES reads the VaR iterate from before this step.
    let hit = s.greater_than_or_equal_f64s(loss, chain.var);
    let excess = s.select_f64s(hit, s.sub_f64s(loss, chain.var), s.splat_f64s(0.0));
    chain.drift = s.add_f64s(chain.drift, s.sub_f64s(chain.var, chain.start));
    chain.excess = s.add_f64s(chain.excess, excess);
    chain.excess_squares = s.mul_add_f64s(excess, excess, chain.excess_squares);
    let (up, down) = (s.splat_f64s(gamma * odds), s.splat_f64s(gamma));
    chain.var = s.select_f64s(hit, s.add_f64s(chain.var, up), s.sub_f64s(chain.var, down));
    (hit, excess)
}

/// Before a step on `loss`, adds to the sums that only a run's own error analysis reads.
#[inline(always)]
fn observe<S: Simd>(s: S, chain: &mut Chain<S::f64s>, loss: S::f64s) {
    let (hit, one) = (s.greater_than_or_equal_f64s(loss, chain.var), s.splat_f64s(1.0));
    let drift = s.sub_f64s(chain.var, chain.start);
    chain.drift_squares = s.mul_add_f64s(drift, drift, chain.drift_squares);
    chain.hits = add_if(s, hit, chain.hits, one);
    let distance = s.abs_f64s(s.sub_f64s(loss, chain.var));
    let near = s.less_than_f64s(distance, chain.window);
    let nearer = s.less_than_f64s(distance, s.mul_f64s(chain.window, s.splat_f64s(NARROW)));
    chain.near = add_if(s, near, chain.near, one);
    chain.near_above = add_if(s, s.and_m64s(near, hit), chain.near_above, one);
    chain.nearer = add_if(s, nearer, chain.nearer, one);
}

#[inline(always)]
fn add_if<S: Simd>(s: S, condition: S::m64s, sum: S::f64s, term: S::f64s) -> S::f64s {
    s.select_f64s(condition, s.add_f64s(sum, term), sum)
}

impl Chain {
    /// Sizes the window after `done` steps, a power of two, for as many again.
    fn resize(&mut self, done: u64, tail: f64, losses: &Lanes) {
        for run in 0..RUNS {
            if done == FIRST_RESIZE {
                let spread = self.excess[run] / done as f64 + (losses[run] - self.var[run]).abs();
                self.window[run] = 0.25 * spread;
                continue;
            }
            let steps = (done / 2) as f64;
            let wanted = WINDOW_SHARE * tail.min(1.0 - tail) * steps;
            let seen = self.near[run] - self.near_before[run];
            self.exposure[run] = 0.5 * (self.exposure[run] + 2.0 * self.window[run] * steps);
            self.near[run] *= 0.5;
            self.near_above[run] *= 0.5;
            self.nearer[run] *= 0.5;
            self.near_before[run] = self.near[run];
            self.window[run] *= ((wanted + 2.0) / (seen + 2.0)).clamp(0.125, 8.0);
        }
    }

    /// The last VaR iterate, the average of all, and the ES iterate, after `count` steps.
    ///
    /// The paper's ES recursion, with its step 1 / n, is this running mean.
    pub fn estimates(&self, run: usize, count: u64, tail: f64) -> [f64; 3] {
        let (start, last, count) = (self.start[run], self.var[run], count as f64);
        let average = start + (self.drift[run] + (last - start)) / count;
        [last, average, start + (self.drift[run] + self.excess[run] / tail) / count]
    }
}

/// One level of [`RUNS`] runs: a chain on the fine losses, and one on the coarse if there are any.
#[derive(Clone, Copy, Debug, Default)]
pub struct Iterates {
    /// The chain on the mean of all the inner draws.
    pub fine: Chain,
    /// The chain on the mean of the first of them.
    pub coarse: Chain,
    /// What ties the two.
    pub cross: Cross,
}

impl Iterates {
    /// Chains that start at the fine and the coarse `start`.
    pub fn new(start: [f64; 2]) -> Self {
        let chain = |start| Chain { start: [start; RUNS], var: [start; RUNS], ..Chain::default() };
        Self { fine: chain(start[0]), coarse: chain(start[1]), cross: Cross::default() }
    }

    /// Takes the steps that follow the first `done`, one for each of `gammas`. Each run has at
    /// least as many fine losses, and as many coarse ones or none.
    pub fn advance(
        &mut self,
        tail: f64,
        done: u64,
        gammas: &[f64],
        [fine, coarse]: [[&[f64]; RUNS]; 2],
    ) {
        let (odds, paired) = (1.0 / tail - 1.0, !coarse[0].is_empty());
        let mut from = 0;
        while from < gammas.len() {
            let resize_at = (done + from as u64 + 1).next_power_of_two().max(FIRST_RESIZE);
            let to = (gammas.len() as u64).min(resize_at - done) as usize;
            let (gammas, rest) = (&gammas[from..to], fine.map(|run| &run[from..]));
            if paired {
                step_pair(self, odds, gammas, &rest, &coarse.map(|run| &run[from..]));
            } else {
                step_single(&mut self.fine, odds, gammas, &rest);
            }
            if done + to as u64 == resize_at {
                self.fine.resize(resize_at, tail, &fine.map(|run| run[to - 1]));
                if paired {
                    self.coarse.resize(resize_at, tail, &coarse.map(|run| run[to - 1]));
                }
            }
            from = to;
        }
    }

    fn fields(&mut self) -> impl Iterator<Item = &mut Lanes> {
        self.fine.fields().chain(self.coarse.fields()).chain(self.cross.fields())
    }

    /// One run's numbers: the fine chain's fields, the coarse one's, then the cross sums.
    pub fn save(mut self, run: usize) -> Vec<f64> {
        self.fields().map(|lanes| lanes[run]).collect()
    }

    /// The inverse of [`Iterates::save`], with every lane a copy of that run.
    pub fn restore(numbers: &[f64]) -> Self {
        let mut iterates = Self::default();
        iterates.fields().zip(numbers).for_each(|(lanes, &number)| lanes.fill(number));
        iterates
    }
}

/// The first `count` losses of the runs in register `part`, cut so that indexing needs no checks.
#[inline(always)]
fn cut<'a, S: Simd>(losses: &[&'a [f64]; RUNS], part: usize, count: usize) -> [&'a [f64]; RUNS] {
    let mut runs = *losses;
    for lane in 0..S::F64_LANES {
        runs[lane] = &losses[part * S::F64_LANES + lane][..count];
    }
    runs
}

/// Step `n`'s losses, one a lane.
#[inline(always)]
fn column<S: Simd>(runs: &[&[f64]; RUNS], n: usize) -> S::f64s {
    gather::<S>(
        #[inline(always)]
        |lane| runs[lane][n],
    )
}

vectorised! {
    with s: S;
    fn step_single(chain: &mut Chain, odds: f64, gammas: &[f64], losses: &[&[f64]; RUNS]) {
        for part in 0..RUNS / S::F64_LANES {
            let (mut local, runs) = (chain.load::<S>(part), cut::<S>(losses, part, gammas.len()));
            for n in 0..gammas.len() {
                let loss = column::<S>(&runs, n);
                observe(s, &mut local, loss);
                step(s, &mut local, loss, gammas[n], odds);
            }
            chain.store::<S>(part, local);
        }
    }
}

vectorised! {
    with s: S;
    fn step_pair(
        level: &mut Iterates,
        odds: f64,
        gammas: &[f64],
        fine: &[&[f64]; RUNS],
        coarse: &[&[f64]; RUNS],
    ) {
        for part in 0..RUNS / S::F64_LANES {
            let mut chains = (level.fine.load::<S>(part), level.coarse.load::<S>(part));
            let mut cross = level.cross.load::<S>(part);
            let runs = (cut::<S>(fine, part, gammas.len()), cut::<S>(coarse, part, gammas.len()));
            for n in 0..gammas.len() {
                let (loss, coarse_loss) = (column::<S>(&runs.0, n), column::<S>(&runs.1, n));
                observe(s, &mut chains.0, loss);
                observe(s, &mut chains.1, coarse_loss);
                let (hit, excess) = step(s, &mut chains.0, loss, gammas[n], odds);
                let (coarse_hit, coarse_excess) =
                    step(s, &mut chains.1, coarse_loss, gammas[n], odds);
                let gap = s.sub_f64s(loss, coarse_loss);
                cross.hit_hit =
                    add_if(s, s.and_m64s(hit, coarse_hit), cross.hit_hit, s.splat_f64s(1.0));
                cross.hit_excess = add_if(s, hit, cross.hit_excess, coarse_excess);
                cross.excess_hit = add_if(s, coarse_hit, cross.excess_hit, excess);
                cross.excess_excess = s.mul_add_f64s(excess, coarse_excess, cross.excess_excess);
                cross.hit_gap_squares = add_if(s, hit, cross.hit_gap_squares, s.mul_f64s(gap, gap));
            }
            level.fine.store::<S>(part, chains.0);
            level.coarse.store::<S>(part, chains.1);
            level.cross.store::<S>(part, cross);
        }
    }
}
