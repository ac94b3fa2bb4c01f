//! A model written in Rust, run on the engine alone: a zero-coupon bond under a Ho-Lee short rate.
//!
//!     cargo run --release -p mlsa-core --example bond

use mlsa_core::recursion::Steps;
use mlsa_core::scheme::{Level, Scheme};
use mlsa_core::{Model, Result, Scenarios, Stream};

/// The loss on 100 of face value, with `years` left at the one-year horizon.
struct Bond {
    rate: f64,
    volatility: f64,
    years: f64,
}

impl Bond {
    /// The standard deviation of the rate's integral over the years left.
    fn spread(&self) -> f64 {
        self.volatility * (self.years.powi(3) / 3.0).sqrt()
    }

    fn price(&self, y: f64) -> f64 {
        let rate = self.rate + self.volatility * y;
        100.0 * (self.spread().powi(2) / 2.0 - rate * self.years).exp()
    }
}

impl Model for Bond {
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
        let (today, spread, draws) = (self.price(0.0), self.spread(), losses.len() / rows.len());
        stream.normals(losses);
        for (&row, losses) in rows.iter().zip(losses.chunks_mut(draws)) {
            let rate = self.rate + self.volatility * scenarios.row(row)[0];
            for z in losses {
                *z = today - 100.0 * (spread * *z - rate * self.years).exp();
            }
        }
        Ok(())
    }
}

/// The 97.5% VaR by AMLSA, and by formula.
fn value_at_risk() -> Result<(f64, f64)> {
    let bond = Bond { rate: 0.03, volatility: 0.01, years: 5.0 };
    let level =
        |fine, coarse, iterations| Level { fine, coarse, iterations, chunk: 1024, start: [8.0; 2] };
    let scheme = Scheme {
        seed: [1, 0],
        steps: Steps { tail: 0.025, gamma1: 1.0, offset: 300.0, beta: 0.9 },
        levels: vec![level(16, 0, 800_000), level(64, 16, 300_000), level(256, 64, 100_000)],
    };
    let (var, _es) = scheme.solve(&bond, true)?;
    Ok((var, bond.price(0.0) - bond.price(1.959964)))
}

fn main() -> Result<()> {
    let (estimate, truth) = value_at_risk()?;
    println!("97.5% VaR: {estimate:.3}, against {truth:.3} by formula");
    Ok(())
}

#[test]
fn the_estimate_is_near_the_formula() {
    let (estimate, truth) = value_at_risk().unwrap();
    // The nested bias is about 0.03, and the standard error about 0.03.
    assert!((estimate - truth).abs() < 0.15, "{estimate}, not {truth}");
}
