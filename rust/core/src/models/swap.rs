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
    /// The loss for a unit of its move in each later period.
    pub inner: Vec<f64>,
}

vectorised! {
    fn scale(weight: f64, values: &[f64], out: &mut [f64]) {
        out.iter_mut().zip(values).for_each(|(loss, y)| *loss = weight * y);
    }
}

vectorised! {
    /// Scales the losses by the first weight, and adds two periods' normals by the others.
    fn add_periods(weights: [f64; 3], normals: &[f64], losses: &mut [f64]) {
        let (first, second) = normals.split_at(losses.len());
        for ((loss, y), z) in losses.iter_mut().zip(first).zip(second) {
            *loss = weights[0] * *loss + weights[1] * y + weights[2] * z;
        }
    }
}

vectorised! {
    fn add_scenario(part: &Part, weight: f64, losses: &mut [f64]) {
        part.for_each_row(
            0,
            losses,
            #[inline(always)]
            |y, losses| {
                losses.iter_mut().for_each(|loss| *loss += weight * y);
            },
        );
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
        with_scratch(2 * TILE, |normals| {
            for (part, losses) in Part::split(scenarios, rows, losses) {
                // Two periods a pass, and the first in place, make the fewest passes over memory.
                let mut periods = self.inner.iter().copied();
                let mut pending = periods.next().unwrap_or(0.0);
                stream.normals(losses);
                loop {
                    let weights = [periods.next(), periods.next()];
                    let (drawn, rest) = normals[..2 * losses.len()]
                        .split_at_mut(weights.iter().flatten().count() * losses.len());
                    stream.normals(drawn);
                    rest.fill(0.0);
                    add_periods(
                        [pending, weights[0].unwrap_or(0.0), weights[1].unwrap_or(0.0)],
                        normals,
                        losses,
                    );
                    pending = 1.0;
                    if periods.len() == 0 {
                        break;
                    }
                }
                add_scenario(&part, self.outer, losses);
            }
        });
        Ok(())
    }

    fn exact(&self, scenarios: &Scenarios, losses: &mut [f64]) -> Result<()> {
        scale(self.outer, &scenarios.values, losses);
        Ok(())
    }
}
