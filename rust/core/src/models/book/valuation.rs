//! The book's loss by part: from formulas, and from paths for the gap between an average and its
//! geometric twin.

use super::{OptionBook, Rule, SAME_DATE, formula, payoff};
use crate::buffer::{TILE, Tile};
use crate::model::Part;
use crate::{Scenarios, Stream};

/// Scenarios valued at a time, so that their rows stay in the cache.
const STRIDE: usize = 128;

impl OptionBook {
    /// For each of `rows`, the loss of each of `parts`, or the total if that is 1, without the
    /// constants. An average takes `paths` fresh paths, in antithetic pairs.
    pub fn losses(
        &self,
        stream: &mut Stream,
        scenarios: &Scenarios,
        rows: &[usize],
        paths: usize,
        parts: usize,
    ) -> Vec<f64> {
        let known = self.by_formula(scenarios, parts);
        let mut losses: Vec<_> =
            rows.iter().flat_map(|row| &known[row * parts..][..parts]).copied().collect();
        let mut groups = self.assets.iter().flat_map(|asset| &asset.groups);
        if !groups.any(|group| matches!(group.rule, Rule::Average { .. })) {
            return losses;
        }
        let pairs = paths.is_multiple_of(2);
        let draws = if pairs { paths / 2 } else { paths };
        for stream in pairs.then(|| stream.mirror()).iter_mut().chain([stream]) {
            let step = (TILE / draws).max(1);
            for (rows, losses) in rows.chunks(step).zip(losses.chunks_mut(step * parts)) {
                for done in (0..draws).step_by(TILE) {
                    let part = Part::whole(scenarios, rows, TILE.min(draws - done));
                    self.add_averages(stream, &part, 1.0 / paths as f64, losses);
                }
            }
        }
        losses
    }

    /// Adds `weight` times each payoff of the averages to its row's and its part's loss.
    fn add_averages(&self, stream: &mut Stream, tile: &Part, weight: f64, losses: &mut [f64]) {
        let (rows, draws) = tile.shape();
        let (parts, mut paths, mut payoffs) =
            (losses.len() / rows, payoff::Paths::new(), Tile::ZERO);
        let payoffs = &mut payoffs[..rows * draws];
        for (column, asset) in self.assets.iter().enumerate() {
            for group in &asset.groups {
                if payoff::average_alone(self, column, group, tile, stream, &mut paths, payoffs) {
                    let sums = losses[group.part.min(parts - 1)..].iter_mut().step_by(parts);
                    for (sum, row) in sums.zip(payoffs.chunks(draws)) {
                        *sum += weight * row.iter().sum::<f64>();
                    }
                }
            }
        }
    }

    /// Each part's value today. An average counts as its geometric twin.
    pub fn today(&self, parts: usize) -> Vec<f64> {
        let mut today = vec![0.0; parts];
        for asset in &self.assets {
            for group in &asset.groups {
                let blank = f64::from(matches!(group.rule, Rule::Barrier { .. }));
                today[group.part.min(parts - 1)] +=
                    formula::value((self, asset, group), 0.0, &[0.0], &[blank])[0];
            }
        }
        today
    }

    /// Every scenario's loss by part, on all that needs no path.
    fn by_formula(&self, scenarios: &Scenarios, parts: usize) -> Vec<f64> {
        let width = scenarios.width;
        let mut losses = vec![0.0; scenarios.values.len() / width * parts];
        let today = self.today(parts);
        let blocks = scenarios.values.chunks(STRIDE * width).zip(losses.chunks_mut(STRIDE * parts));
        for (rows, losses) in blocks {
            losses.chunks_mut(parts).for_each(|row| row.copy_from_slice(&today));
            let read = |column| rows.chunks(width).map(|row| row[column]).collect::<Vec<f64>>();
            let mut take = |part: usize, values: &[f64]| {
                let sums = losses[part.min(parts - 1)..].iter_mut().step_by(parts);
                sums.zip(values).for_each(|(loss, value)| *loss -= value);
            };
            for (column, asset) in self.assets.iter().enumerate() {
                let logs = read(column);
                for &(part, units) in &asset.holdings {
                    let worth = logs.iter().map(|&log| units * asset.spot * libm::exp(log));
                    take(part, &worth.collect::<Vec<_>>());
                }
                for group in &asset.groups {
                    let (left, own) = (group.maturity - self.horizon, group.column.map(read));
                    let own = own.as_deref().unwrap_or_default();
                    if left <= SAME_DATE {
                        take(group.part, own);
                    } else {
                        let held = (self, asset, group);
                        take(group.part, &formula::value(held, self.horizon, &logs, own));
                    }
                }
            }
        }
        losses
    }
}
