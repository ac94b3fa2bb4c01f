//! The geometric twin of an average, which is its control variate.
//!
//! The twin replaces the sum of the fixings that are still to come by their geometric mean, scaled
//! to the same expectation. That is lognormal, so Black's formula values it.

use super::{Asset, Claim, Group, OptionBook, fixings_by};
use crate::math::{exp, ln, max, scaled_normal};
use crate::vectorised;

/// The twin of the fixings after some date, for a price of 1 at that date.
#[derive(Clone, Copy, Debug)]
pub struct Twin {
    /// The fixings still to come, and all of them.
    left: f64,
    fixings: f64,
    /// The expected sum of those to come.
    forward: f64,
    /// The mean and variance of the mean of their log returns.
    mean: f64,
    variance: f64,
    discount: f64,
}

impl Twin {
    pub fn after(date: f64, (book, asset, group): (&OptionBook, &Asset, &Group), all: u32) -> Self {
        let (growth, square) = (book.rate - asset.dividend_yield, group.volatility.powi(2));
        let past = if date > 0.0 { fixings_by(date, group.maturity, all) } else { 0 };
        let (left, fixings) = (f64::from((all - past).max(1)), f64::from(all));
        let (mut forward, mut mean, mut variance) = (0.0, 0.0, 0.0);
        for fixing in past + 1..=all {
            let time = max(group.maturity * f64::from(fixing) / fixings - date, 0.0);
            forward += libm::exp(growth * time);
            mean += (growth - 0.5 * square) * time / left;
            // This is the earlier time in so many ordered pairs of fixings.
            variance += square * time * f64::from(2 * (all - fixing) + 1) / (left * left);
        }
        let discount = libm::exp(-book.rate * (group.maturity - date));
        Self { left, fixings, forward, mean, variance, discount }
    }

    /// The twin's average, given the sum of `past` fixings, the price at its date, and the sum of
    /// the later fixings' `logs` from that price.
    #[inline(always)]
    pub fn average(&self, past: f64, spot: f64, start: f64, logs: f64) -> f64 {
        let unit = exp(start + logs * self.left.recip() - (self.mean + 0.5 * self.variance));
        (past + spot * self.forward * unit) * self.fixings.recip()
    }

    /// What the `claims` on the twin are worth at its date, for each log return and sum of fixings.
    /// There may be no `sums` before the first fixing.
    pub fn value(&self, claims: &[Claim], spot: f64, logs: &[f64], sums: &[f64]) -> Vec<f64> {
        let mut values = vec![0.0; logs.len()];
        let sums = if sums.is_empty() { &values.clone() } else { sums };
        claims.iter().for_each(|&claim| add_black(*self, claim, spot, logs, sums, &mut values));
        values
    }
}

vectorised! {
    fn add_black(twin: Twin, claim: Claim, spot: f64, logs: &[f64], sums: &[f64], out: &mut [f64]) {
        let (spread, sign) = (max(twin.variance.sqrt(), 1e-8), claim.sign);
        let (unit, size) = (spot * twin.forward / twin.fixings, claim.quantity * twin.discount);
        let log_unit = ln(unit);
        for ((value, &log), sum) in out.iter_mut().zip(logs).zip(sums) {
            let strike = claim.strike - sum / twin.fixings;
            let low = (log_unit + log - ln(max(strike, 1e-300))) / spread - 0.5 * spread;
            let cash = scaled_normal(sign * low, 0.0).0;
            let shares = scaled_normal(sign * (low + spread), 0.0).0;
            let plain = sign * (unit * exp(log) * shares - strike * cash);
            *value += size * if claim.digital { cash } else { plain };
        }
    }
}
