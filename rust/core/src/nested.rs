//! Inner sampling: draws payoffs for scenarios in batches, and keeps only their moments.

use pulp::Simd;

use crate::buffer::Buffer;
use crate::simd::Vector;
use crate::{Cancel, Error, Model, Result, Scenarios, Stream, vectorised};

/// Larger losses would overflow a sum of squares.
const LARGEST: f64 = 1e100;

/// The mean of some payoffs, and the sum of their squared deviations from it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Moments {
    pub mean: f64,
    pub scatter: f64,
}

impl Moments {
    /// Pools `count` payoffs with `other_count` more.
    #[inline(always)]
    pub fn merge(self, count: f64, other: Self, other_count: f64) -> Self {
        let (gap, share) = (other.mean - self.mean, other_count / (count + other_count));
        Self {
            mean: self.mean + gap * share,
            scatter: self.scatter + other.scatter + gap * gap * count * share,
        }
    }
}

/// Draws from a model, and refuses bad losses.
pub(crate) struct Sampler<'a> {
    model: &'a dyn Model,
    cancel: &'a Cancel,
    losses: Buffer,
}

impl<'a> Sampler<'a> {
    pub fn new(model: &'a dyn Model, cancel: &'a Cancel) -> Self {
        Self { model, cancel, losses: Buffer::default() }
    }

    pub fn outer(&self, stream: &mut Stream, count: usize) -> Result<Scenarios> {
        self.cancel.check()?;
        self.model.outer(stream, count)
    }

    pub fn exact(&self, scenarios: &Scenarios, losses: &mut [f64]) -> Result<()> {
        self.model.exact(scenarios, losses)?;
        match first_bad(losses) {
            Some((row, value)) => Err(self.refuse("exact", value, scenarios, row)),
            None => Ok(()),
        }
    }

    fn refuse(
        &self,
        function: &'static str,
        value: f64,
        scenarios: &Scenarios,
        row: usize,
    ) -> Error {
        Error::BadLoss { function, value, scenario: self.model.show(scenarios, row) }
    }

    /// The moments of `draws` fresh payoffs for each of `rows`.
    pub fn moments(
        &mut self,
        stream: &mut Stream,
        scenarios: &Scenarios,
        rows: &[usize],
        draws: usize,
    ) -> Result<Vec<Moments>> {
        let mut all = vec![Moments::default(); rows.len()];
        let batch = self.model.batch();
        let rows_a_call = (batch / draws).max(1);
        for (rows, totals) in rows.chunks(rows_a_call).zip(all.chunks_mut(rows_a_call)) {
            for done in (0..draws).step_by(batch) {
                self.cancel.check()?;
                let now = batch.min(draws - done);
                let (room, mut bad) = (self.losses.take(rows.len() * now), None);
                // Only a single row can take several calls.
                let before = totals[0];
                self.model.lend(stream, scenarios, rows, room, &mut |losses| {
                    if !summarise(losses, now, totals) {
                        bad = first_bad(losses);
                    }
                })?;
                if let Some((at, value)) = bad {
                    return Err(self.refuse("inner", value, scenarios, rows[at / now]));
                }
                if done > 0 {
                    totals[0] = before.merge(done as f64, totals[0], now as f64);
                }
            }
        }
        Ok(all)
    }

    /// Cuts `draws` fresh payoffs of each scenario into equal `PARTS`, which are independent given
    /// the scenario, and fills `out` with their means.
    pub fn part_means<const PARTS: usize>(
        &mut self,
        stream: &mut Stream,
        scenarios: &Scenarios,
        draws: usize,
        out: &mut [[f64; PARTS]],
    ) -> Result<()> {
        let rows: Vec<usize> = (0..out.len()).collect();
        let rows_a_call = self.model.batch() / draws;
        if rows_a_call == 0 || !self.model.independent_paths() {
            for part in 0..PARTS {
                let moments = self.moments(stream, scenarios, &rows, draws / PARTS)?;
                out.iter_mut().zip(moments).for_each(|(means, moments)| means[part] = moments.mean);
            }
            return Ok(());
        }
        // One call for all parts is far quicker where a part has few draws.
        for (rows, out) in rows.chunks(rows_a_call).zip(out.chunks_mut(rows_a_call)) {
            self.cancel.check()?;
            let losses = self.losses.take(rows.len() * draws);
            self.model.inner(stream, scenarios, rows, losses)?;
            if !deal(losses, draws, PARTS, out.as_flattened_mut())
                && let Some((at, value)) = first_bad(losses)
            {
                return Err(self.refuse("inner", value, scenarios, rows[at / draws]));
            }
        }
        Ok(())
    }
}

vectorised! {
    with simd: S;
    /// Deals each run of `draws` losses out to two, four or eight `parts` in turn, and writes the
    /// parts' means. False if a loss may be out of range.
    fn deal(losses: &[f64], draws: usize, parts: usize, out: &mut [f64]) -> bool {
        match parts {
            2 => deal_to::<S, 2>(simd, losses, draws, out),
            4 => deal_to::<S, 4>(simd, losses, draws, out),
            _ => deal_to::<S, 8>(simd, losses, draws, out),
        }
        out.iter().fold(true, |all, &mean| all & in_range(mean))
    }
}

#[inline(always)]
fn deal_to<S: Vector, const PARTS: usize>(simd: S, losses: &[f64], draws: usize, out: &mut [f64]) {
    let share = PARTS as f64 / draws as f64;
    for (row, means) in losses.chunks_exact(draws).zip(out.as_chunks_mut::<PARTS>().0) {
        let (blocks, rest) = row.as_chunks::<8>();
        let mut lanes = [0.0; 8];
        for block in blocks {
            let sums = S::as_mut_simd_f64s(&mut lanes).0;
            for (sum, &losses) in sums.iter_mut().zip(S::as_simd_f64s(block).0) {
                *sum = simd.add_f64s(*sum, losses);
            }
        }
        let mut sums = [0.0; PARTS];
        for round in lanes.as_chunks::<PARTS>().0 {
            sums = std::array::from_fn(|part| sums[part] + round[part]);
        }
        for round in rest.as_chunks::<PARTS>().0 {
            sums = std::array::from_fn(|part| sums[part] + round[part]);
        }
        *means = sums.map(|sum| sum * share);
    }
}

#[inline(always)]
fn in_range(loss: f64) -> bool {
    loss.abs() < LARGEST
}

vectorised! {
    /// The place and value of the first loss that is out of range.
    fn first_bad(losses: &[f64]) -> Option<(usize, f64)> {
        // Only a scan that never stops early vectorises.
        if losses.iter().fold(true, |all, &loss| all & in_range(loss)) {
            return None;
        }
        losses.iter().copied().enumerate().find(|&(_, loss)| !in_range(loss))
    }
}

vectorised! {
    with simd: S;
    /// Reduces each run of `draws` losses to its moments. False if a loss may be out of range.
    fn summarise(losses: &[f64], draws: usize, out: &mut [Moments]) -> bool {
        let share = 1.0 / draws as f64;
        let mut size = 0.0;
        for (at, moments) in out.iter_mut().enumerate() {
            let row = &losses[at * draws..][..draws];
            // Sums about the first loss keep their digits when the spread is small beside the mean.
            let pivot = row[0];
            let (blocks, rest) = row.as_chunks::<8>();
            let [mut sum, mut squares] =
                if draws < 8 { [0.0; 2] } else { lane_sums(simd, blocks, pivot) };
            for loss in rest {
                sum += loss - pivot;
                squares += (loss - pivot) * (loss - pivot);
            }
            size += pivot.abs() + squares;
            let scatter = crate::math::max(squares - sum * sum * share, 0.0);
            *moments = Moments { mean: pivot + sum * share, scatter };
        }
        in_range(size)
    }
}

/// The sums of the gaps from `pivot` and of their squares, over eight lanes on every path.
#[inline(always)]
fn lane_sums<S: Vector>(simd: S, blocks: &[[f64; 8]], pivot: f64) -> [f64; 2] {
    let (mut even, mut odd) = ([[0.0; 8]; 2], [[0.0; 8]; 2]);
    // Two sets of sums, so that an addition need not wait for the one before.
    let (pairs, last) = blocks.as_chunks();
    for [first, second] in pairs {
        add_gaps(simd, first, pivot, &mut even);
        add_gaps(simd, second, pivot, &mut odd);
    }
    if let [block] = last {
        add_gaps(simd, block, pivot, &mut even);
    }
    let odd = S::as_simd_f64s(odd.as_flattened()).0;
    for (sum, &more) in S::as_mut_simd_f64s(even.as_flattened_mut()).0.iter_mut().zip(odd) {
        *sum = simd.add_f64s(*sum, more);
    }
    simd.totals(even)
}

#[inline(always)]
fn add_gaps<S: Simd>(simd: S, block: &[f64; 8], pivot: f64, [sums, squares]: &mut [[f64; 8]; 2]) {
    let totals = S::as_mut_simd_f64s(sums).0.iter_mut().zip(S::as_mut_simd_f64s(squares).0);
    for ((sum, square), &losses) in totals.zip(S::as_simd_f64s(block).0) {
        let gap = simd.sub_f64s(losses, simd.splat_f64s(pivot));
        *sum = simd.add_f64s(*sum, gap);
        *square = simd.mul_add_f64s(gap, gap, *square);
    }
}
