//! The real-world path up to the horizon, and what it leaves of each option.

use super::{Asset, Group, OptionBook, Rule, SAME_DATE, fixings_by};
use crate::buffer::{TILE, Tile};
use crate::math::exp;
use crate::{Scenarios, Stream, vectorised};

/// A chance of touching a barrier below e^-37 is lost in rounding.
const NEGLIGIBLE: f64 = -37.0;

vectorised! {
    fn correlate(loadings: &[f64], independent: &[Tile], out: &mut [f64]) {
        out.fill(0.0);
        for (&loading, normals) in loadings.iter().zip(independent) {
            out.iter_mut().zip(normals.iter()).for_each(|(sum, z)| *sum += loading * z);
        }
    }
}

/// One asset's step from one date to the next, in one scenario.
struct Move {
    dates: (f64, f64),
    logs: (f64, f64),
    /// The normal that decides how far the path strays in between.
    stray: f64,
}

impl Move {
    /// Whether the Brownian bridge over the step touches `level`.
    fn touches(&self, asset: &Asset, level: f64, side: f64) -> bool {
        let (before, after) = (side * (level - self.logs.0), side * (level - self.logs.1));
        if before <= 0.0 || after <= 0.0 {
            return true;
        }
        let variance = asset.volatility * asset.volatility * (self.dates.1 - self.dates.0);
        let uniform = || 0.5 * libm::erfc(side * self.stray * std::f64::consts::FRAC_1_SQRT_2);
        -2.0 * before * after > NEGLIGIBLE * variance
            && uniform() < exp(-2.0 * before * after / variance)
    }

    /// Updates a group's `memory` over the step, and returns what it pays if it matures there.
    fn record(&self, asset: &Asset, group: &Group, memory: &mut f64) -> f64 {
        let price = || asset.spot * exp(self.logs.1);
        match group.rule {
            Rule::Average { fixings } => {
                let by = |date| fixings_by(date, group.maturity, fixings);
                if by(self.dates.1) > by(self.dates.0) {
                    *memory += price();
                }
            }
            Rule::Barrier { level, side, .. } if self.touches(asset, level, side) => *memory = 0.0,
            _ => {}
        }
        if group.maturity > self.dates.1 + SAME_DATE {
            return 0.0;
        }
        let (price, share) = match group.rule {
            Rule::Plain => (price(), 1.0),
            Rule::Average { fixings } => (*memory / f64::from(fixings), 1.0),
            Rule::Barrier { knock_in, .. } => {
                (price(), if knock_in { 1.0 - *memory } else { *memory })
            }
        };
        share * group.claims.iter().map(|claim| claim.pay(price)).sum::<f64>()
    }
}

/// Draws `count` scenarios.
pub fn draw(book: &OptionBook, stream: &mut Stream, count: usize) -> Scenarios {
    let mut values = vec![0.0; count * book.width];
    for tile in values.chunks_mut(TILE * book.width) {
        draw_tile(book, stream, tile);
    }
    Scenarios { width: book.width, values, extra: None }
}

fn draw_tile(book: &OptionBook, stream: &mut Stream, values: &mut [f64]) {
    let (count, cash) = (values.len() / book.width, book.assets.len());
    let is_barrier = |group: &Group| matches!(group.rule, Rule::Barrier { .. });
    let matters =
        |group: &&Group| group.column.is_some() || group.maturity <= book.horizon + SAME_DATE;
    let groups = || book.assets.iter().flat_map(|asset| &asset.groups).filter(matters);
    let mut memories: Vec<_> =
        groups().map(|group| vec![f64::from(is_barrier(group)); count]).collect();
    // Normals for the steps, then for the bridges: correlated alike, so that assets which move as
    // one also touch their barriers as one.
    let mut independent = vec![Tile::ZERO; cash * (1 + usize::from(groups().any(is_barrier)))];
    let (mut normals, mut strays) = (Tile::ZERO, Tile::ZERO);
    let mut before = 0.0;
    for &date in &book.dates {
        independent.iter_mut().for_each(|tile| stream.normals(&mut tile[..count]));
        let carry = exp(book.rate * (book.horizon - date));
        let mut memories = memories.iter_mut();
        for (column, asset) in book.assets.iter().enumerate() {
            correlate(&asset.loadings, &independent[..cash], &mut normals[..count]);
            correlate(&asset.loadings, &independent[cash..], &mut strays[..count]);
            let trend = (asset.drift - 0.5 * asset.volatility * asset.volatility) * (date - before);
            let spread = asset.volatility * (date - before).sqrt();
            let end = |row: &[f64], at: usize| row[column] + trend + spread * normals[at];
            for (group, memory) in asset.groups.iter().filter(matters).zip(&mut memories) {
                if group.maturity <= before + SAME_DATE {
                    continue;
                }
                for (at, row) in values.chunks_mut(book.width).enumerate() {
                    let step = Move {
                        dates: (before, date),
                        logs: (row[column], end(row, at)),
                        stray: strays[at],
                    };
                    row[cash] += carry * step.record(asset, group, &mut memory[at]);
                    if let Some(column) = group.column {
                        row[column] = memory[at];
                    }
                }
            }
            for (at, row) in values.chunks_mut(book.width).enumerate() {
                row[column] = end(row, at);
            }
        }
        before = date;
    }
}
