//! Two ways to share work between threads, both with results that do not depend on timing.

use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;

use super::with_share;
use crate::error::Result;

/// Runs `work` on every lane's state at once, the first on this thread. Returns the first lane's error.
pub(crate) fn in_lanes<S: Send>(
    lanes: &mut [S],
    work: impl Fn(usize, &mut S) -> Result<()> + Sync,
) -> Result<()> {
    let Some((first, others)) = lanes.split_first_mut() else { return Ok(()) };
    let share = 1.0 / (others.len() + 1) as f64;
    let work = &|lane, state: &mut S| with_share(share, || work(lane, state));
    thread::scope(|scope| {
        let threads: Vec<_> =
            others.iter_mut().zip(1..).map(|(state, lane)| scope.spawn(move || work(lane, state))).collect();
        let own = work(0, first);
        threads.into_iter().fold(own, |outcome, thread| {
            outcome.and(thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        })
    })
}

/// Runs `work` on a thread that ends with it, and so takes its thread-local memory along.
pub(crate) fn on_own_thread(work: impl FnOnce() -> Result<()> + Send) -> Result<()> {
    thread::scope(|scope| scope.spawn(work).join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
}

/// An ordered parallel map. A free lane calls `take` to fill its state with the next task, until
/// that returns false; then `work`, beside the other lanes; then `finish`, in the order of taking.
/// The error returned is that of the earliest task that failed.
pub(crate) fn relay<S: Send>(
    lanes: &mut [S],
    take: impl FnMut(&mut S) -> Result<bool> + Send,
    work: impl Fn(&mut S) -> Result<()> + Sync,
    finish: impl FnMut(&mut S) -> Result<()> + Send,
) -> Result<()> {
    relay_then(lanes, take, work, finish, |_| Ok(()))
}

/// The same with more work for each task after its turn, again beside the other lanes.
pub(crate) fn relay_then<S: Send>(
    lanes: &mut [S],
    take: impl FnMut(&mut S) -> Result<bool> + Send,
    work: impl Fn(&mut S) -> Result<()> + Sync,
    finish: impl FnMut(&mut S) -> Result<()> + Send,
    afterwards: impl Fn(&mut S) -> Result<()> + Sync,
) -> Result<()> {
    let intake = Mutex::new(Intake { take, tickets: 0, open: true });
    let finish = Mutex::new(finish);
    let turns = Turns::default();
    in_lanes(lanes, |_, state| {
        let _release_the_others = AbortOnPanic(&turns);
        while let Some((ticket, taken)) = { lock(&intake).next(state) } {
            let worked = taken.and_then(|()| work(state));
            if !turns.wait_for(ticket) {
                break;
            }
            let finished = worked.and_then(|()| lock(&finish)(state));
            turns.set(finished.is_ok().then_some(ticket + 1));
            finished?;
            afterwards(state).inspect_err(|_| turns.set(None))?;
        }
        Ok(())
    })
}

/// A panic elsewhere is passed on when its thread is joined, so poison needs no handling here.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

struct Intake<F> {
    take: F,
    tickets: u64,
    open: bool,
}

impl<F> Intake<F> {
    fn next<S>(&mut self, state: &mut S) -> Option<(u64, Result<()>)>
    where
        F: FnMut(&mut S) -> Result<bool>,
    {
        let taken = if self.open { (self.take)(state) } else { Ok(false) };
        self.open = matches!(taken, Ok(true));
        self.tickets += 1;
        (!matches!(taken, Ok(false))).then(|| (self.tickets - 1, taken.map(drop)))
    }
}

/// The ticket that may finish next, or none once a task has failed.
struct Turns(Mutex<Option<u64>>, Condvar);

impl Default for Turns {
    fn default() -> Self {
        Self(Mutex::new(Some(0)), Condvar::new())
    }
}

impl Turns {
    fn wait_for(&self, ticket: u64) -> bool {
        let waiting = |turn: &mut Option<u64>| turn.is_some_and(|turn| turn != ticket);
        self.1.wait_while(lock(&self.0), waiting).unwrap_or_else(PoisonError::into_inner).is_some()
    }

    fn set(&self, next: Option<u64>) {
        let mut turn = lock(&self.0);
        *turn = turn.and(next);
        self.1.notify_all();
    }
}

struct AbortOnPanic<'a>(&'a Turns);

impl Drop for AbortOnPanic<'_> {
    fn drop(&mut self) {
        if thread::panicking() {
            self.0.set(None);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::Error;

    #[test]
    fn relay_finishes_in_order_and_reports_the_earliest_failure() {
        let (mut tasks, mut finished) = (0..1000, Vec::new());
        let outcome = relay(
            &mut [0; 4],
            |task| Ok(tasks.next().map(|next| *task = next).is_some()),
            |&mut task| if task >= 700 { Err(Error::input(format!("task {task}"))) } else { Ok(()) },
            |&mut task| {
                finished.push(task);
                Ok(())
            },
        );
        assert_eq!(outcome.unwrap_err().to_string(), "task 700");
        assert!(finished.into_iter().eq(0..700));
    }
}
