//! What the book is worth at the horizon, roughly, given each asset's log return alone.
//!
//! It only guides the proxy, so its errors cost payoffs and cannot bias.

use super::{Asset, Group, OptionBook, Rule, SAME_DATE, fixings_by, formula};

impl OptionBook {
    /// The worth of all that is held on one asset and outlives the horizon, at each of `logs`.
    pub fn sketch(&self, column: usize, logs: &[f64]) -> Vec<f64> {
        let asset = &self.assets[column];
        let units: f64 = asset.holdings.iter().map(|holding| holding.1).sum();
        let mut worth: Vec<_> =
            logs.iter().map(|&log| units * asset.spot * libm::exp(log)).collect();
        for group in asset.groups.iter().filter(|it| it.maturity - self.horizon > SAME_DATE) {
            let past: Vec<_> =
                logs.iter().map(|&log| self.likely_past(asset, group, log)).collect();
            let values = formula::value((self, asset, group), self.horizon, logs, &past);
            worth.iter_mut().zip(values).for_each(|(sum, value)| *sum += value);
        }
        worth
    }

    /// On a Brownian bridge to `log`: the chance of missing a barrier, or the mean sum of fixings.
    fn likely_past(&self, asset: &Asset, group: &Group, log: f64) -> f64 {
        let variance = asset.volatility * asset.volatility * self.horizon;
        match group.rule {
            Rule::Plain => 0.0,
            Rule::Barrier { level, side, .. } => {
                let room = (side * level).max(0.0) * (side * (level - log)).max(0.0);
                -libm::expm1(-2.0 * room / variance.max(1e-200))
            }
            Rule::Average { fixings } => (1..=fixings_by(self.horizon, group.maturity, fixings))
                .map(|at| group.maturity * f64::from(at) / f64::from(fixings) / self.horizon)
                .map(|way| asset.spot * libm::exp(way * (log + 0.5 * (1.0 - way) * variance)))
                .sum(),
        }
    }
}
