//! A life insurer's participating contract, simulated year by year.

use serde::Deserialize;

use crate::buffer::Tile;
use crate::math::{exp, max};
use crate::model::Part;
use crate::{Model, Result, Scenarios, Stream, vectorised};

/// A reserve invested in one stock. The scenario is the normal behind the first year's return.
#[derive(Clone, Debug, Deserialize)]
pub struct ParticipatingLife {
    /// The reserve today, and the value of the stock that backs it.
    pub reserve: f64,
    /// The stock's volatility.
    pub volatility: f64,
    /// Its drift in the first year.
    pub drift: f64,
    /// The risk-free rate, its drift after that.
    pub rate: f64,
    /// The contract's term.
    pub years: u32,
    /// The share of the stock's log return credited to the reserve.
    pub participation: f64,
    /// The least rate credited.
    pub guarantee: f64,
    /// The share of the reserve paid out each year but the last, when all of it is.
    pub payout: f64,
    /// Own funds today.
    pub own_funds: f64,
    /// The value, in a year's time, of all later payouts for a unit of reserve.
    pub liability: f64,
}

vectorised! {
    fn pass_year(
        life: &ParticipatingLife,
        year: u32,
        normals: &[f64],
        assets: &mut [f64],
        reserves: &mut [f64],
    ) {
        let drift = if year == 1 { life.drift } else { life.rate };
        let trend = drift - 0.5 * life.volatility * life.volatility;
        let payout = if year == life.years { 1.0 } else { life.payout };
        for ((z, assets), reserve) in normals.iter().zip(assets).zip(reserves) {
            let log_return = z.mul_add(life.volatility, trend);
            let credited =
                reserve.mul_add(max(life.participation * log_return, life.guarantee), *reserve);
            *assets = assets.mul_add(exp(log_return), -payout * credited);
            *reserve = credited * (1.0 - payout);
        }
    }
}

impl Model for ParticipatingLife {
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
        let discount = exp(-self.rate * f64::from(self.years - 1));
        let (mut normals, mut reserves) = (Tile::ZERO, Tile::ZERO);
        for (part, assets) in Part::split(scenarios, rows, losses) {
            let normals = &mut normals[..assets.len()];
            assets.fill(self.reserve);
            reserves[..assets.len()].fill(self.reserve);
            part.spread(0, normals);
            pass_year(self, 1, normals, assets, &mut *reserves);
            for year in 2..=self.years {
                stream.normals(normals);
                pass_year(self, year, normals, assets, &mut *reserves);
            }
            assets.iter_mut().for_each(|left| *left = self.own_funds - discount * *left);
        }
        Ok(())
    }

    fn exact(&self, scenarios: &Scenarios, losses: &mut [f64]) -> Result<()> {
        let mut reserves = vec![self.reserve; losses.len()];
        losses.fill(self.reserve);
        pass_year(self, 1, &scenarios.values, losses, &mut reserves);
        for (loss, reserve) in losses.iter_mut().zip(reserves) {
            *loss = self.own_funds - (*loss - self.liability * reserve);
        }
        Ok(())
    }
}
