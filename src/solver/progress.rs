//! What all solvers share: the best model and bound so far, the count of passes, and when to stop.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::checkpoint::{Checkpoint, Stage};
use super::task::Task;
use super::{Settings, Solver};
use crate::error::Result;
use crate::store::{Archive, Column};

const STALL_PASSES: u64 = 200;
const STALL_GAIN: f64 = 0.01;

/// Why a run ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Status {
    /// The gap is within the tolerance.
    Converged,
    /// The limit on passes was reached.
    MaxPasses,
    /// The limit on time was reached.
    MaxTime,
    /// After 200 passes or more, the later half of them had gained less than 1%.
    Stalled,
    /// A signal stopped it.
    Interrupted,
}

/// The part of the solver that made a pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(into = "&'static str")]
pub(crate) enum Phase {
    Main(Solver),
    Newton,
    WorkingSet,
}

impl From<Phase> for &'static str {
    fn from(phase: Phase) -> Self {
        match phase {
            Phase::Main(solver) => solver.name(),
            Phase::Newton => "newton",
            Phase::WorkingSet => "working-set",
        }
    }
}

impl From<Solver> for Phase {
    fn from(solver: Solver) -> Self {
        Self::Main(solver)
    }
}

/// How far ADMM's blocks are from agreeing, and how far their consensus last moved, times rho.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Residuals {
    pub primal_residual: f64,
    pub dual_residual: f64,
    pub rho: f64,
}

/// The best model and bound after a pass: one line of the trace.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct PassRecord {
    pub pass: u64,
    pub primal: f64,
    pub dual: Option<f64>,
    pub gap: Option<f64>,
    pub seconds: f64,
    pub phase: Phase,
    #[serde(flatten)]
    pub residuals: Option<Residuals>,
}

/// Is given each pass's record, and the best model so far.
pub(crate) type OnPass<'a> = &'a mut dyn FnMut(&PassRecord, &Column) -> Result<()>;

/// `(primal - dual) / primal`, and 0 when both are 0.
pub(crate) fn relative_gap(primal: f64, dual: f64) -> f64 {
    if primal == dual { 0.0 } else { 1.0 - dual / primal }
}

/// When to stop.
#[derive(Clone, Copy)]
pub(super) struct Limits {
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
}

pub(super) struct Progress<'a> {
    pub limits: Limits,
    pub passes: u64,
    /// The objective of `best`; infinite until a model has been measured.
    pub primal: f64,
    pub best: Column,
    pub dual: Option<f64>,
    /// Passes over working sets, which are not passes over the data.
    pub working_set_passes: u64,
    /// The most blocks that a pass has had.
    pub blocks: usize,
    pub residuals: Option<Residuals>,
    pub checkpoint: Option<Checkpoint>,
    /// A working set's bound must be that of its last dual variables, as those are what get checked.
    keeps_best_bound: bool,
    status: Option<Status>,
    history: History,
    on_pass: OnPass<'a>,
}

impl<'a> Progress<'a> {
    pub fn new(task: &Task, limits: Limits, on_pass: OnPass<'a>) -> Result<Self> {
        let best = task.zero_column()?;
        let history = History::default();
        Ok(Self {
            limits,
            passes: 0,
            primal: f64::INFINITY,
            best,
            dual: None,
            working_set_passes: 0,
            blocks: 0,
            residuals: None,
            checkpoint: None,
            keeps_best_bound: true,
            status: None,
            history,
            on_pass,
        })
    }

    /// The progress of a solve on a working set, which shares this one's limit on time.
    pub fn for_working_set<'b>(
        &self,
        task: &Task,
        tol: f64,
        max_passes: u64,
        on_pass: OnPass<'b>,
    ) -> Result<Progress<'b>> {
        let limits = Limits { tol, max_passes: Some(max_passes), can_stall: false, ..self.limits };
        Ok(Progress { keeps_best_bound: false, ..Progress::new(task, limits, on_pass)? })
    }

    /// The stage that a checkpoint is waiting to continue in.
    pub fn resuming(&self) -> Option<Stage> {
        self.checkpoint.as_ref()?.waiting()
    }

    /// A point between passes where a run can be saved or continued. `list` names the solver's own state.
    pub fn save_point(
        &mut self,
        task: &Task,
        stage: Stage,
        list: impl FnOnce(&mut Archive) -> Result<()>,
    ) -> Result<()> {
        let Some(checkpoint) = &mut self.checkpoint else { return Ok(()) };
        let mut counts = (
            self.passes,
            self.working_set_passes,
            self.blocks,
            self.primal,
            self.dual,
            task.columns.are_filled(),
        );
        let loaded = checkpoint.visit(stage, self.passes, |archive| {
            archive.value(&mut counts)?;
            archive.value(&mut self.history.0)?;
            [&self.best, &task.columns.duals, &task.columns.labels]
                .into_iter()
                .try_for_each(|column| archive.column(column))?;
            list(archive)
        })?;
        if loaded {
            (self.passes, self.working_set_passes, self.blocks, self.primal, self.dual, _) = counts;
            if counts.5 {
                task.columns.mark_filled();
            }
            task.store
                .workspace
                .monitor
                .note(&format!("continuing from the checkpoint after pass {}", self.passes));
        }
        Ok(())
    }

    /// Keeps `model` if its objective, measured over all rows, is the best so far.
    pub fn offer_model(&mut self, model: &[f64], primal: f64) -> Result<()> {
        if primal < self.primal {
            self.best.timed(|| self.best.write(0, model))?;
            self.primal = primal;
        }
        Ok(())
    }

    pub fn offer_bound(&mut self, dual: f64) {
        self.dual = Some(self.dual.filter(|_| self.keeps_best_bound).map_or(dual, |best| best.max(dual)));
    }

    /// The best bound. Rounding can lift it a hair above the best objective, which is no use to anyone.
    pub fn bound(&self) -> Option<f64> {
        self.dual.map(|dual| dual.min(self.primal))
    }

    /// The relative gap, which is 1 without a bound.
    pub fn gap(&self) -> f64 {
        relative_gap(self.primal, self.bound().unwrap_or(0.0))
    }

    /// How many more passes the user allows.
    pub fn passes_left(&self) -> u64 {
        self.limits.max_passes.map_or(u64::MAX, |most| most.saturating_sub(self.passes))
    }

    /// Set once the run should end.
    pub fn status(&self) -> Option<Status> {
        self.status
    }

    /// Ends a run whose starting point needs no pass to be certified.
    pub fn review_start(&mut self) {
        self.status = (self.dual.is_some() && self.gap() <= self.limits.tol).then_some(Status::Converged);
    }

    /// Counts a read of the data, after its model and bound have been offered.
    pub fn end_pass(&mut self, phase: Phase) -> Result<()> {
        self.passes += 1;
        let (dual, elapsed) = (self.bound(), self.limits.started.elapsed());
        let gap = dual.map(|_| self.gap());
        // A bound of 0 says nothing, so the objective is watched instead.
        let stalled = self.history.stalls(self.passes, self.primal - dual.unwrap_or(0.0));
        // The first pass measures only the starting model, so time never ends a run there.
        let out_of_time = self.passes > 1 && self.limits.max_time.is_some_and(|most| elapsed >= most);
        let endings = [
            (gap.is_some_and(|gap| gap <= self.limits.tol), Status::Converged),
            (self.passes_left() == 0, Status::MaxPasses),
            (out_of_time, Status::MaxTime),
            (self.limits.can_stall && stalled, Status::Stalled),
        ];
        self.status = endings.into_iter().find_map(|(reached, status)| reached.then_some(status));
        (self.on_pass)(
            &PassRecord {
                pass: self.passes,
                primal: self.primal,
                dual,
                gap,
                seconds: elapsed.as_secs_f64(),
                phase,
                residuals: self.residuals,
            },
            &self.best,
        )
    }
}

/// A falling measure over the later half of the passes. Only clear changes are kept, so it stays small.
#[derive(Default)]
struct History(VecDeque<(u64, f64)>);

impl History {
    fn stalls(&mut self, pass: u64, measure: f64) -> bool {
        if self.0.back().is_none_or(|last| measure < last.1 * (1.0 - STALL_GAIN / 5.0)) {
            self.0.push_back((pass, measure));
        }
        while self.0.get(1).is_some_and(|next| next.0 <= pass / 2) {
            self.0.pop_front();
        }
        pass >= STALL_PASSES && measure >= self.0[0].1 * (1.0 - STALL_GAIN)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn first_stall(measure: impl Fn(f64) -> f64) -> Option<u64> {
        let mut history = History::default();
        (1..5000).find(|&pass| history.stalls(pass, measure(pass as f64)))
    }

    #[test]
    fn a_run_stalls_when_its_later_half_gains_nothing() {
        assert_eq!(first_stall(|_| 1.0), Some(200));
        assert_eq!(first_stall(|pass| 0.9f64.powf(pass.min(300.0))), Some(600));
        assert_eq!(first_stall(|pass| pass.powf(-0.1)), None);
    }
}
