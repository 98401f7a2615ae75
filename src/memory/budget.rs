//! Counts the bytes that have been granted against the limit.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::{KIB, MIB, format_size};
use crate::error::{Error, ErrorKind, Result};

/// Kept back for the program's code, its stack and the small allocations that nobody counts.
/// It is a constant, not a reading, so that the same flags always give the same plan.
const PROGRAM_BYTES: usize = 8 * MIB;

/// Kept back for each thread's stack and allocator arena.
const THREAD_BYTES: usize = 128 * KIB;

/// A shared account of memory. Clones draw on the same account.
#[derive(Clone, Debug)]
pub(crate) struct Budget(Arc<Account>);

#[derive(Debug)]
struct Account {
    limit: usize,
    used: AtomicUsize,
}

impl Budget {
    /// The least limit that leaves room to do anything.
    pub const MINIMUM: usize = 13 * MIB;

    pub fn new(limit: usize, threads: usize) -> Self {
        let used = AtomicUsize::new(PROGRAM_BYTES + threads * THREAD_BYTES);
        Self(Arc::new(Account { limit, used }))
    }

    /// Keeps `bytes` back for good.
    pub fn without(self, bytes: usize) -> Self {
        self.0.used.fetch_add(bytes, Relaxed);
        self
    }

    /// An account of its own for `bytes` of this one, so that work beside other work does not depend on timing.
    pub fn set_aside(&self, bytes: usize, purpose: &str) -> Result<(Self, Reservation)> {
        let (held, limit) = (self.reserve(bytes, purpose)?, self.0.limit);
        Ok((Self(Arc::new(Account { limit, used: AtomicUsize::new(limit - bytes) })), held))
    }

    pub fn limit(&self) -> usize {
        self.0.limit
    }

    pub fn available(&self) -> usize {
        self.0.limit.saturating_sub(self.0.used.load(Relaxed))
    }

    /// Takes `bytes` until the reservation is dropped. `purpose` names them in the error.
    pub fn reserve(&self, bytes: usize, purpose: &str) -> Result<Reservation> {
        let take = |used: usize| used.checked_add(bytes).filter(|&total| total <= self.0.limit);
        match self.0.used.fetch_update(Relaxed, Relaxed, take) {
            Ok(_) => Ok(Reservation { budget: self.clone(), bytes }),
            Err(_) => Err(self.shortfall(bytes, purpose)),
        }
    }

    /// Fails now if a whole phase would not fit, so that the error names a limit that would do.
    pub fn require(&self, bytes: usize, purpose: &str) -> Result<()> {
        if bytes <= self.available() { Ok(()) } else { Err(self.shortfall(bytes, purpose)) }
    }

    /// The error for `bytes` more than are in use now.
    pub fn shortfall(&self, bytes: usize, purpose: &str) -> Error {
        // Buffers are sized as shares of the limit, so a larger limit needs some room on top.
        let needed = self.0.used.load(Relaxed).saturating_add(bytes);
        let enough = needed.saturating_add(needed / 4).div_ceil(MIB) + 1;
        let limit = format_size(self.0.limit as u64);
        let message =
            format!("--mem-limit {limit} is too small for {purpose}; use --mem-limit {enough}M or more");
        Error::new(ErrorKind::Memory, message)
    }
}

/// Bytes taken from a [`Budget`], given back on drop.
#[derive(Debug)]
pub(crate) struct Reservation {
    budget: Budget,
    bytes: usize,
}

impl Reservation {
    pub fn budget(&self) -> &Budget {
        &self.budget
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Gives back all above `bytes`.
    pub fn shrink_to(&mut self, bytes: usize) {
        self.budget.0.used.fetch_sub(self.bytes.saturating_sub(bytes), Relaxed);
        self.bytes = self.bytes.min(bytes);
    }

    pub fn grow(&mut self, bytes: usize) -> Result<()> {
        self.bytes += std::mem::take(&mut self.budget.reserve(bytes, "the names of the features")?.bytes);
        Ok(())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.budget.0.used.fetch_sub(self.bytes, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reservations_come_back_when_dropped() {
        let budget = Budget::new(16 * MIB, 2);
        let before = budget.available();
        let held = budget.reserve(before, "a test").unwrap();
        assert_eq!(budget.reserve(1, "a test").unwrap_err().kind(), ErrorKind::Memory);
        drop(held);
        assert_eq!(budget.available(), before);
    }

    #[test]
    fn a_share_has_what_was_set_aside_and_no_more() {
        let budget = Budget::new(16 * MIB, 2);
        let before = budget.available();
        let (share, _held) = budget.set_aside(MIB, "a test").unwrap();
        let _taken = share.reserve(MIB, "a test").unwrap();
        assert!(share.reserve(1, "a test").is_err() && budget.available() == before - MIB);
    }
}
