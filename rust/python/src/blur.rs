//! The curves and quantiles of a blurred law.

use mlsa_core::blur::{self, Bins};
use numpy::{PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray1};
use pyo3::prelude::*;

type Vector<'py> = PyReadonlyArray1<'py, f64>;

#[pyclass(frozen, module = "mlsa_rs._core")]
pub struct Law([Vec<f64>; 3]);

impl Law {
    fn bins(&self) -> Bins<'_> {
        let [values, masses, variances] = &self.0;
        Bins { values, masses, variances }
    }
}

#[pymethods]
impl Law {
    #[new]
    fn new(values: Vector, masses: Vector, variances: Vector) -> Self {
        Self([values, masses, variances].map(|each| each.as_array().to_vec()))
    }

    fn at(&self, point: f64, width: f64) -> [f64; 3] {
        blur::at(self.bins(), point, width)
    }

    fn quantile(&self, tail: f64, width: f64, sharp: f64) -> f64 {
        blur::quantile(self.bins(), tail, width, sharp)
    }
}

/// The three curves, in rows. There is one width, or one for each gap.
#[pyfunction]
pub fn curves<'py>(gaps: Vector<'py>, widths: Vector<'py>) -> PyResult<Bound<'py, PyArray2<f64>>> {
    let (py, gaps, widths) = (gaps.py(), gaps.as_slice()?, widths.as_slice()?);
    let count = gaps.len();
    let widths = if let [width] = *widths { &vec![width; count] } else { widths };
    let mut out = vec![0.0; 3 * count];
    let (survivals, rest) = out.split_at_mut(count);
    let (excesses, densities) = rest.split_at_mut(count);
    blur::curves(gaps, widths, survivals, excesses, densities);
    PyArray1::from_vec(py, out).reshape([3, count])
}
