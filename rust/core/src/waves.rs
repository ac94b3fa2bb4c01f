//! The terms of the test for steps in the loss, which are equation 11 of the manual's method.

use std::f64::consts::{PI, TAU};

use crate::math::{circle, exp, max, min};
use crate::vectorised;

/// Scenarios in ascending order of the proxy.
#[derive(Clone, Copy)]
pub struct Residuals<'a> {
    /// The proxy's losses.
    pub places: &'a [f64],
    /// The means less those.
    pub residuals: &'a [f64],
    /// The means' variances.
    pub noise: &'a [f64],
    /// The weights near the VaR.
    pub near: &'a [f64],
    /// The misfit's variance.
    pub misfit_var: f64,
    /// A mean shows a wave by itself if its variance times the squared frequency is at most this.
    pub sharp: f64,
}

/// The test at any frequency.
pub struct Waves<'a> {
    data: Residuals<'a>,
    precisions: Vec<f64>,
    /// The running sums of the precisions, and of those times the residuals.
    running: Vec<[f64; 2]>,
}

impl<'a> Waves<'a> {
    /// Makes the sums that all frequencies share.
    pub fn new(data: Residuals<'a>) -> Self {
        let each = data.near.iter().zip(data.noise);
        let precisions: Vec<f64> = each.map(|(near, it)| near / (it + data.misfit_var)).collect();
        let mut running = vec![[0.0; 2]];
        for (precision, residual) in precisions.iter().zip(data.residuals) {
            let [weight, total] = running[running.len() - 1];
            running.push([weight + precision, total + precision * residual]);
        }
        Self { data, precisions, running }
    }

    /// Each residual less their mean over one period, where a sawtooth has a mean of zero.
    fn teeth(&self, frequency: f64) -> Vec<f64> {
        let Residuals { places, residuals, .. } = self.data;
        let (reach, mut low, mut high) = (PI / frequency, 0, 0);
        let tooth = |at: usize| {
            while places[low] < places[at] - reach {
                low += 1;
            }
            while high < places.len() && places[high] <= places[at] + reach {
                high += 1;
            }
            let [weight, total] = [0, 1].map(|it| self.running[high][it] - self.running[low][it]);
            residuals[at] - total / max(weight, self.precisions[at])
        };
        (0..places.len()).map(tooth).collect()
    }

    /// In three rows: each scenario's weight, and the real and the imaginary part of its term.
    pub fn terms(&self, frequency: f64) -> Vec<f64> {
        let count = self.precisions.len();
        let mut out = vec![0.0; 3 * count];
        let (weights, rest) = out.split_at_mut(count);
        let (reals, imaginaries) = rest.split_at_mut(count);
        let teeth = self.teeth(frequency);
        terms(self, &teeth, frequency, weights, reals, imaginaries);
        out
    }

    /// The sum of the weights, the size of the terms' sum, and the root of their squared sizes.
    pub fn peak(&self, frequency: f64) -> [f64; 3] {
        let (terms, count) = (self.terms(frequency), self.precisions.len());
        let mut sums = [0.0; 4];
        for at in 0..count {
            let (real, imaginary) = (terms[count + at], terms[2 * count + at]);
            let own = [terms[at], real, imaginary, real * real + imaginary * imaginary];
            sums.iter_mut().zip(own).for_each(|(sum, it)| *sum += it);
        }
        [sums[0], (sums[1] * sums[1] + sums[2] * sums[2]).sqrt(), sums[3].sqrt()]
    }
}

vectorised! {
    fn terms(
        waves: &Waves,
        teeth: &[f64],
        frequency: f64,
        weights: &mut [f64],
        reals: &mut [f64],
        imaginaries: &mut [f64],
    ) {
        let (data, precisions) = (waves.data, &waves.precisions[..]);
        let (square, rate, count) = (frequency * frequency, frequency / TAU, weights.len());
        let smooth = exp(-0.5 * square * data.misfit_var);
        let [places, residuals, noise, near, precisions, teeth] =
            [data.places, data.residuals, data.noise, data.near, precisions, teeth].map(|it| &it[..count]);
        let (reals, imaginaries) = (&mut reals[..count], &mut imaginaries[..count]);
        for at in 0..count {
            let blur = square * noise[at];
            let (growth, is_sharp) = (exp(0.5 * min(blur, data.sharp)), blur <= data.sharp);
            let (cosine, sine) = circle(rate * residuals[at]);
            let weight = if is_sharp { near[at] / (growth * growth) } else { precisions[at] / square };
            let real = if is_sharp { cosine * growth - smooth } else { 0.0 };
            let imaginary = if is_sharp { sine * growth } else { frequency * teeth[at] };
            let (cosine, sine) = circle(rate * places[at]);
            weights[at] = weight;
            reals[at] = weight * (real * cosine - imaginary * sine);
            imaginaries[at] = weight * (real * sine + imaginary * cosine);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_circle_agrees_with_the_platforms() {
        for turns in (-3000..3000).map(|step| f64::from(step) / 701.0) {
            let ((cosine, sine), angle) = (circle(turns), TAU * turns);
            assert!((cosine - angle.cos()).abs() + (sine - angle.sin()).abs() < 1e-10, "{turns}");
        }
    }

    #[test]
    fn whole_numbers_give_a_peak_of_one_at_their_frequency_alone() {
        let places: Vec<f64> = (0..1000).map(|at| f64::from(at) / 100.0).collect();
        let residuals: Vec<f64> = places.iter().map(|it| it.round() - it).collect();
        let (noise, near) = (&[0.0; 1000], &[1.0; 1000]);
        let (places, residuals) = (&places[..], &residuals[..]);
        let data = Residuals { places, residuals, noise, near, misfit_var: 1.0 / 12.0, sharp: 1.5 };
        let [[weight, peak, _], [_, other, _]] =
            [TAU, 1.5 * TAU].map(|it| Waves::new(data).peak(it));
        assert!((peak / weight - 1.0).abs() < 1e-6 && other < 0.01 * weight);
    }
}
