//! When a run ends, and why.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::{Gains, Patience, Settings};
use crate::runtime::Peers;

const PATIENCE: Patience = Patience { gap_left: 0.99, steps: 199, share: 0.5 };
/// A residual, or a bound from one, can stand still far longer.
pub(super) const RESIDUAL_STALL_PASSES: u64 = 1000;

/// Within this gap, rounding is the likely cause of a stall. Tied rows have no audit in twice the precision, so there an
/// exact method that is spent ends the run.
pub(crate) const ROUNDED_GAP: f64 = 1e-9;

/// Why a run ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Status {
    /// The gap is within the tolerance.
    Converged,
    /// The limit on passes was reached.
    MaxPasses,
    /// The limit on time was reached.
    MaxTime,
    /// The last 200 passes, and the later half of them all, had gained less than 1%, or rounding left nothing to gain.
    Stalled,
    /// A signal stopped it.
    Interrupted,
}

/// When to stop.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub tol: f64,
    pub max_passes: Option<u64>,
    pub max_time: Option<Duration>,
    /// When the run began, conversion included.
    pub started: Instant,
    pub can_stall: bool,
}

impl Limits {
    pub fn new(settings: &Settings, started: Instant) -> Self {
        let can_stall =
            settings.stalls_within_limits || (settings.max_passes.is_none() && settings.max_time.is_none());
        Self {
            can_stall,
            tol: settings.tol,
            max_passes: settings.max_passes,
            max_time: settings.max_time,
            started,
        }
    }

    /// The status after `passes`, of which `measured` have measured a model, if the run should end.
    pub fn verdict(
        &self,
        (passes, measured): (u64, u64),
        is_solved: bool,
        stalled: bool,
        peers: &Peers,
    ) -> Option<Status> {
        // The first to be measured is only the starting model, so time never ends a run there.
        let out_of_time = measured > 1 && self.is_out_of_time(peers);
        let endings = [
            (is_solved, Status::Converged),
            (self.max_passes.is_some_and(|most| passes >= most), Status::MaxPasses),
            (out_of_time, Status::MaxTime),
            (self.can_stall && stalled, Status::Stalled),
        ];
        endings.into_iter().find_map(|(reached, status)| reached.then_some(status))
    }

    pub fn is_out_of_time(&self, peers: &Peers) -> bool {
        self.max_time.is_some_and(|most| peers.any(self.started.elapsed() >= most))
    }
}

/// Counts and judges the rounds of a method that has a residual, and no model to keep.
pub(crate) struct Rounds {
    limits: Limits,
    history: History,
    pub count: u64,
}

impl Rounds {
    pub fn begin(settings: &Settings) -> Self {
        Self { limits: Limits::new(settings, Instant::now()), history: History::default(), count: 0 }
    }

    /// Ends a round. Returns the status, if the run should end too.
    pub fn end_one(&mut self, residual: f64, peers: &Peers) -> Option<Status> {
        self.count += 1;
        let stalled = self.history.residual_stalls(self.count, residual);
        self.limits.verdict((self.count, self.count), residual <= self.limits.tol, stalled, peers)
    }
}

/// Watches a whole run for a stall.
#[derive(Serialize, Deserialize)]
pub(crate) struct History {
    gains: Gains,
    /// A running mean of the residuals' logarithms.
    trend: f64,
}

impl Default for History {
    fn default() -> Self {
        Self { gains: Gains::NONE, trend: 0.0 }
    }
}

impl History {
    pub fn stalls(&mut self, gap: f64) -> bool {
        self.gains.note_gap(PATIENCE, gap);
        self.gains.has_stalled(PATIENCE)
    }

    /// The same for a residual. It swings in waves, so its trend over much of the run is watched.
    pub fn residual_stalls(&mut self, pass: u64, residual: f64) -> bool {
        self.trend +=
            (residual.clamp(f64::MIN_POSITIVE, 1e6).ln() - self.trend) * (2.0 / pass as f64).min(1.0);
        self.stalls(self.trend.exp()) && pass >= RESIDUAL_STALL_PASSES
    }
}
