//! Runs units of work with the GIL released.

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use mlsa_core::recursion::{Iterates, Steps};
use mlsa_core::{Cancel, Error, Job};
use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;

use crate::errors::{parse, to_python};
use crate::models::Model;

type Outputs = mlsa_core::Result<Vec<Vec<f64>>>;
type Arrays<'py> = Vec<Bound<'py, PyArray1<f64>>>;

fn read(work: Vec<(String, u64, u64)>) -> PyResult<Vec<(Job, std::ops::Range<u64>)>> {
    work.into_iter().map(|(job, from, to)| Ok((parse(&job)?, from..to))).collect()
}

fn arrays(py: Python<'_>, outputs: Outputs) -> PyResult<Arrays<'_>> {
    Ok(outputs.map_err(to_python)?.into_iter().map(|one| PyArray1::from_vec(py, one)).collect())
}

/// Worker threads for one call.
#[pyclass(module = "mlsa_rs._core")]
pub struct Pool(Option<mlsa_core::Pool>);

#[pymethods]
impl Pool {
    #[new]
    fn new(workers: usize) -> PyResult<Self> {
        Ok(Self(Some(mlsa_core::Pool::new(workers).map_err(to_python)?)))
    }

    fn submit(&self, model: &Model, work: Vec<(String, u64, u64)>) -> PyResult<Task> {
        let pool = self.0.as_ref().ok_or_else(|| to_python(Error::Cancelled))?;
        Ok(Task(Mutex::new(pool.submit(Arc::clone(&model.0), read(work)?))))
    }

    fn cancel(&self) {
        self.0.iter().for_each(mlsa_core::Pool::cancel);
    }

    fn close(&mut self, py: Python<'_>) {
        // The threads may need the GIL to finish a batch.
        let pool = self.0.take();
        py.detach(|| drop(pool));
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if self.0.is_some() {
            Python::attach(|py| self.close(py));
        }
    }
}

/// Work under way on a pool.
#[pyclass(frozen, module = "mlsa_rs._core")]
pub struct Task(Mutex<Receiver<Outputs>>);

#[pymethods]
impl Task {
    fn poll<'py>(&self, py: Python<'py>, seconds: f64) -> PyResult<Option<Arrays<'py>>> {
        let wait = || {
            let receiver = self.0.lock().map_err(|_| RecvTimeoutError::Disconnected)?;
            receiver.recv_timeout(Duration::from_secs_f64(seconds))
        };
        match py.detach(wait) {
            Ok(outputs) => arrays(py, outputs).map(Some),
            Err(RecvTimeoutError::Timeout) => Ok(None),
            Err(RecvTimeoutError::Disconnected) => Err(to_python(Error::Cancelled)),
        }
    }
}

/// Runs work on the calling thread.
#[pyfunction]
pub fn compute<'py>(
    py: Python<'py>,
    model: &Model,
    work: Vec<(String, u64, u64)>,
) -> PyResult<Arrays<'py>> {
    let (work, cancel) = (read(work)?, Cancel::default());
    let units =
        work.iter().flat_map(|(job, indices)| indices.clone().map(move |index| (job, index)));
    arrays(py, py.detach(|| units.map(|(job, index)| job.run(&*model.0, index, &cancel)).collect()))
}

/// The saved state of one level of a run before its first step.
#[pyfunction]
pub fn begin(py: Python<'_>, start: [f64; 2]) -> Bound<'_, PyArray1<f64>> {
    PyArray1::from_vec(py, Iterates::new(start).save(0))
}

/// Steps a saved state through more losses. Returns a row for each of the ascending `stops`: that
/// number of steps, and the state then.
#[pyfunction]
pub fn advance<'py>(
    py: Python<'py>,
    row: Vec<f64>,
    steps: &str,
    losses: PyReadonlyArray1<f64>,
    stops: Vec<u64>,
) -> PyResult<Bound<'py, PyArray1<f64>>> {
    let (steps, losses) = (parse::<Steps>(steps)?, losses.as_slice()?);
    let rows = py.detach(|| {
        let (first, mut state) = (row[0] as u64, Iterates::restore(&row[1..]));
        let (fine, coarse) = losses.split_at(stops.last().map_or(0, |last| last - first) as usize);
        let (mut rows, mut done) = (Vec::new(), first);
        for stop in stops {
            let part = (done - first) as usize..(stop - first) as usize;
            let coarse = coarse.get(part.clone()).unwrap_or_default();
            mlsa_core::scheme::advance(&mut state, &steps, done, &fine[part], coarse);
            rows.push(stop as f64);
            rows.extend(state.save(0));
            done = stop;
        }
        rows
    });
    Ok(PyArray1::from_vec(py, rows))
}
