//! Threads that belong to one call, and the flag that calls their work off.
//!
//! Rayon's global pool is never used: it would outlive the call, and hang a forked child.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, channel};
use std::thread::JoinHandle;

use rayon::prelude::*;

use crate::{Error, Job, Model, Result};

/// A flag that work looks at between batches.
#[derive(Debug, Default)]
pub struct Cancel(AtomicBool);

impl Cancel {
    /// Calls the work off.
    pub fn set(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    /// Fails once the work has been called off.
    pub fn check(&self) -> Result<()> {
        if self.0.load(Ordering::Relaxed) { Err(Error::Cancelled) } else { Ok(()) }
    }
}

/// Worker threads. Dropping the pool cancels its work and waits for them to end.
pub struct Pool {
    rayon: Option<rayon::ThreadPool>,
    threads: Vec<JoinHandle<()>>,
    cancel: Arc<Cancel>,
}

impl Pool {
    /// Starts `workers` threads.
    pub fn new(workers: usize) -> Result<Self> {
        let mut threads = Vec::new();
        let rayon = rayon::ThreadPoolBuilder::new()
            .num_threads(workers)
            .spawn_handler(|thread| {
                // A model may run an interpreter on this stack, so give it a main thread's.
                let builder = std::thread::Builder::new().name("mlsa-worker".into());
                threads.push(builder.stack_size(8 << 20).spawn(|| thread.run())?);
                Ok(())
            })
            .build()?;
        Ok(Self { rayon: Some(rayon), threads, cancel: Arc::default() })
    }

    /// Starts some units of each job. The receiver gets all their outputs at once, in order.
    pub fn submit(
        &self,
        model: Arc<dyn Model>,
        work: Vec<(Job, Range<u64>)>,
    ) -> Receiver<Result<Vec<Vec<f64>>>> {
        let (sender, receiver) = channel();
        let cancel = Arc::clone(&self.cancel);
        self.rayon.as_ref().expect("only drop takes the pool").spawn_fifo(move || {
            let units: Vec<_> = (work.iter())
                .flat_map(|(job, indices)| indices.clone().map(move |index| (job, index)))
                .collect();
            let outputs = (units.into_par_iter().with_max_len(1))
                .map(|(job, index)| job.run(&*model, index, &cancel))
                .collect();
            // A caller that has stopped listening wants no answer.
            sender.send(outputs).ok();
        });
        receiver
    }

    /// Calls all work off, without waiting for it to stop.
    pub fn cancel(&self) {
        self.cancel.set();
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.cancel();
        self.rayon = None;
        for thread in self.threads.drain(..) {
            // Jobs catch their own panics, so there is nothing to learn from the result.
            thread.join().ok();
        }
    }
}
