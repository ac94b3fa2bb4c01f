//! The real-world path up to the horizon, and what it leaves of each option.

use std::f64::consts::FRAC_1_SQRT_2;

use super::{Asset, OptionBook, Rule, SAME_DATE, fixings_by};
use crate::buffer::{TILE, Tile};
use crate::math::max;
use crate::{Scenarios, Stream, vectorised};

vectorised! {
    fn correlate(loadings: &[(usize, f64)], independent: &[f64], start: &[f64], out: &mut [f64]) {
        out.copy_from_slice(start);
        for &(column, loading) in loadings {
            let normals = &independent[column * start.len()..][..start.len()];
            out.iter_mut().zip(normals).for_each(|(sum, z)| *sum += loading * z);
        }
    }
}

/// One asset's path so far, in each scenario of a tile.
struct Path<'a> {
    asset: &'a Asset,
    logs: Vec<f64>,
    /// For each side that has barriers: the side, its nearest barrier, and how far the path has
    /// strayed that way. All are multiplied by the side, so that further is greater.
    strays: Vec<(f64, f64, Vec<f64>)>,
    /// Each group's sum of fixings, empty until it has had one.
    sums: Vec<Vec<f64>>,
}

impl<'a> Path<'a> {
    fn new(asset: &'a Asset, count: usize) -> Self {
        let nearest = |wanted: f64| {
            let levels = asset.groups.iter().filter_map(|group| match group.rule {
                Rule::Barrier { level, side, .. } if side == wanted => Some(side * level),
                _ => None,
            });
            levels.reduce(f64::min).map(|level| (wanted, level, vec![0.0; count]))
        };
        let strays = [1.0, -1.0].into_iter().filter_map(nearest).collect();
        Self { asset, logs: vec![0.0; count], strays, sums: vec![Vec::new(); asset.groups.len()] }
    }

    /// Moves on by `time`. The `bridges` normals decide how far the path strays in between.
    fn step(&mut self, time: f64, normals: &[f64], bridges: &[f64]) {
        let variance = self.asset.volatility * self.asset.volatility * time;
        let (trend, spread) = (self.asset.drift * time - 0.5 * variance, variance.sqrt());
        for (at, log) in self.logs.iter_mut().enumerate() {
            let moved = trend + spread * normals[at];
            for (side, nearest, furthest) in &mut self.strays {
                let (from, to) = (*side * *log, *side * (*log + moved));
                // Most draws plainly miss the barrier, by this lower bound on the uniform's log.
                let draw = max(*side * bridges[at], 0.0);
                let least = -0.7 - draw * (0.8 + 0.5 * draw);
                if -2.0 * (*nearest - from) * (*nearest - to) >= least * variance
                    || max(from, to) >= *nearest
                {
                    // The maximum of a Brownian bridge, by inverting its distribution function.
                    let uniform = 0.5 * libm::erfc(*side * bridges[at] * FRAC_1_SQRT_2);
                    let reach = (moved * moved - 2.0 * variance * libm::log(uniform)).sqrt();
                    furthest[at] = furthest[at].max(0.5 * (from + to + reach));
                }
            }
            *log += moved;
        }
    }

    fn price(&self, at: usize) -> f64 {
        self.asset.spot * libm::exp(self.logs[at])
    }

    /// A group's past in one scenario: its sum of fixings, or 1 for a barrier not touched.
    fn memory(&self, group: usize, at: usize) -> f64 {
        let Rule::Barrier { level, side, .. } = self.asset.groups[group].rule else {
            return self.sums[group].get(at).copied().unwrap_or(0.0);
        };
        f64::from(self.strays.iter().all(|stray| stray.0 != side || stray.2[at] < side * level))
    }

    /// Takes the fixings due since `before`, and adds what matures by `date`, times `carry`.
    fn settle(&mut self, before: f64, date: f64, carry: f64, cash: &mut [f64]) {
        for (index, group) in self.asset.groups.iter().enumerate() {
            if let Rule::Average { fixings } = group.rule
                && fixings_by(date, group.maturity, fixings)
                    > fixings_by(before, group.maturity, fixings)
            {
                self.sums[index] =
                    (0..cash.len()).map(|at| self.memory(index, at) + self.price(at)).collect();
            }
            if group.maturity <= before + SAME_DATE || group.maturity > date + SAME_DATE {
                continue;
            }
            for (at, cash) in cash.iter_mut().enumerate() {
                let memory = self.memory(index, at);
                let (price, share) = match group.rule {
                    Rule::Plain => (self.price(at), 1.0),
                    Rule::Average { fixings } => (memory / f64::from(fixings), 1.0),
                    Rule::Barrier { knock_in: true, .. } => (self.price(at), 1.0 - memory),
                    Rule::Barrier { .. } => (self.price(at), memory),
                };
                *cash +=
                    carry * share * group.claims.iter().map(|claim| claim.pay(price)).sum::<f64>();
            }
        }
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
    let (count, assets) = (values.len() / book.width, book.assets.len());
    let mut paths: Vec<_> = book.assets.iter().map(|asset| Path::new(asset, count)).collect();
    // Normals for the steps, then for the bridges: correlated alike, so that assets which move as
    // one also touch their barriers as one.
    let has_barriers = paths.iter().any(|path| !path.strays.is_empty());
    let mut independent = vec![0.0; assets * count * (1 + usize::from(has_barriers))];
    let (mut normals, mut bridges, mut cash) = (Tile::ZERO, Tile::ZERO, Tile::ZERO);
    let common: Vec<_> = (0..assets).map(|column| (column, book.common)).collect();
    let (mut shared, mut before) = ([Tile::ZERO; 2], 0.0);
    for &date in &book.dates {
        stream.normals(&mut independent);
        let (for_steps, for_bridges) = independent.split_at(assets * count);
        let carry = libm::exp(book.rate * (book.horizon - date));
        for (sum, normals) in shared.iter_mut().zip(independent.chunks(assets * count)) {
            correlate(&common, normals, &Tile::ZERO[..count], &mut sum[..count]);
        }
        for path in &mut paths {
            let loadings = &path.asset.loadings;
            correlate(loadings, for_steps, &shared[0][..count], &mut normals[..count]);
            if !path.strays.is_empty() {
                correlate(loadings, for_bridges, &shared[1][..count], &mut bridges[..count]);
            }
            path.step(date - before, &*normals, &*bridges);
            path.settle(before, date, carry, &mut cash[..count]);
        }
        before = date;
    }
    for (at, row) in values.chunks_mut(book.width).enumerate() {
        row[assets] = cash[at];
        for (column, path) in paths.iter().enumerate() {
            row[column] = path.logs[at];
            for (index, group) in path.asset.groups.iter().enumerate() {
                if let Some(column) = group.column {
                    row[column] = path.memory(index, at);
                }
            }
        }
    }
}
