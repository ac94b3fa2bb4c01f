//! Value-at-Risk and Expected Shortfall of a loss X = E[phi(Y, Z) | Y], by nested simulation.
//!
//! Implement [`Model`], then run one of the paper's schemes with [`scheme::Scheme::solve`]. The
//! paper is "Asymptotic Error Analysis of Multilevel Stochastic Approximations for the
//! Value-at-Risk and Expected Shortfall" (arXiv 2311.15333).
//!
//! Those two, and the types in their signatures and fields, are the crate's interface. Whatever
//! else is public serves the Python package, and may change.

#![forbid(unsafe_code)]

#[doc(hidden)]
pub mod basis;
#[doc(hidden)]
pub mod blur;
#[doc(hidden)]
pub mod buffer;
mod error;
#[doc(hidden)]
pub mod histogram;
mod job;
#[doc(hidden)]
pub mod math;
mod model;
#[doc(hidden)]
pub mod models;
mod nested;
#[doc(hidden)]
pub mod noise;
mod pool;
#[doc(hidden)]
pub mod proxy;
pub mod recursion;
pub mod scheme;
#[doc(hidden)]
pub mod simd;
#[doc(hidden)]
pub mod strata;
pub mod stream;
#[doc(hidden)]
pub mod survey;
#[doc(hidden)]
pub mod tally;
#[doc(hidden)]
pub mod waves;
mod ziggurat;

use simd::vectorised;

pub use error::{Error, Result};
#[doc(hidden)]
pub use job::Job;
pub use model::{Model, Scenarios};
#[doc(hidden)]
pub use pool::{Cancel, Pool};
pub use stream::Stream;
