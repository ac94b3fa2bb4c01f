//! The handle by which Python holds any kind of model.

use std::sync::Arc;

use mlsa_core::models::{BachelierSwap, OptionBook, ParticipatingLife, QuadraticOption};
use mlsa_core::stream::Key;
use mlsa_core::{Scenarios, Stream};
use numpy::{PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::compiled::Compiled;
use crate::errors::{parse, to_python};
use crate::interpreted::Interpreted;

fn scenarios_of(array: &PyReadonlyArray2<f64>) -> PyResult<Scenarios> {
    Ok(Scenarios {
        width: array.as_array().ncols(),
        values: array.as_slice()?.to_vec(),
        extra: None,
    })
}

fn rows_of(rows: &PyReadonlyArray1<isize>) -> Vec<usize> {
    rows.as_array().iter().map(|&row| row as usize).collect()
}

/// An option book, valued by formula where it can be.
#[pyclass(frozen, module = "mlsa_rs._core")]
pub struct Book(OptionBook);

#[pymethods]
impl Book {
    #[new]
    fn new(parameters: &str) -> PyResult<Self> {
        parse(parameters).map(Self)
    }

    fn losses<'py>(
        &self,
        key: Key,
        index: u64,
        batch: PyReadonlyArray2<'py, f64>,
        rows: PyReadonlyArray1<isize>,
        paths: usize,
        parts: usize,
    ) -> PyResult<Bound<'py, PyArray2<f64>>> {
        let (py, scenarios, rows) = (batch.py(), scenarios_of(&batch)?, rows_of(&rows));
        let shape = [rows.len(), parts];
        let losses = py.detach(move || {
            self.0.losses(&mut Stream::new(key, index), &scenarios, &rows, paths, parts)
        });
        PyArray1::from_vec(py, losses).reshape(shape)
    }

    fn today(&self, parts: usize) -> Vec<f64> {
        self.0.today(parts)
    }

    fn sketch<'py>(
        &self,
        asset: usize,
        logs: PyReadonlyArray1<'py, f64>,
    ) -> PyResult<Bound<'py, PyArray1<f64>>> {
        Ok(PyArray1::from_vec(logs.py(), self.0.sketch(asset, logs.as_slice()?)))
    }
}

#[pyclass(frozen, module = "mlsa_rs._core")]
pub struct Model(pub Arc<dyn mlsa_core::Model>);

#[pymethods]
impl Model {
    #[staticmethod]
    fn builtin(name: &str, parameters: &str) -> PyResult<Self> {
        Ok(Self(match name {
            "BachelierSwap" => Arc::new(parse::<BachelierSwap>(parameters)?),
            "QuadraticOption" => Arc::new(parse::<QuadraticOption>(parameters)?),
            "ParticipatingLife" => Arc::new(parse::<ParticipatingLife>(parameters)?),
            "OptionBook" => Arc::new(parse::<OptionBook>(parameters)?),
            _ => return Err(PyValueError::new_err(format!("no built-in model is named {name}"))),
        }))
    }

    #[staticmethod]
    fn interpreted(adapter: Py<PyAny>, batch: usize) -> Self {
        Self(Arc::new(Interpreted { adapter, batch }))
    }

    #[staticmethod]
    fn compiled(adapter: &Bound<'_, PyAny>) -> PyResult<Self> {
        Ok(Self(Arc::new(Compiled::new(adapter)?)))
    }

    /// `count` scenarios of a model in machine code, one a row.
    fn draw<'py>(
        &self,
        py: Python<'py>,
        key: Key,
        index: u64,
        count: usize,
    ) -> PyResult<Bound<'py, PyArray2<f64>>> {
        let drawn = py.detach(|| self.0.outer(&mut Stream::new(key, index), count));
        let Scenarios { width, values, .. } = drawn.map_err(to_python)?;
        PyArray1::from_vec(py, values).reshape([count, width])
    }

    /// The mean of `paths` payoffs for each of `rows` of a batch: an array from `draw`, or the
    /// adapter's own record for a model of NumPy functions.
    fn means<'py>(
        &self,
        key: Key,
        index: u64,
        batch: &Bound<'py, PyAny>,
        rows: PyReadonlyArray1<isize>,
        paths: usize,
        mirrored: bool,
    ) -> PyResult<Bound<'py, PyArray1<f64>>> {
        let scenarios = match batch.extract::<PyReadonlyArray2<f64>>() {
            Ok(array) => scenarios_of(&array)?,
            Err(_) => {
                Scenarios { extra: Some(Box::new(batch.clone().unbind())), ..Scenarios::default() }
            }
        };
        let rows = rows_of(&rows);
        let means = batch.py().detach(move || {
            let mut stream = Stream::new(key, index);
            mlsa_core::survey::means(&*self.0, &mut stream, &scenarios, &rows, paths, mirrored)
        });
        Ok(PyArray1::from_vec(batch.py(), means.map_err(to_python)?))
    }
}
