//! Black-Scholes values of the claims that pay on the last price, with or without a barrier.

use super::geometric::Twin;
use super::{Asset, Group, OptionBook, Rule};
use crate::math::{exp, max, min, scaled_normal};
use crate::vectorised;

/// A log return's standard deviation is held above this, so that no volatility is too small.
const LEAST_SPREAD: f64 = 1e-8;

/// The chance that a Brownian motion with this mean and spread at its end finishes below `end`
/// without having touched `barrier`, by the reflection principle.
#[inline(always)]
fn untouched_below(end: f64, barrier: f64, mean: f64, inverse_spread: f64) -> f64 {
    let weight = 2.0 * mean * barrier * inverse_spread * inverse_spread;
    scaled_normal((end - mean) * inverse_spread, 0.0).0
        - scaled_normal((end - 2.0 * barrier - mean) * inverse_spread, weight).0
}

vectorised! {
    /// Adds `weight` times the chance of ending in the money, from each of the log returns `logs`.
    /// With a barrier, as (level, side), the path must also miss that. `law` is of the return left.
    fn add_chance(
        weight: f64,
        money: (f64, f64),
        barrier: Option<(f64, f64)>,
        law: (f64, f64),
        logs: &[f64],
        out: &mut [f64],
    ) {
        let ((sign, strike), mean, inverse) = (money, law.0, law.1.recip());
        let Some((level, side)) = barrier else {
            for (sum, log) in out.iter_mut().zip(logs) {
                *sum += weight * scaled_normal(sign * (log + mean - strike) * inverse, 0.0).0;
            }
            return;
        };
        // Along `side`, the money lies short of the strike, or between it and the barrier.
        let ends = [(strike, -sign * side), (level, 1.0)];
        for &(end, share) in &ends[..if sign * side > 0.0 { 2 } else { 1 }] {
            for (sum, log) in out.iter_mut().zip(logs) {
                let room = max(side * (level - log), 0.0);
                let end = min(side * (end - log), room);
                *sum += weight * share * untouched_below(end, room, side * mean, inverse);
            }
        }
    }
}

vectorised! {
    /// Adds `scale` times the worth of some units of cash and of an asset with this log price.
    fn add_worth(scale: &[f64], logs: &[f64], cash: &[f64], shares: &[f64], out: &mut [f64]) {
        let held = cash.iter().zip(shares);
        for ((sum, (scale, &log)), (cash, shares)) in out.iter_mut().zip(scale.iter().zip(logs)).zip(held) {
            *sum += scale * (cash + shares * exp(log));
        }
    }
}

/// The group's value at a `date`, at each of `logs`. For an average it is that of its twin.
///
/// `past` is 1 for a barrier not touched, or an average's sum of fixings.
pub fn value(
    (book, asset, group): (&OptionBook, &Asset, &Group),
    date: f64,
    logs: &[f64],
    past: &[f64],
) -> Vec<f64> {
    if let Rule::Average { fixings } = group.rule {
        let twin = Twin::after(date, (book, asset, group), fixings);
        return twin.value(&group.claims, asset.spot, logs, past);
    }
    let time = group.maturity - date;
    let spread = max(group.volatility * time.sqrt(), LEAST_SPREAD);
    let growth = (book.rate - asset.dividend_yield) * time;
    let (forward, variance) = (asset.spot * libm::exp(growth), spread * spread);
    let mut values = vec![0.0; logs.len()];
    let mut add = |barrier, weight: f64, scale: &[f64]| {
        let (mut cash, mut shares) = (vec![0.0; logs.len()], vec![0.0; logs.len()]);
        for claim in &group.claims {
            let money = (claim.sign, libm::log(max(claim.strike / asset.spot, 1e-300)));
            let size = weight * claim.quantity * libm::exp(-book.rate * time);
            let owed = if claim.digital { 1.0 } else { -claim.sign * claim.strike };
            let law = (growth - 0.5 * variance, spread);
            add_chance(size * owed, money, barrier, law, logs, &mut cash);
            if !claim.digital {
                // With the asset as the unit of account, the mean is higher by the variance.
                let law = (law.0 + variance, spread);
                add_chance(size * claim.sign * forward, money, barrier, law, logs, &mut shares);
            }
        }
        add_worth(scale, logs, &cash, &shares, &mut values);
    };
    if let Rule::Barrier { level, side, knock_in } = group.rule {
        add(Some((level, side)), if knock_in { -1.0 } else { 1.0 }, past);
    }
    if !matches!(group.rule, Rule::Barrier { knock_in: false, .. }) {
        add(None, 1.0, &vec![1.0; logs.len()]);
    }
    values
}
