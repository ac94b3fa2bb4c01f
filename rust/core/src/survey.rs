//! Inner means of single scenarios: of a fresh block, or of scenarios that the caller holds.

use serde::Deserialize;

use crate::nested::Sampler;
use crate::stream::Key;
use crate::{Cancel, Model, Result, Scenarios, Stream};

/// A unit is a block of fresh scenarios, for a scheme's pilot or a model's fingerprint.
#[derive(Clone, Debug, Deserialize)]
pub struct Survey {
    outer: Key,
    inner: Key,
    scenarios: usize,
    /// Inner draws for each scenario; zero asks for the exact loss.
    draws: usize,
}

impl Survey {
    /// For each scenario, its mean and the scatter about it.
    pub(crate) fn run(&self, model: &dyn Model, index: u64, cancel: &Cancel) -> Result<Vec<f64>> {
        let mut sampler = Sampler::new(model, cancel);
        let scenarios = sampler.outer(&mut Stream::new(self.outer, index), self.scenarios)?;
        if self.draws == 0 {
            let mut losses = vec![0.0; self.scenarios];
            sampler.exact(&scenarios, &mut losses)?;
            return Ok(losses.into_iter().flat_map(|loss| [loss, 0.0]).collect());
        }
        let rows: Vec<_> = (0..self.scenarios).collect();
        let mut stream = Stream::new(self.inner, index);
        let moments = sampler.moments(&mut stream, &scenarios, &rows, self.draws)?;
        Ok(moments.into_iter().flat_map(|moments| [moments.mean, moments.scatter]).collect())
    }
}

/// The mean of `paths` fresh payoffs for each of `rows`, among which a scenario may recur.
///
/// If `mirrored`, an even number of paths comes as antithetic pairs.
pub fn means(
    model: &dyn Model,
    stream: &mut Stream,
    scenarios: &Scenarios,
    rows: &[usize],
    paths: usize,
    mirrored: bool,
) -> Result<Vec<f64>> {
    if mirrored && paths.is_multiple_of(2) {
        let mirror = &mut stream.mirror();
        let half = |stream| means(model, stream, scenarios, rows, paths / 2, false);
        return Ok(half(stream)?.iter().zip(half(mirror)?).map(|(a, b)| 0.5 * (a + b)).collect());
    }
    let cancel = Cancel::default();
    let moments = Sampler::new(model, &cancel).moments(stream, scenarios, rows, paths)?;
    Ok(moments.into_iter().map(|moments| moments.mean).collect())
}
