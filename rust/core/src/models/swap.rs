//! The paper's case study: a swap on a Bachelier rate.

use serde::Deserialize;

use crate::buffer::Tile;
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
    fn start(part: &Part, weight: f64, losses: &mut [f64]) {
        part.spread_with(0, losses, #[inline(always)] |y| weight * y);
    }
}

vectorised! {
    fn add_period(weight: f64, normals: &[f64], losses: &mut [f64]) {
        losses.iter_mut().zip(normals).for_each(|(loss, z)| *loss += weight * z);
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
        let mut normals = Tile::ZERO;
        for (part, losses) in Part::split(scenarios, rows, losses) {
            let normals = &mut normals[..losses.len()];
            start(&part, self.outer, losses);
            for &weight in &self.inner {
                stream.normals(normals);
                add_period(weight, normals, losses);
            }
        }
        Ok(())
    }

    fn exact(&self, scenarios: &Scenarios, losses: &mut [f64]) -> Result<()> {
        scale(self.outer, &scenarios.values, losses);
        Ok(())
    }
}
