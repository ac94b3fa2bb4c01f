//! An option that pays the square of a Brownian motion at time 1.

use serde::Deserialize;

use crate::buffer::Tile;
use crate::model::Part;
use crate::{Model, Result, Scenarios, Stream, vectorised};

/// The payoff `(sqrt(tau) Y + sqrt(1 - tau) Z)^2 - 1`.
#[derive(Clone, Debug, Deserialize)]
pub struct QuadraticOption {
    /// The horizon, between 0 and 1.
    pub tau: f64,
}

vectorised! {
    fn pay(part: &Part, tau: f64, normals: &[f64], losses: &mut [f64]) {
        let (before, after) = (tau.sqrt(), (1.0 - tau).sqrt());
        part.spread(0, losses);
        for (loss, z) in losses.iter_mut().zip(normals) {
            let end = before * *loss + after * z;
            *loss = end * end - 1.0;
        }
    }
}

impl Model for QuadraticOption {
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
            stream.normals(&mut normals[..losses.len()]);
            pay(&part, self.tau, &*normals, losses);
        }
        Ok(())
    }

    fn exact(&self, scenarios: &Scenarios, losses: &mut [f64]) -> Result<()> {
        for (loss, y) in losses.iter_mut().zip(&scenarios.values) {
            *loss = self.tau * (y * y - 1.0);
        }
        Ok(())
    }
}
