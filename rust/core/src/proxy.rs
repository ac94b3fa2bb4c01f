//! Evaluates a fitted guess at a scenario's loss. It decides where inner draws go, nothing more.

use serde::Deserialize;

use crate::buffer::{TILE, Tile};
use crate::math::{max, min};
use crate::{Scenarios, vectorised};

/// A weighted sum of a scenario's numbers, plus `offset`, held between `low` and `high`.
#[derive(Clone, Debug, Deserialize)]
pub struct Feature {
    weights: Vec<(usize, f64)>,
    offset: f64,
    low: f64,
    high: f64,
}

/// A sum of terms, each a coefficient times a product of features.
#[derive(Clone, Debug, Deserialize)]
pub struct Proxy {
    features: Vec<Feature>,
    terms: Vec<(f64, Vec<usize>)>,
}

impl Proxy {
    /// The guess for each of the first `count` scenarios.
    pub fn predict(&self, scenarios: &Scenarios, count: usize) -> Vec<f64> {
        let mut guesses = vec![0.0; count];
        let mut features = vec![Tile::ZERO; self.features.len()];
        for (at, guesses) in guesses.chunks_mut(TILE).enumerate() {
            let values = &scenarios.values[at * TILE * scenarios.width..];
            predict_tile(self, values, scenarios.width, &mut features, guesses);
        }
        guesses
    }
}

vectorised! {
    fn predict_tile(
        proxy: &Proxy,
        values: &[f64],
        width: usize,
        features: &mut [Tile],
        guesses: &mut [f64],
    ) {
        let count = guesses.len();
        for (feature, tile) in proxy.features.iter().zip(&mut *features) {
            let tile = &mut tile[..count];
            tile.fill(feature.offset);
            for &(column, weight) in &feature.weights {
                if width == 1 {
                    tile.iter_mut().zip(values).for_each(|(sum, x)| *sum += weight * x);
                } else {
                    let column = values[column..].iter().step_by(width);
                    tile.iter_mut().zip(column).for_each(|(sum, x)| *sum += weight * x);
                }
            }
            // In this order NaN, which a scenario may hold, becomes `low`.
            tile.iter_mut().for_each(|x| *x = min(max(*x, feature.low), feature.high));
        }
        let mut product = Tile::ZERO;
        let product = &mut product[..count];
        for (coefficient, factors) in &proxy.terms {
            product.fill(*coefficient);
            for &factor in factors {
                product.iter_mut().zip(features[factor].iter()).for_each(|(x, y)| *x *= y);
            }
            guesses.iter_mut().zip(&*product).for_each(|(sum, x)| *sum += x);
        }
    }
}
