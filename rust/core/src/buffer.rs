//! Scratch space that starts on a cache line: a vector that straddles two costs twice as much.

use std::cell::Cell;
use std::ops::{Deref, DerefMut};

const LINE: usize = 64;

/// Payoffs that a built-in model works on at a time, so that its arrays stay in the fastest cache.
pub const TILE: usize = 512;

/// A short, aligned array on the stack.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub struct Tile([f64; TILE]);

impl Tile {
    /// A tile of zeros.
    pub const ZERO: Self = Self([0.0; TILE]);
}

impl Deref for Tile {
    type Target = [f64; TILE];

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl DerefMut for Tile {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

/// An aligned array on the heap that grows on demand.
#[derive(Default)]
pub struct Buffer(Vec<f64>);

impl Buffer {
    /// Room for `len` numbers, holding whatever its last user left.
    pub fn take(&mut self, len: usize) -> &mut [f64] {
        let padded = len + LINE / size_of::<f64>();
        if self.0.len() < padded {
            self.0 = vec![0.0; padded];
        }
        let skip = self.0.as_ptr().addr().wrapping_neg() % LINE / size_of::<f64>();
        &mut self.0[skip..skip + len]
    }
}

/// Lends this thread's spare room for `len` numbers, which spares a model clearing its own.
pub fn with_scratch<T>(len: usize, work: impl FnOnce(&mut [f64]) -> T) -> T {
    thread_local!(static SCRATCH: Cell<Buffer> = Cell::default());
    let mut buffer = SCRATCH.take();
    let result = work(buffer.take(len));
    SCRATCH.set(buffer);
    result
}
