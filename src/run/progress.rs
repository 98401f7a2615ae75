//! What all solvers share: the best model and bound so far, the count of passes, and when to stop.

use serde::Serialize;

use super::{Checkpoint, History, Limits, Solver, Stage, Status, Task};
use crate::error::Result;
use crate::runtime::Peers;
use crate::store::{Archive, Column};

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

/// What only some solvers can say about a pass.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct Extras {
    /// How far ADMM's blocks are from agreeing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub primal_residual: Option<f64>,
    /// How far their consensus last moved, times rho.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dual_residual: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rho: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub relaxed_objective: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_violation: Option<f64>,
    /// What a solver without a certificate holds against the tolerance in place of the gap.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub residual: Option<f64>,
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
    pub extras: Extras,
}

/// Is given each pass's record, and the best model so far.
pub(crate) type OnPass<'a> = &'a mut dyn FnMut(&PassRecord, &Column) -> Result<()>;

/// `(primal - dual) / primal`, and 0 when both are 0.
pub(crate) fn relative_gap(primal: f64, dual: f64) -> f64 {
    if primal == dual { 0.0 } else { 1.0 - dual / primal }
}

pub(crate) struct Progress<'a> {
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
    pub extras: Extras,
    pub checkpoint: Option<Checkpoint>,
    /// A working set's bound must be that of its last dual variables, as those are what get checked.
    keeps_best_bound: bool,
    status: Option<Status>,
    /// The passes that were not for preparing the solve.
    measured: u64,
    history: History,
    peers: Peers,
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
            extras: Extras::default(),
            peers: task.peers().clone(),
            checkpoint: None,
            keeps_best_bound: true,
            status: None,
            measured: 0,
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
            archive.value(&mut self.history)?;
            [&self.best, &task.columns.duals, &*task.columns.labels]
                .into_iter()
                .try_for_each(|column| archive.column(column))?;
            list(archive)
        })?;
        if loaded {
            (self.passes, self.working_set_passes, self.blocks, self.primal, self.dual, _) = counts;
            self.measured = self.passes;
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
            self.best.write(0, model)?;
            self.primal = primal;
        }
        Ok(())
    }

    /// Keeps `model` whatever its objective, for a solver whose last model is its answer.
    pub fn replace_model(&mut self, model: &[f64], primal: f64) -> Result<()> {
        if primal.is_finite() {
            self.primal = f64::INFINITY;
        }
        self.offer_model(model, primal)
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

    /// Calls `pass`, which must end a pass, until the run should end.
    pub fn run(&mut self, mut pass: impl FnMut(&mut Self) -> Result<()>) -> Result<Status> {
        loop {
            match self.status {
                Some(status) => return Ok(status),
                None => pass(self)?,
            }
        }
    }

    /// Ends a run whose starting point needs no pass to be certified.
    pub fn review_start(&mut self) {
        self.status = (self.dual.is_some() && self.gap() <= self.limits.tol).then_some(Status::Converged);
    }

    /// Counts a read of the data, after its model and bound have been offered.
    pub fn end_pass(&mut self, phase: Phase) -> Result<()> {
        self.passes += 1;
        self.measured += 1;
        let (dual, elapsed) = (self.bound(), self.limits.started.elapsed());
        let gap = dual.map(|_| self.gap());
        // A bound of 0 says nothing, so the objective is watched instead.
        let stalled = match self.extras.residual {
            Some(residual) => self.history.residual_stalls(self.passes, residual),
            None => self.history.stalls(self.passes, self.primal - dual.unwrap_or(0.0)),
        };
        self.status = self.limits.verdict(
            (self.passes, self.measured),
            self.extras.residual.or(gap),
            stalled,
            &self.peers,
        );
        (self.on_pass)(
            &PassRecord {
                pass: self.passes,
                primal: self.primal,
                dual,
                gap,
                seconds: elapsed.as_secs_f64(),
                phase,
                extras: self.extras,
            },
            &self.best,
        )
    }
}
