//! Carries errors between Python and the engine.

use mlsa_core::Error;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

pyo3::import_exception!(mlsa_rs._errors, MlsaError);
pyo3::import_exception!(mlsa_rs._errors, ModelError);

/// Wraps a model's own exception, to be raised again, traceback and all, by [`to_python`].
pub fn from_python(error: PyErr) -> Error {
    Error::Model(Box::new(error))
}

pub fn to_python(error: Error) -> PyErr {
    match error {
        Error::Model(inner) => match inner.downcast::<PyErr>() {
            Ok(raised) => *raised,
            Err(other) => ModelError::new_err(other.to_string()),
        },
        Error::BadLoss { .. } | Error::NoExactLoss => ModelError::new_err(error.to_string()),
        _ => MlsaError::new_err(error.to_string()),
    }
}

/// Reads a job or a model's parameters.
pub fn parse<T: serde::de::DeserializeOwned>(json: &str) -> PyResult<T> {
    serde_json::from_str(json).map_err(|error| PyValueError::new_err(error.to_string()))
}
