//! A book of options on correlated Black-Scholes assets.
//!
//! A payoff is the book's discounted pay on a path from today, less that on a path from the
//! scenario at the horizon. Both paths take the same draws after the horizon, so most of the noise
//! cancels, and today's value needs no formula and adds no error of its own.
//!
//! That is the nested form. `OptionBook::losses` spares the paths of whatever has a formula.

mod formula;
mod geometric;
mod history;
mod payoff;
mod sketch;
mod valuation;

use serde::Deserialize;

use crate::model::Part;
use crate::{Model, Result, Scenarios, Stream};

/// What an option pays at maturity, on the last price or the average.
#[derive(Clone, Copy, Debug, Deserialize)]
struct Claim {
    /// 1 for a call, -1 for a put.
    sign: f64,
    strike: f64,
    quantity: f64,
    /// Pays 1 in the money, not the difference from the strike.
    digital: bool,
}

impl Claim {
    #[inline(always)]
    fn pay(&self, price: f64) -> f64 {
        let gain = self.sign * (price - self.strike);
        let amount = if self.digital { 1.0 } else { gain };
        if gain > 0.0 { self.quantity * amount } else { 0.0 }
    }
}

/// How the path, beyond its last price, bears on some claims.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Rule {
    Plain,
    /// They pay on the mean price at this many evenly spaced dates, the last being maturity.
    Average {
        fixings: u32,
    },
    /// They pay only if the log return touches `level` (`knock_in`), or only if it does not.
    /// `side` is 1 for a barrier above and -1 for one below.
    Barrier {
        level: f64,
        side: f64,
        knock_in: bool,
    },
}

/// The claims on one asset that share a maturity, a volatility and a rule.
#[derive(Clone, Debug, Deserialize)]
struct Group {
    maturity: f64,
    /// The volatility that prices them, which need not be the one that moves the asset.
    volatility: f64,
    rule: Rule,
    claims: Vec<Claim>,
    /// The scenario's column that holds the sum of past fixings, or 1 for a barrier not touched.
    /// If the group matures by the horizon, it holds what was paid, with interest.
    column: Option<usize>,
    /// The part of the book that it belongs to.
    part: usize,
}

#[derive(Clone, Debug, Deserialize)]
struct Asset {
    spot: f64,
    volatility: f64,
    drift: f64,
    dividend_yield: f64,
    /// What each part's stocks and forwards are worth at the horizon, for a unit of its price then.
    holdings: Vec<(usize, f64)>,
    /// Its row of a square root of the correlation matrix, less the book's `common` loading: the
    /// columns in which anything is left, and what is.
    loadings: Vec<(usize, f64)>,
    /// In order of maturity, and then of volatility.
    groups: Vec<Group>,
}

/// A scenario holds each asset's log return, then the cash paid so far, then the groups' columns.
#[derive(Clone, Debug, Deserialize)]
pub struct OptionBook {
    assets: Vec<Asset>,
    /// The loading of every asset on the sum of all normals. With one correlation for all pairs,
    /// it keeps the work in proportion to the assets.
    common: f64,
    rate: f64,
    horizon: f64,
    /// The part of the loss that no price bears on.
    constant: f64,
    /// The dates at which the real-world path is drawn, ascending to the horizon.
    dates: Vec<f64>,
    /// Numbers in a scenario.
    width: usize,
}

/// Dates closer than this, in years, are the same date.
pub const SAME_DATE: f64 = 1e-9;

/// How many of an average's `fixings` fall on or before `date`.
fn fixings_by(date: f64, maturity: f64, fixings: u32) -> u32 {
    (((date + SAME_DATE) / maturity * f64::from(fixings)) as u32).min(fixings)
}

impl Model for OptionBook {
    fn outer(&self, stream: &mut Stream, count: usize) -> Result<Scenarios> {
        Ok(history::draw(self, stream, count))
    }

    fn inner(
        &self,
        stream: &mut Stream,
        scenarios: &Scenarios,
        rows: &[usize],
        losses: &mut [f64],
    ) -> Result<()> {
        let mut paths = payoff::Paths::new();
        for (part, losses) in Part::split(scenarios, rows, losses) {
            payoff::fill(self, &part, stream, &mut paths, losses);
        }
        Ok(())
    }
}
