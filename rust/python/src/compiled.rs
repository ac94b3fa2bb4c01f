//! A model compiled by Numba, called through C function pointers without the GIL.

use mlsa_core::buffer::with_scratch;
use mlsa_core::{Error, Model, Result, Scenarios, Stream};
use pyo3::prelude::*;

use crate::errors::{ModelError, from_python};

/// Both loops take scenarios, rows, their count, draws a row, normals and the output. They return
/// zero unless the user's function raised.
type Loop =
    unsafe extern "C" fn(*const f64, *const usize, usize, usize, *const f64, *mut f64) -> usize;

/// Normals drawn for one call: few enough to stay in the fastest cache.
const NORMALS: usize = 1536;

pub struct Compiled {
    /// Keeps the machine code alive, and repeats a failed call in Python to learn why it failed.
    adapter: Py<PyAny>,
    outer_dim: usize,
    inner_dim: usize,
    width: usize,
    prepare: Option<Loop>,
    payoffs: Loop,
}

impl Compiled {
    pub fn new(adapter: &Bound<'_, PyAny>) -> PyResult<Self> {
        let number = |name| adapter.getattr(name)?.extract::<usize>();
        // SAFETY: the adapter's addresses are zero or those of C functions with this signature,
        // which live as long as it does.
        let pointer = |address| unsafe { std::mem::transmute::<usize, Option<Loop>>(address) };
        Ok(Self {
            adapter: adapter.clone().unbind(),
            outer_dim: number("outer_dim")?,
            inner_dim: number("inner_dim")?,
            width: number("width")?,
            prepare: pointer(number("prepare_address")?),
            payoffs: pointer(number("payoffs_address")?)
                .ok_or_else(|| ModelError::new_err("the model is not compiled"))?,
        })
    }

    fn explain(&self, scenario: &[f64], normals: Option<&[f64]>) -> Error {
        from_python(Python::attach(|py| {
            let replayed = self.adapter.call_method1(py, "explain", (scenario, normals));
            replayed.err().unwrap_or_else(|| ModelError::new_err("the compiled function failed"))
        }))
    }
}

impl Model for Compiled {
    fn outer(&self, stream: &mut Stream, count: usize) -> Result<Scenarios> {
        let raw = Scenarios::normal(stream, count, self.outer_dim);
        let Some(prepare) = self.prepare else { return Ok(raw) };
        let mut values = vec![0.0; count * self.width];
        let mut fails = |first: usize, count: usize| {
            let (nothing, normals) = (std::ptr::null(), &raw.values[first * self.outer_dim..]);
            // SAFETY: the loop reads `count` rows of `outer_dim` normals, and writes as many rows.
            unsafe {
                prepare(nothing, nothing.cast(), count, 1, normals.as_ptr(), values.as_mut_ptr())
                    != 0
            }
        };
        if fails(0, count) {
            let row = (0..count).find(|&row| fails(row, 1)).unwrap_or(0);
            return Err(self.explain(raw.row(row), None));
        }
        Ok(Scenarios { width: self.width, values, extra: None })
    }

    fn inner(
        &self,
        stream: &mut Stream,
        scenarios: &Scenarios,
        rows: &[usize],
        losses: &mut [f64],
    ) -> Result<()> {
        assert!(rows.iter().all(|row| (row + 1) * self.width <= scenarios.values.len()));
        let (count, draws) = (losses.len(), losses.len() / rows.len());
        with_scratch(count * self.inner_dim, |normals| {
            stream.normals(normals);
            let (from, to) = (scenarios.values.as_ptr(), losses.as_mut_ptr());
            // SAFETY: the loop reads the scenarios `rows`, checked above, and `inner_dim` normals
            // for each of the `rows.len() * draws` losses that it writes.
            let fails = |rows: &[usize], draws: usize, normals: &[f64]| unsafe {
                (self.payoffs)(from, rows.as_ptr(), rows.len(), draws, normals.as_ptr(), to) != 0
            };
            if fails(rows, draws, normals) {
                let one = |at: usize| {
                    (rows[at / draws], &normals[at * self.inner_dim..][..self.inner_dim])
                };
                let (row, normals) =
                    (0..count).map(one).find(|&(row, z)| fails(&[row], 1, z)).unwrap_or(one(0));
                return Err(self.explain(scenarios.row(row), Some(normals)));
            }
            Ok(())
        })
    }

    fn batch(&self) -> usize {
        (NORMALS / self.inner_dim.max(1)).max(16)
    }
}
