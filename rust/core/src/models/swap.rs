//! The paper's case study: a swap on a Bachelier rate.

use serde::Deserialize;

use crate::buffer::{TILE, with_scratch};
use crate::model::Part;
use crate::{Model, Result, Scenarios, Stream, vectorised};

/// The payoff `outer * Y + inner[0] * Z1 + inner[1] * Z2 + ...`, one Z for each period.
#[derive(Clone, Debug, Deserialize)]
pub struct BachelierSwap {
    /// The loss for a unit of the rate's move up to the horizon.
    pub outer: f64,
    /// The loss for a unit of its move in each later period, of which there must be one at least.
    pub inner: Vec<f64>,
}

vectorised! {
    fn scale(weight: f64, values: &[f64], out: &mut [f64]) {
        out.iter_mut().zip(values).for_each(|(loss, y)| *loss = weight * y);
    }
}

/// Periods whose normals are added to the losses in one pass over memory.
const GROUP: usize = 3;

/// A group's weights and normals. A period that it lacks has no weight.
#[inline(always)]
fn periods<'a>(weights: &[f64], normals: &'a [f64], count: usize) -> [(f64, &'a [f64]); GROUP] {
    let mut periods = [(0.0, &normals[..count]); GROUP];
    for (at, &weight) in weights.iter().enumerate().take(GROUP) {
        periods[at] = (weight, &normals[at * count..][..count]);
    }
    periods
}

vectorised! {
    with s: S;
    /// Sets the losses from their scenarios and the first group of periods.
    fn begin(part: &Part, outer: f64, weights: &[f64], normals: &[f64], losses: &mut [f64]) {
        let [(a, x), (b, y), (c, z)] = periods(weights, normals, losses.len());
        part.for_each_row(
            0,
            losses.len(),
            #[inline(always)]
            |scenario, row| {
                // Whole registers, spelled out: the optimiser's own loop is slow on short rows.
                let (start, end) = (outer * scenario, row.end);
                let (out, rest) = S::as_mut_simd_f64s(&mut losses[row.clone()]);
                let xs = S::as_simd_f64s(&x[row.clone()]).0;
                let ys = S::as_simd_f64s(&y[row.clone()]).0;
                let zs = S::as_simd_f64s(&z[row]).0;
                for i in 0..out.len() {
                    let sum = s.mul_add_f64s(s.splat_f64s(a), xs[i], s.splat_f64s(start));
                    let sum = s.mul_add_f64s(s.splat_f64s(b), ys[i], sum);
                    out[i] = s.mul_add_f64s(s.splat_f64s(c), zs[i], sum);
                }
                for i in end - rest.len()..end {
                    losses[i] = c.mul_add(z[i], b.mul_add(y[i], a.mul_add(x[i], start)));
                }
            },
        );
    }
}

vectorised! {
    fn add_group(weights: &[f64], normals: &[f64], losses: &mut [f64]) {
        let [(a, x), (b, y), (c, z)] = periods(weights, normals, losses.len());
        for i in 0..losses.len() {
            losses[i] = c.mul_add(z[i], b.mul_add(y[i], a.mul_add(x[i], losses[i])));
        }
    }
}

impl Model for BachelierSwap {
    fn outer(&self, stream: &mut Stream, count: usize) -> Result<Scenarios> {
        Ok(Scenarios::normal(stream, count, 1))
    }

    fn inner(
        &self,
        stream: &mut Stream,
        scenarios: &Scenarios,
        rows: &[usize],
        losses: &mut [f64],
    ) -> Result<()> {
        with_scratch(GROUP * TILE, |normals| {
            for (part, losses) in Part::split(scenarios, rows, losses) {
                for (at, weights) in self.inner.chunks(GROUP).enumerate() {
                    stream.normals(&mut normals[..weights.len() * losses.len()]);
                    match at {
                        0 => begin(&part, self.outer, weights, normals, losses),
                        _ => add_group(weights, normals, losses),
                    }
                }
            }
        });
        Ok(())
    }

    fn exact(&self, scenarios: &Scenarios, losses: &mut [f64]) -> Result<()> {
        scale(self.outer, &scenarios.values, losses);
        Ok(())
    }
}
