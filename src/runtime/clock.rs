//! The door that every read and write goes through, to be timed and counted.
//!
//! Clocks are only ever reported: no solver decides by them.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

thread_local! {
    /// The share of the computation that stands still while this thread waits.
    static SHARE: Cell<f64> = const { Cell::new(1.0) };
    static IS_INSIDE: Cell<bool> = const { Cell::new(false) };
}

/// Runs `work` as a thread that does this `share` of the computation: 0 if it only fetches for another.
pub(crate) fn with_share<T>(share: f64, work: impl FnOnce() -> T) -> T {
    let before = SHARE.replace(share);
    let result = work();
    SHARE.set(before);
    result
}

#[derive(Debug, Default)]
pub(crate) struct Clocks {
    /// Reading, decoding and writing, summed over threads.
    pub io: Clock,
    /// The wall time that computation lost to it.
    pub io_wait: Clock,
    bytes: AtomicU64,
}

impl Clocks {
    /// Times `work` as I/O. What it calls may go through the door again, and is timed once.
    pub fn time_io<T>(&self, work: impl FnOnce() -> T) -> T {
        if IS_INSIDE.replace(true) {
            return work();
        }
        let start = Instant::now();
        let result = work();
        let spent = start.elapsed();
        IS_INSIDE.set(false);
        self.io.add(spent);
        self.io_wait.add(spent.mul_f64(SHARE.get()));
        result
    }

    /// Times a read or a write, which returns the bytes that it moved.
    pub fn transfer(&self, work: impl FnOnce() -> std::io::Result<usize>) -> std::io::Result<usize> {
        self.time_io(work).inspect(|&count| _ = self.bytes.fetch_add(count as u64, Relaxed))
    }

    /// All that has been read and written.
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wait_counts_once_and_by_its_threads_share() {
        for share in [1.0, 0.25, 0.0] {
            let (clocks, start) = (Clocks::default(), Instant::now());
            let pause = || std::thread::sleep(Duration::from_millis(2));
            with_share(share, || clocks.time_io(|| clocks.time_io(pause)));
            assert!((0.002..=start.elapsed().as_secs_f64()).contains(&clocks.io.seconds()));
            assert!((clocks.io_wait.seconds() - share * clocks.io.seconds()).abs() < 1e-8);
        }
    }
}
