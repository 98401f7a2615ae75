//! Adds up the time spent on I/O. Clocks are only ever reported: no solver decides by them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

#[derive(Debug, Default)]
pub(crate) struct Clocks {
    /// Reading, decoding and writing, summed over threads.
    pub io: Clock,
    /// The wall time that computation lost to it.
    pub io_wait: Clock,
}

impl Clocks {
    /// Times I/O that one of `lanes` computing threads does itself, and so waits for.
    pub fn blocking<T>(&self, lanes: usize, work: impl FnOnce() -> T) -> T {
        let start = Instant::now();
        let result = work();
        let spent = start.elapsed();
        self.io.add(spent);
        self.io_wait.add(spent / lanes as u32);
        result
    }
}

#[derive(Debug, Default)]
pub(crate) struct Clock(AtomicU64);

impl Clock {
    pub fn time<T>(&self, work: impl FnOnce() -> T) -> T {
        let start = Instant::now();
        let result = work();
        self.add(start.elapsed());
        result
    }

    fn add(&self, spent: Duration) {
        self.0.fetch_add(spent.as_nanos() as u64, Relaxed);
    }

    pub fn seconds(&self) -> f64 {
        self.0.load(Relaxed) as f64 * 1e-9
    }
}
