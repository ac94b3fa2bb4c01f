//! The built-in models. Their parameters arrive checked, and reduced to what sampling needs.

mod book;
mod life;
mod quadratic;
mod swap;

pub use book::{OptionBook, SAME_DATE};
pub use life::ParticipatingLife;
pub use quadratic::QuadraticOption;
pub use swap::BachelierSwap;
