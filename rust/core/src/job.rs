//! Work as plain data. A job and an index make a unit, whose output depends on nothing else.

use std::panic::{AssertUnwindSafe, catch_unwind};

use serde::Deserialize;

use crate::scheme::{Losses, Runs};
use crate::survey::Survey;
use crate::tally::Tally;
use crate::{Cancel, Error, Model, Result};

/// A numbered family of independent units of work.
#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Job {
    /// The losses of one level of a scheme, for the caller to iterate on.
    Losses(Losses),
    /// Whole runs of a scheme.
    Runs(Runs),
    /// Inner means of single scenarios.
    Survey(Survey),
    /// A batch of steps of a weighted scheme.
    Tally(Tally),
}

impl Job {
    /// Computes the unit numbered `index`.
    pub fn run(&self, model: &dyn Model, index: u64, cancel: &Cancel) -> Result<Vec<f64>> {
        let unit = AssertUnwindSafe(|| {
            let mut output = Err(Error::Cancelled);
            model.host(&mut || {
                output = match self {
                    Self::Losses(job) => job.run(model, index, cancel),
                    Self::Runs(job) => job.run(model, index, cancel),
                    Self::Survey(job) => job.run(model, index, cancel),
                    Self::Tally(job) => job.run(model, index, cancel),
                }
            });
            output
        });
        catch_unwind(unit).unwrap_or_else(|panic| {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let text = text.or(panic.downcast_ref::<&str>().copied());
            Err(Error::Panic(text.unwrap_or("a panic").into()))
        })
    }
}
