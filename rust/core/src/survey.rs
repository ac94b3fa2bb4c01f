//! Inner means of single scenarios, for the pilot, the proxy's fit and given scenario sets.

use serde::{Deserialize, Deserializer};

use crate::nested::Sampler;
use crate::proxy::Proxy;
use crate::stream::Key;
use crate::{Cancel, Model, Result, Stream};

/// Which scenarios of a block get inner draws.
#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Choice {
    /// Every one.
    All,
    /// The listed ones. As text, each is eight hexadecimal digits: far quicker than a JSON list.
    Rows(#[serde(deserialize_with = "hexadecimal")] Vec<usize>),
    /// A random few, the likelier the closer the proxy puts them to the tail.
    Near(Focus),
}

fn hexadecimal<'de, D: Deserializer<'de>>(from: D) -> std::result::Result<Vec<usize>, D::Error> {
    let text = String::deserialize(from)?;
    let number = |at| usize::from_str_radix(text.get(at..at + 8).unwrap_or_default(), 16);
    (0..text.len()).step_by(8).map(|at| number(at).map_err(serde::de::Error::custom)).collect()
}

/// A chance of being chosen that falls off on both sides of `centre`.
#[derive(Clone, Debug, Deserialize)]
pub struct Focus {
    proxy: Proxy,
    centre: f64,
    width: f64,
    /// The least chance below `centre`.
    below: f64,
    /// The least chance above it.
    above: f64,
}

impl Focus {
    fn choose(&self, guesses: &[f64], stream: &mut Stream) -> Vec<usize> {
        let mut uniforms = vec![0.0; guesses.len()];
        stream.uniforms(&mut uniforms);
        let chosen = |&row: &usize| {
            let distance = (guesses[row] - self.centre) / self.width;
            let least = if distance > 0.0 { self.above } else { self.below };
            uniforms[row] < least || uniforms[row] * (1.0 + distance * distance).powi(2) < 1.0
        };
        (0..guesses.len()).filter(chosen).collect()
    }
}

/// A unit is a block of scenarios. A later survey with the same `outer` key meets them again.
#[derive(Clone, Debug, Deserialize)]
pub struct Survey {
    outer: Key,
    inner: Key,
    scenarios: usize,
    choice: Choice,
    /// Inner draws for each chosen scenario; zero asks for the exact loss of all.
    draws: usize,
    /// How many of a scenario's leading numbers to report.
    columns: usize,
}

impl Survey {
    /// For each chosen scenario: its mean, the scatter about it, its guess or 0, and its columns.
    pub(crate) fn run(&self, model: &dyn Model, index: u64, cancel: &Cancel) -> Result<Vec<f64>> {
        let mut sampler = Sampler::new(model, cancel);
        let scenarios = sampler.outer(&mut Stream::new(self.outer, index), self.scenarios)?;
        if self.draws == 0 {
            let mut losses = vec![0.0; self.scenarios];
            sampler.exact(&scenarios, &mut losses)?;
            return Ok(losses.into_iter().flat_map(|loss| [loss, 0.0, 0.0]).collect());
        }
        let mut stream = Stream::new(self.inner, index);
        let mut guesses = Vec::new();
        let rows = match &self.choice {
            Choice::All => (0..self.scenarios).collect(),
            Choice::Rows(rows) => rows.clone(),
            Choice::Near(focus) => {
                guesses = focus.proxy.predict(&scenarios, self.scenarios);
                focus.choose(&guesses, &mut stream)
            }
        };
        let moments = sampler.moments(&mut stream, &scenarios, &rows, self.draws)?;
        let mut output = Vec::with_capacity(rows.len() * (3 + self.columns));
        for (row, moments) in rows.into_iter().zip(moments) {
            output.extend([moments.mean, moments.scatter, *guesses.get(row).unwrap_or(&0.0)]);
            output.extend(&scenarios.row(row)[..self.columns]);
        }
        Ok(output)
    }
}
