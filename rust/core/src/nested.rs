//! Inner sampling: draws payoffs for scenarios in batches, and keeps only their moments.

use pulp::Simd;

use crate::buffer::Buffer;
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

/// Draws from a model, counts the cost, and refuses bad losses.
pub(crate) struct Sampler<'a> {
    model: &'a dyn Model,
    cancel: &'a Cancel,
    losses: Buffer,
    parts: Vec<Moments>,
    /// Payoffs evaluated so far.
    pub payoffs: u64,
}

impl<'a> Sampler<'a> {
    pub fn new(model: &'a dyn Model, cancel: &'a Cancel) -> Self {
        Self { model, cancel, losses: Buffer::default(), parts: Vec::new(), payoffs: 0 }
    }

    pub fn outer(&self, stream: &mut Stream, count: usize) -> Result<Scenarios> {
        self.cancel.check()?;
        self.model.outer(stream, count)
    }

    pub fn exact(&self, scenarios: &Scenarios, losses: &mut [f64]) -> Result<()> {
        self.model.exact(scenarios, losses)?;
        if all_in_range(losses) {
            return Ok(());
        }
        Err(refuse(self.model, "exact", scenarios, losses, |at| at))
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
                let losses = self.losses.take(rows.len() * now);
                self.model.inner(stream, scenarios, rows, losses)?;
                self.payoffs += losses.len() as u64;
                self.parts.resize(rows.len(), Moments::default());
                if !summarise(losses, now, &mut self.parts) && !all_in_range(losses) {
                    return Err(refuse(self.model, "inner", scenarios, losses, |at| {
                        rows[at / now]
                    }));
                }
                if done == 0 {
                    totals.copy_from_slice(&self.parts);
                } else {
                    totals[0] = totals[0].merge(done as f64, self.parts[0], now as f64);
                }
            }
        }
        Ok(all)
    }
}

#[inline(always)]
fn in_range(loss: f64) -> bool {
    loss.abs() < LARGEST
}

fn refuse(
    model: &dyn Model,
    function: &'static str,
    scenarios: &Scenarios,
    losses: &[f64],
    row: impl Fn(usize) -> usize,
) -> Error {
    let at = losses.iter().position(|&loss| !in_range(loss)).unwrap_or(0);
    Error::BadLoss { function, value: losses[at], scenario: model.show(scenarios, row(at)) }
}

vectorised! {
    fn all_in_range(losses: &[f64]) -> bool {
        losses.iter().fold(true, |all, &loss| all & in_range(loss))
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
            let (mut sum, mut squares) = if draws < 8 { (0.0, 0.0) } else { lane_sums(simd, blocks, pivot) };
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
fn lane_sums<S: Simd>(simd: S, blocks: &[[f64; 8]], pivot: f64) -> (f64, f64) {
    let (mut sums, mut squares) = ([0.0; 8], [0.0; 8]);
    for block in blocks {
        let totals =
            S::as_mut_simd_f64s(&mut sums).0.iter_mut().zip(S::as_mut_simd_f64s(&mut squares).0);
        for ((sum, square), &losses) in totals.zip(S::as_simd_f64s(block).0) {
            let gap = simd.sub_f64s(losses, simd.splat_f64s(pivot));
            *sum = simd.add_f64s(*sum, gap);
            *square = simd.add_f64s(*square, simd.mul_f64s(gap, gap));
        }
    }
    let total = |x: [f64; 8]| ((x[0] + x[4]) + (x[2] + x[6])) + ((x[1] + x[5]) + (x[3] + x[7]));
    (total(sums), total(squares))
}
