//! The real-world path up to the horizon, and what it leaves of each option.

use std::f64::consts::FRAC_1_SQRT_2;

use super::{Asset, OptionBook, Rule, SAME_DATE, fixings_by};
use crate::buffer::{TILE, Tile};
use crate::math::max;
use crate::{Scenarios, Stream, vectorised};

/// Scenarios that are written together: a cache line of each column.
const ROWS: usize = 8;

vectorised! {
    fn correlate(loadings: &[(usize, f64)], independent: &[f64], start: &[f64], out: &mut [f64]) {
        out.copy_from_slice(start);
        for &(column, loading) in loadings {
            let normals = &independent[column * start.len()..][..start.len()];
            out.iter_mut().zip(normals).for_each(|(sum, z)| *sum += loading * z);
        }
    }
}

vectorised! {
    /// Marks the steps that may touch a `barrier`, given as (side, level times side). The others
    /// plainly miss it, by a lower bound on the log of the uniform that their bridge's normal gives.
    fn may_touch(
        barrier: (f64, f64),
        variance: f64,
        logs: &[f64],
        moves: &[f64],
        bridges: &[f64],
        near: &mut [bool],
    ) {
        let ((side, level), steps) = (barrier, logs.iter().zip(moves));
        for ((near, bridge), (log, moved)) in near.iter_mut().zip(bridges).zip(steps) {
            let room = max(level - side * log, 0.0) * max(level - side * (log + moved), 0.0);
            let draw = max(side * bridge, 0.0);
            *near = 2.0 * room <= (0.7 + draw * (0.8 + 0.5 * draw)) * variance;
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
    /// Each group's sum of fixings, empty until it has had one. Once it has matured, its pay.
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
        let mut moves = Tile::ZERO;
        let moves = &mut moves[..self.logs.len()];
        moves.iter_mut().zip(normals).for_each(|(moved, z)| *moved = trend + spread * z);
        for (side, nearest, furthest) in &mut self.strays {
            let mut near = [false; TILE];
            may_touch((*side, *nearest), variance, &self.logs, moves, bridges, &mut near);
            for (block, flags) in near.chunks(32).enumerate().filter(|(_, it)| **it != [false; 32])
            {
                for at in (0..32).filter(|&at| flags[at]).map(|at| 32 * block + at) {
                    let (from, to) = (*side * self.logs[at], *side * (self.logs[at] + moves[at]));
                    // The maximum of a Brownian bridge, by inverting its distribution function.
                    let uniform = 0.5 * libm::erfc(*side * bridges[at] * FRAC_1_SQRT_2);
                    let square = moves[at] * moves[at] - 2.0 * variance * libm::log(uniform);
                    furthest[at] = furthest[at].max(0.5 * (from + to + square.sqrt()));
                }
            }
        }
        self.logs.iter_mut().zip(moves).for_each(|(log, moved)| *log += *moved);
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
            let paid = (0..cash.len()).map(|at| {
                let memory = self.memory(index, at);
                let (price, share) = match group.rule {
                    Rule::Plain => (self.price(at), 1.0),
                    Rule::Average { fixings } => (memory / f64::from(fixings), 1.0),
                    Rule::Barrier { knock_in: true, .. } => (self.price(at), 1.0 - memory),
                    Rule::Barrier { .. } => (self.price(at), memory),
                };
                carry * share * group.claims.iter().map(|claim| claim.pay(price)).sum::<f64>()
            });
            self.sums[index] = paid.collect();
            cash.iter_mut().zip(&self.sums[index]).for_each(|(cash, paid)| *cash += paid);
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
    // Each column of a scenario, its source, and the barrier that turns that into a 1 or a 0.
    let mut sources = vec![(assets, &cash[..count], None)];
    for (column, path) in paths.iter().enumerate() {
        sources.push((column, &path.logs, None));
        for (group, sums) in path.asset.groups.iter().zip(&path.sums) {
            let Some(column) = group.column else { continue };
            match group.rule {
                _ if !sums.is_empty() => sources.push((column, sums, None)),
                Rule::Barrier { level, side, .. } => sources.extend(
                    (path.strays.iter().filter(|stray| stray.0 == side))
                        .map(|stray| (column, &stray.2[..], Some(side * level))),
                ),
                _ => {}
            }
        }
    }
    for (block, rows) in values.chunks_mut(ROWS * book.width).enumerate() {
        for &(column, source, barrier) in &sources {
            for (row, &value) in rows.chunks_exact_mut(book.width).zip(&source[block * ROWS..]) {
                row[column] = barrier.map_or(value, |level| f64::from(value < level));
            }
        }
    }
}
