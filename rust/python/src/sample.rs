//! Loops over a run's valuations.

use mlsa_core::noise::{self, Valuations};
use mlsa_core::waves::{Residuals, Waves};
use numpy::{PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::prelude::*;

type Table<'py> = Bound<'py, PyArray2<f64>>;

/// The rows of a table that has `N` of them.
fn rows<'a, const N: usize>(table: &'a PyReadonlyArray2<'_, f64>) -> PyResult<[&'a [f64]; N]> {
    let (values, count) = (table.as_slice()?, table.as_array().ncols());
    Ok(std::array::from_fn(|at| &values[at * count..][..count]))
}

/// The knots and the values, in rows. `valuations` has rows of losses, variances and weights.
#[pyfunction]
pub fn noise_curve<'py>(
    valuations: PyReadonlyArray2<'py, f64>,
    starts: Vec<usize>,
    events: f64,
    chance: f64,
) -> PyResult<Table<'py>> {
    let [places, variances, weights] = rows(&valuations)?;
    let curve = noise::curve(&Valuations { places, variances, weights }, &starts, events, chance);
    PyArray1::from_vec(valuations.py(), curve.concat()).reshape([2, curve[0].len()])
}

fn waves<'a>(
    table: &'a PyReadonlyArray2<'_, f64>,
    misfit_var: f64,
    sharp: f64,
) -> PyResult<Waves<'a>> {
    let [places, residuals, noise, near] = rows(table)?;
    Ok(Waves::new(Residuals { places, residuals, noise, near, misfit_var, sharp }))
}

/// A row for each frequency: the sum of the weights, the peak, and its standard error.
#[pyfunction]
pub fn wave_peaks<'py>(
    scenarios: PyReadonlyArray2<'py, f64>,
    misfit_var: f64,
    sharp: f64,
    frequencies: PyReadonlyArray1<'py, f64>,
) -> PyResult<Table<'py>> {
    let (py, frequencies) = (scenarios.py(), frequencies.as_slice()?);
    let waves = waves(&scenarios, misfit_var, sharp)?;
    let peaks = py.detach(|| frequencies.iter().flat_map(|&it| waves.peak(it)).collect());
    PyArray1::from_vec(py, peaks).reshape([frequencies.len(), 3])
}

/// In rows: the scenarios' weights, and the real and the imaginary parts of their terms.
#[pyfunction]
pub fn wave_terms<'py>(
    scenarios: PyReadonlyArray2<'py, f64>,
    misfit_var: f64,
    sharp: f64,
    frequency: f64,
) -> PyResult<Table<'py>> {
    let terms = waves(&scenarios, misfit_var, sharp)?.terms(frequency);
    PyArray1::from_vec(scenarios.py(), terms).reshape([3, scenarios.as_array().ncols()])
}
