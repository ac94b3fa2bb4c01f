//! The handle by which Python holds any kind of model.

use std::sync::Arc;

use mlsa_core::models::{BachelierSwap, OptionBook, ParticipatingLife, QuadraticOption};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::compiled::Compiled;
use crate::errors::parse;
use crate::interpreted::Interpreted;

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
}
