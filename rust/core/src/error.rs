//! What can go wrong in the engine.

/// A result of the engine.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a piece of work has no result.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A model gave a loss that no sum can hold.
    #[error(
        "{function} returned {value:e} for the scenario {scenario}; \
         losses must be finite, and below 1e100 in size"
    )]
    BadLoss {
        /// The model's function at fault.
        function: &'static str,
        /// The first bad loss.
        value: f64,
        /// The scenario, as [`crate::Model::show`] gives it.
        scenario: String,
    },
    /// An exact loss was asked of a model that has none.
    #[error("this model has no exact loss")]
    NoExactLoss,
    /// A model's own error.
    #[error(transparent)]
    Model(Box<dyn std::error::Error + Send + Sync>),
    /// The work was called off.
    #[error("the work was cancelled")]
    Cancelled,
    /// Threads could not be started.
    #[error("could not start the worker threads: {0}")]
    Threads(#[from] rayon::ThreadPoolBuildError),
    /// A panic, caught before it could take the process down.
    #[error("internal error: {0}")]
    Panic(String),
}
