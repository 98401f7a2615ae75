//! How long jobs tell of their progress without printing.

/// Hears of a job's progress, and can stop it. Its methods may be called from any of the job's threads.
///
/// ```
/// use std::sync::Arc;
/// use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
///
/// use bmtrain::{Dataset, Observer, Pass, Problem, Resources, Settings, Status};
///
/// struct Impatient(AtomicU64);
///
/// impl Observer for Impatient {
///     fn pass(&self, pass: &Pass) {
///         self.0.store(pass.number, Relaxed);
///     }
///     fn interrupted(&self) -> bool {
///         self.0.load(Relaxed) >= 3
///     }
/// }
///
/// let mut resources = Resources::default();
/// resources.set_observer(Arc::new(Impatient(AtomicU64::new(0))));
/// let data = Dataset::open("fixtures/breast-cancer.svm", &resources)?;
/// let fit = bmtrain::fit(&data, &Problem::default(), &Settings::default())?;
/// assert_eq!(fit.report.status, Status::Interrupted);
/// # Ok::<(), bmtrain::Error>(())
/// ```
pub trait Observer: Send + Sync {
    /// A stage begins that has this much `work`, in units of its own, if that is known. Training does its work once
    /// in every pass.
    fn begin(&self, _stage: &str, _work: Option<u64>) {}

    /// The current stage has done more of its `work`.
    fn advance(&self, _work: u64) {}

    /// A solver has read the data once more.
    fn pass(&self, _pass: &Pass) {}

    /// Something that the user may like to know, such as a choice made for them.
    fn note(&self, _message: &str) {}

    /// A guess that could be wrong, which the user should hear of even if they asked for quiet.
    fn warning(&self, _message: &str) {}

    /// Whether to stop. A fit then gives its best model, if it has one, and other jobs fail with
    /// [`ErrorKind::Interrupted`](crate::ErrorKind::Interrupted).
    fn interrupted(&self) -> bool {
        false
    }
}

/// Where a run stands after a pass.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Pass {
    /// From 1.
    pub number: u64,
    /// The part of the solver that made it.
    pub phase: &'static str,
    /// The objective of the best model so far.
    pub primal: f64,
    /// The share of that which the best bound leaves open.
    pub gap: Option<f64>,
    /// What a solver without a bound holds against the tolerance.
    pub residual: Option<f64>,
    /// Since the run began.
    pub seconds: f64,
}

pub(crate) struct Unobserved;

impl Observer for Unobserved {}
