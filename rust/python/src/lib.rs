//! The extension module `mlsa_rs._core`: it carries work to the engine and results back.

mod blur;
mod compiled;
mod errors;
mod interpreted;
mod models;
mod proxy;
mod sample;
mod work;

use mlsa_core::recursion::{Chain, Cross, NARROW};
use mlsa_core::simd::Path;
use pyo3::prelude::*;

#[pyfunction]
fn usable_cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

#[pymodule]
fn _core(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add("VECTOR_PATH", Path::active().name())?;
    module
        .add("VECTOR_PATHS", Path::available().into_iter().map(Path::name).collect::<Vec<_>>())?;
    module.add("CHAIN_FIELDS", Chain::FIELDS)?;
    module.add("CROSS_FIELDS", Cross::FIELDS)?;
    module.add("NARROW", NARROW)?;
    module.add("TALLY_BINS", mlsa_core::tally::BINS)?;
    module.add("SAME_DATE", mlsa_core::models::SAME_DATE)?;
    module.add_function(wrap_pyfunction!(usable_cores, module)?)?;
    module.add_class::<blur::Law>()?;
    module.add_function(wrap_pyfunction!(blur::curves, module)?)?;
    module.add_class::<models::Model>()?;
    module.add_class::<models::Book>()?;
    module.add_class::<proxy::Proxy>()?;
    module.add_function(wrap_pyfunction!(proxy::columns, module)?)?;
    module.add_function(wrap_pyfunction!(proxy::histogram, module)?)?;
    module.add_function(wrap_pyfunction!(proxy::stratified, module)?)?;
    module.add_function(wrap_pyfunction!(proxy::interpolate, module)?)?;
    module.add_function(wrap_pyfunction!(proxy::spread_sums, module)?)?;
    module.add_function(wrap_pyfunction!(proxy::extended, module)?)?;
    module.add_function(wrap_pyfunction!(sample::noise_curve, module)?)?;
    module.add_function(wrap_pyfunction!(sample::wave_peaks, module)?)?;
    module.add_function(wrap_pyfunction!(sample::wave_terms, module)?)?;
    module.add_class::<work::Pool>()?;
    module.add_class::<work::Task>()?;
    module.add_function(wrap_pyfunction!(work::compute, module)?)?;
    module.add_function(wrap_pyfunction!(work::begin, module)?)?;
    module.add_function(wrap_pyfunction!(work::advance, module)?)
}
