//! Value-at-Risk and Expected Shortfall of a loss X = E[phi(Y, Z) | Y], by nested simulation.
//!
//! Implement [`Model`], then run one of the paper's schemes with [`scheme::Scheme::solve`], or hand
//! [`Job`]s to a [`Pool`]. The paper is "Asymptotic Error Analysis of Multilevel Stochastic
//! Approximations for the Value-at-Risk and Expected Shortfall" (arXiv 2311.15333).

pub mod adaptive;
pub mod buffer;
mod error;
mod job;
pub mod math;
mod model;
pub mod models;
mod nested;
mod pool;
pub mod proxy;
pub mod recursion;
pub mod scheme;
pub mod simd;
pub mod stream;
pub mod survey;
mod ziggurat;

use simd::vectorised;

pub use error::{Error, Result};
pub use job::Job;
pub use model::{Model, Scenarios};
pub use pool::{Cancel, Pool};
pub use stream::Stream;
