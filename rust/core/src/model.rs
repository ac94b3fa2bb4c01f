//! What the engine asks of a model.

use std::any::Any;
use std::ops::Range;

use crate::buffer::TILE;
use crate::{Error, Result, Stream};

/// A batch of outer scenarios.
#[derive(Default)]
pub struct Scenarios {
    /// Numbers a scenario.
    pub width: usize,
    /// The scenarios, one after the other.
    pub values: Vec<f64>,
    /// Whatever else the model needs to keep with the batch.
    pub extra: Option<Box<dyn Any + Send>>,
}

impl Scenarios {
    /// `count` scenarios of `width` independent standard normals.
    pub fn normal(stream: &mut Stream, count: usize, width: usize) -> Self {
        let mut values = vec![0.0; count * width];
        stream.normals(&mut values);
        Self { width, values, extra: None }
    }

    /// One scenario.
    pub fn row(&self, row: usize) -> &[f64] {
        &self.values[row * self.width..][..self.width]
    }
}

/// A loss that is the mean of a payoff given a scenario. All randomness must come from `stream`.
pub trait Model: Send + Sync {
    /// Draws `count` independent scenarios.
    fn outer(&self, stream: &mut Stream, count: usize) -> Result<Scenarios>;

    /// Fills `losses` with independent payoffs: equally many for each of `rows`, row after row.
    fn inner(
        &self,
        stream: &mut Stream,
        scenarios: &Scenarios,
        rows: &[usize],
        losses: &mut [f64],
    ) -> Result<()>;

    /// Shows `read` the payoffs that [`Model::inner`] gives. A model that has them in memory of its
    /// own can override this, and spare the copy into `room`.
    fn lend(
        &self,
        stream: &mut Stream,
        scenarios: &Scenarios,
        rows: &[usize],
        room: &mut [f64],
        read: &mut (dyn FnMut(&[f64]) + Send),
    ) -> Result<()> {
        self.inner(stream, scenarios, rows, room)?;
        read(room);
        Ok(())
    }

    /// Fills `losses` with every scenario's loss, where a formula gives it.
    fn exact(&self, _scenarios: &Scenarios, _losses: &mut [f64]) -> Result<()> {
        Err(Error::NoExactLoss)
    }

    /// The most payoffs to ask of [`Model::inner`] in one call.
    fn batch(&self) -> usize {
        TILE
    }

    /// Whether it is known that a call never pairs, matches or averages the payoffs of a row.
    fn independent_paths(&self) -> bool {
        true
    }

    /// Runs a `unit` of work. A model can override this to keep something set up between batches.
    fn host(&self, unit: &mut (dyn FnMut() + Send)) {
        unit();
    }

    /// A scenario, for an error message.
    fn show(&self, scenarios: &Scenarios, row: usize) -> String {
        let values = scenarios.row(row);
        let shown = &values[..values.len().min(12)];
        format!("{shown:?}{}", if shown.len() < values.len() { " (cut short)" } else { "" })
    }
}

/// A tile's worth of the payoffs in one call of [`Model::inner`].
pub(crate) struct Part<'a> {
    scenarios: &'a Scenarios,
    rows: &'a [usize],
    draws: usize,
    first: usize,
}

impl<'a> Part<'a> {
    /// Cuts `losses` into tiles.
    pub fn split(
        scenarios: &'a Scenarios,
        rows: &'a [usize],
        losses: &'a mut [f64],
    ) -> impl Iterator<Item = (Self, &'a mut [f64])> {
        let draws = losses.len() / rows.len();
        losses
            .chunks_mut(TILE)
            .enumerate()
            .map(move |(at, tile)| (Self { scenarios, rows, draws, first: at * TILE }, tile))
    }

    /// `draws` payoffs for each of `rows`, which must fit in one tile.
    pub fn whole(scenarios: &'a Scenarios, rows: &'a [usize], draws: usize) -> Self {
        Self { scenarios, rows, draws, first: 0 }
    }

    /// The rows of the call, and the draws of each.
    pub fn shape(&self) -> (usize, usize) {
        (self.rows.len(), self.draws)
    }

    /// Writes each payoff's own scenario's `column` into `out`.
    #[inline(always)]
    pub fn spread(&self, column: usize, out: &mut [f64]) {
        self.for_each_row(
            column,
            out.len(),
            #[inline(always)]
            |value, payoffs| {
                let (blocks, rest) = out[payoffs].as_chunks_mut();
                blocks.fill([value; 8]);
                rest.fill(value);
            },
        );
    }

    /// Calls `visit` with each scenario's `column`, and its share of the tile's `count` payoffs.
    #[inline(always)]
    pub fn for_each_row(
        &self,
        column: usize,
        count: usize,
        mut visit: impl FnMut(f64, Range<usize>),
    ) {
        let (mut start, mut end) = (0, self.draws - self.first % self.draws);
        for &row in &self.rows[self.first / self.draws..] {
            visit(
                self.scenarios.values[row * self.scenarios.width + column],
                start..end.min(count),
            );
            if end >= count {
                return;
            }
            (start, end) = (end, end + self.draws);
        }
    }
}
