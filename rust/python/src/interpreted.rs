//! A model of NumPy functions. The GIL is taken once for each whole batch.
//!
//! The Python adapter checks shapes and converts types; this side only passes arrays on.

use mlsa_core::{Model, Result, Scenarios, Stream};
use numpy::{PyArray1, PyReadonlyArray1, PyReadonlyArray2, PyUntypedArrayMethods};
use pyo3::intern;
use pyo3::prelude::*;

use crate::errors::{ModelError, from_python};

pub struct Interpreted {
    pub adapter: Py<PyAny>,
    pub batch: usize,
}

/// The adapter's own record of the batch.
fn original(scenarios: &Scenarios) -> &Py<PyAny> {
    let extra = scenarios.extra.as_ref().and_then(|extra| extra.downcast_ref());
    extra.expect("a model is only shown its own scenarios")
}

fn seed(stream: &mut Stream) -> [u64; 3] {
    let [a, b, c, ..] = stream.bits();
    [a, b, c]
}

/// Shows `read` the `count` losses in `values`, without the GIL.
fn lend(
    values: &Bound<'_, PyAny>,
    count: usize,
    mut read: impl FnMut(&[f64]) + Send,
) -> PyResult<()> {
    let array: PyReadonlyArray1<f64> = values.extract()?;
    let losses = array.as_slice()?;
    if losses.len() != count {
        return Err(ModelError::new_err("the model returned the wrong number of losses"));
    }
    values.py().detach(|| read(losses));
    Ok(())
}

impl Interpreted {
    fn with<T>(&self, call: impl FnOnce(&Bound<'_, PyAny>) -> PyResult<T>) -> Result<T> {
        Python::attach(|py| call(self.adapter.bind(py))).map_err(from_python)
    }

    fn draw(
        &self,
        stream: &mut Stream,
        scenarios: &Scenarios,
        rows: &[usize],
        count: usize,
        read: impl FnMut(&[f64]) + Send,
    ) -> Result<()> {
        self.with(|adapter| {
            let picked = PyArray1::from_iter(adapter.py(), rows.iter().map(|&row| row as isize));
            let arguments = (seed(stream), original(scenarios), picked, count / rows.len());
            lend(&adapter.call_method1(intern!(adapter.py(), "inner"), arguments)?, count, read)
        })
    }
}

impl Model for Interpreted {
    fn outer(&self, stream: &mut Stream, count: usize) -> Result<Scenarios> {
        self.with(|adapter| {
            let drawn = adapter.call_method1("outer", (seed(stream), count))?;
            let (batch, factors): (Py<PyAny>, PyReadonlyArray2<f64>) = drawn.extract()?;
            let (width, values) = (factors.shape()[1], factors.as_slice()?.to_vec());
            Ok(Scenarios { width, values, extra: Some(Box::new(batch)) })
        })
    }

    fn inner(
        &self,
        stream: &mut Stream,
        scenarios: &Scenarios,
        rows: &[usize],
        losses: &mut [f64],
    ) -> Result<()> {
        self.draw(stream, scenarios, rows, losses.len(), |drawn| losses.copy_from_slice(drawn))
    }

    fn lend(
        &self,
        stream: &mut Stream,
        scenarios: &Scenarios,
        rows: &[usize],
        room: &mut [f64],
        read: &mut (dyn FnMut(&[f64]) + Send),
    ) -> Result<()> {
        self.draw(stream, scenarios, rows, room.len(), read)
    }

    fn exact(&self, scenarios: &Scenarios, losses: &mut [f64]) -> Result<()> {
        self.with(|adapter| {
            let values = adapter.call_method1("exact", (original(scenarios),))?;
            lend(&values, losses.len(), |exact| losses.copy_from_slice(exact))
        })
    }

    fn batch(&self) -> usize {
        self.batch
    }

    fn independent_paths(&self) -> bool {
        false
    }

    fn host(&self, unit: &mut (dyn FnMut() + Send)) {
        // This keeps the thread's Python state, which would else be made anew for every batch.
        Python::attach(|py| py.detach(unit));
    }

    fn show(&self, scenarios: &Scenarios, row: usize) -> String {
        self.with(|adapter| adapter.call_method1("show", (original(scenarios), row))?.extract())
            .unwrap_or_else(|_| format!("in row {row} of its batch"))
    }
}
