//! The one recursion behind all six schemes, run for several independent runs side by side.
//!
//! The schemes differ only in their levels, and in whether they report the last VaR iterate or
//! the average of all.

use serde::Deserialize;

use crate::math::{exp, ln, max};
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

/// Declares a struct of [`Lanes`] whose fields can be listed, by name and by value.
macro_rules! lanes_struct {
    ($(#[$meta:meta])* $name:ident { $($(#[$doc:meta])* $field:ident,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default)]
        #[repr(align(64))]
        pub struct $name { $($(#[$doc])* pub $field: Lanes,)* }

        impl $name {
            /// The fields' names, in order.
            pub const FIELDS: &[&str] = &[$(stringify!($field)),*];

            fn fields(&mut self) -> impl Iterator<Item = &mut Lanes> {
                [$(&mut self.$field),*].into_iter()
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

#[inline(always)]
fn one_if(condition: bool) -> f64 {
    if condition { 1.0 } else { 0.0 }
}

impl Chain {
    /// Moves each run one step on its `loss`. Returns whether that was a hit, and its excess.
    ///
    /// This is the paper's xi -= gamma * H1(xi, loss), with `rise` = gamma * (1 / tail - 1).
    #[inline(always)]
    fn step(&mut self, losses: &Lanes, gamma: f64, rise: f64) -> (Lanes, Lanes) {
        let (mut hits, mut excesses) = ([0.0; RUNS], [0.0; RUNS]);
        for run in 0..RUNS {
            // The ES reads the VaR iterate from before this step.
            let (var, loss) = (self.var[run], losses[run]);
            self.var[run] = var + if loss >= var { rise } else { -gamma };
            let (drift, gap) = (var - self.start[run], loss - var);
            (hits[run], excesses[run]) = (one_if(loss >= var), max(gap, 0.0));
            self.drift[run] += drift;
            self.drift_squares[run] = drift.mul_add(drift, self.drift_squares[run]);
            self.hits[run] += hits[run];
            self.excess[run] += excesses[run];
            self.excess_squares[run] =
                excesses[run].mul_add(excesses[run], self.excess_squares[run]);
            self.near[run] += one_if(gap.abs() < self.window[run]);
            self.nearer[run] += one_if(gap.abs() < NARROW * self.window[run]);
        }
        (hits, excesses)
    }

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

    /// Takes the steps that follow the first `done`. `coarse` is empty for a level without.
    pub fn advance(
        &mut self,
        tail: f64,
        done: u64,
        gammas: &[f64],
        fine: &[Lanes],
        coarse: &[Lanes],
    ) {
        let mut from = 0;
        while from < gammas.len() {
            let resize_at = (done + from as u64 + 1).next_power_of_two().max(FIRST_RESIZE);
            let to = (gammas.len() as u64).min(resize_at - done) as usize;
            if coarse.is_empty() {
                step_single(&mut self.fine, tail, &gammas[from..to], &fine[from..to]);
            } else {
                step_pair(self, tail, &gammas[from..to], &fine[from..to], &coarse[from..to]);
            }
            if done + to as u64 == resize_at {
                self.fine.resize(resize_at, tail, &fine[to - 1]);
                if let Some(losses) = coarse.get(to - 1) {
                    self.coarse.resize(resize_at, tail, losses);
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
    pub fn load(numbers: &[f64]) -> Self {
        let mut iterates = Self::default();
        iterates.fields().zip(numbers).for_each(|(lanes, &number)| lanes.fill(number));
        iterates
    }
}

vectorised! {
    fn step_single(chain: &mut Chain, tail: f64, gammas: &[f64], losses: &[Lanes]) {
        let odds = 1.0 / tail - 1.0;
        let mut local = *chain;
        for (&gamma, losses) in gammas.iter().zip(losses) {
            local.step(losses, gamma, gamma * odds);
        }
        *chain = local;
    }
}

vectorised! {
    fn step_pair(level: &mut Iterates, tail: f64, gammas: &[f64], fine: &[Lanes], coarse: &[Lanes]) {
        let odds = 1.0 / tail - 1.0;
        let mut local = *level;
        for ((&gamma, fine), coarse) in gammas.iter().zip(fine).zip(coarse) {
            let (hit, excess) = local.fine.step(fine, gamma, gamma * odds);
            let (coarse_hit, coarse_excess) = local.coarse.step(coarse, gamma, gamma * odds);
            let cross = &mut local.cross;
            for run in 0..RUNS {
                let gap = fine[run] - coarse[run];
                cross.hit_hit[run] += hit[run] * coarse_hit[run];
                cross.hit_excess[run] += hit[run] * coarse_excess[run];
                cross.excess_hit[run] += excess[run] * coarse_hit[run];
                cross.excess_excess[run] += excess[run] * coarse_excess[run];
                cross.hit_gap_squares[run] += hit[run] * gap * gap;
            }
        }
        *level = local;
    }
}
