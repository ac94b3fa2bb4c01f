//! The adaptive multilevel sampler behind `estimate`.
//!
//! A scenario climbs a ladder on which its inner draws double at each rung, and it may stop at
//! random on any. At the top it yields a smoothed, extrapolated indicator and hinge at the
//! threshold. Below, it carries a forecast of those; each change in the forecast is divided by the
//! chance of having come so far. The changes add up to the top value on average whatever the
//! forecasts are, so a poor proxy or prior costs variance and adds no bias.
//!
//! Losses are measured from the threshold, in units of `Round::scale`.

mod forecast;
mod ladder;
mod rough;
mod summit;
mod tally;

use serde::Deserialize;

use crate::proxy::Proxy;
use crate::stream::Key;

pub use tally::{BINS_AN_OCTAVE, BINS_BELOW_ONE, FIELDS};

/// What is believed of a scenario's loss before any draw: a mixture of two normal laws.
#[derive(Clone, Copy, Debug, Deserialize)]
pub struct Prior {
    /// The mean of the law that ignores the scenario.
    pub blind_mean: f64,
    /// Its variance.
    pub blind_variance: f64,
    /// Its weight, which is 1 without a proxy.
    pub doubt: f64,
    /// The variance of the loss about the proxy's guess.
    pub misfit: f64,
    /// The variance of one payoff, given a scenario near the threshold.
    pub noise: f64,
}

/// One round of sampling at a fixed threshold. Its units are independent and alike.
#[derive(Clone, Debug, Deserialize)]
pub struct Round {
    /// The family of the units' random streams.
    pub key: Key,
    /// Scenarios in a block, which are drawn and held together.
    pub scenarios: usize,
    /// Blocks in a unit.
    pub blocks: usize,
    /// The current VaR iterate.
    pub threshold: f64,
    /// The unit of loss of every field below, and of the output.
    pub scale: f64,
    /// Inner draws on the first rung.
    pub first: usize,
    /// Doublings up to the top: at least two, or none for a model without inner noise.
    pub doublings: u32,
    /// The width over which the indicator is smoothed.
    pub bandwidth: f64,
    /// What it is worth, in payoffs, to remove a unit of variance from the indicator and the hinge.
    pub worth: [f64; 2],
    /// The prior.
    pub prior: Prior,
    /// The proxy, in the model's own unit of loss.
    pub proxy: Option<Proxy>,
}

impl Round {
    /// Inner draws of a scenario at the top.
    fn top(&self) -> usize {
        self.first << self.doublings
    }
}
