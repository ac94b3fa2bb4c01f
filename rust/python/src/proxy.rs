//! Loops over many scenarios. Those over a pool run with the GIL released.

use mlsa_core::histogram::BINS;
use mlsa_core::proxy::{Ridge, polyline};
use numpy::{PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::prelude::*;

type RidgeParts<'py> = (Vec<(usize, f64)>, f64, PyReadonlyArray1<'py, f64>);

#[pyclass(frozen, module = "mlsa_rs._core")]
pub struct Proxy(mlsa_core::proxy::Proxy);

#[pymethods]
impl Proxy {
    #[new]
    fn new(ridges: Vec<RidgeParts<'_>>, terms: Vec<(f64, Vec<usize>)>) -> Self {
        let ridge = |(weights, offset, table): RidgeParts<'_>| Ridge {
            weights,
            offset,
            table: table.as_array().to_vec(),
        };
        Self(mlsa_core::proxy::Proxy { ridges: ridges.into_iter().map(ridge).collect(), terms })
    }

    fn predict<'py>(
        &self,
        factors: PyReadonlyArray2<'py, f64>,
    ) -> PyResult<Bound<'py, PyArray1<f64>>> {
        let (py, count, values) = (factors.py(), factors.as_array().nrows(), factors.as_slice()?);
        Ok(PyArray1::from_vec(py, py.detach(|| self.0.predict(values, count))))
    }
}

#[pyfunction]
pub fn interpolate<'py>(
    points: PyReadonlyArray1<'py, f64>,
    knots: PyReadonlyArray1<'py, f64>,
    values: PyReadonlyArray1<'py, f64>,
) -> PyResult<Bound<'py, PyArray1<f64>>> {
    let mut out = vec![0.0; points.as_array().len()];
    polyline(points.as_slice()?, knots.as_slice()?, values.as_slice()?, &mut out);
    Ok(PyArray1::from_vec(points.py(), out))
}

#[pyfunction]
pub fn histogram<'py>(
    values: PyReadonlyArray1<'py, f64>,
    centre: f64,
    scale: f64,
) -> PyResult<Bound<'py, PyArray2<f64>>> {
    let (py, values) = (values.py(), values.as_slice()?);
    let sums = py.detach(|| mlsa_core::histogram::histogram(values, centre, scale));
    PyArray1::from_vec(py, sums.into_flattened()).reshape([BINS, 3])
}
