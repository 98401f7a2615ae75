//! What all solvers share: the best model and bound so far, the count of passes, and when to stop.

use super::Solver;
use super::checkpoint::Counts;
use super::standing::Standing;
use super::stopping::RESIDUAL_STALL_PASSES;
use super::{Checkpoint, Extras, History, Limits, OnPass, PassRecord, PhaseName, Stage, Status, Task};
use crate::certify::{Cost, Judgement, Obstacle};
use crate::error::Result;
use crate::store::{Archive, Column};

/// A model that fits exactly has this long to find a bound, in case one far-off label only made it seem so.
const EXACT_FIT_PASSES: u64 = 30;

pub(crate) struct Progress<'a> {
    pub task: &'a Task<'a>,
    pub limits: Limits,
    pub passes: u64,
    /// The model to start from, until one has been offered.
    pub best: Column,
    /// Passes over working sets, which are not passes over the data.
    pub working_set_passes: u64,
    /// The most blocks that a pass has had.
    pub blocks: usize,
    pub extras: Extras,
    /// Whether to audit a run that has long gained nothing.
    pub is_watched: bool,
    pub(super) standing: Standing,
    checkpoint: Option<Checkpoint>,
    status: Option<Status>,
    is_audit_due: bool,
    has_tried_intercepts: bool,
    /// The passes that were not for preparing the solve.
    measured: u64,
    history: History,
    on_pass: OnPass<'a>,
}

impl<'a> Progress<'a> {
    pub fn new(task: &'a Task<'a>, limits: Limits, on_pass: OnPass<'a>) -> Result<Self> {
        let best = task.zero_column()?;
        task.objective
            .log_labels
            .iter()
            .try_for_each(|labels| best.write(task.features() as u64, &labels.intercepts))?;
        let progress = Self {
            task,
            limits,
            passes: 0,
            best,
            working_set_passes: 0,
            blocks: 0,
            extras: Extras::default(),
            is_watched: false,
            standing: Standing::new(),
            checkpoint: None,
            status: None,
            is_audit_due: false,
            has_tried_intercepts: task.is_part,
            measured: 0,
            history: History::default(),
            on_pass,
        };
        progress.clamp_start().map(|()| progress)
    }

    /// Moves the model to start from within the bounds.
    pub fn clamp_start(&self) -> Result<()> {
        let objective = self.task.objective;
        objective.terms.iter().try_for_each(|_| {
            self.best.update_windows(|first, weights| {
                objective.clamp(first as usize, weights);
                Ok(())
            })
        })
    }

    /// Takes up what `checkpoint` holds, and saves to it from now on. Returns whether it held a model.
    pub fn continue_from(&mut self, mut checkpoint: Checkpoint) -> Result<bool> {
        let found = checkpoint.load(self.task, &self.best)?;
        if let Some(counts) = found {
            (self.passes, self.working_set_passes) = (counts.passes, counts.working_set_passes);
            (self.measured, self.blocks) = (counts.passes, counts.blocks as usize);
            let note = format!("continuing from the checkpoint after pass {}", self.passes);
            self.task.store.workspace.observer.note(&note);
        }
        self.checkpoint = Some(checkpoint);
        Ok(found.is_some())
    }

    /// The stage whose cache a checkpoint is waiting to hand back.
    pub fn resuming(&self) -> Option<Stage> {
        self.checkpoint.as_ref()?.waiting()
    }

    /// A point between passes where a run can be saved or continued. `list` names the solver's own state.
    pub fn save_point(&mut self, stage: Stage, list: impl FnOnce(&mut Archive) -> Result<()>) -> Result<()> {
        let Some(checkpoint) = &mut self.checkpoint else { return Ok(()) };
        let counts = Counts {
            passes: self.passes,
            working_set_passes: self.working_set_passes,
            blocks: self.blocks as u64,
            has_duals: self.task.columns.are_filled(),
        };
        checkpoint.visit(self.task, (counts, &self.best), stage, |archive| {
            archive.value(&mut self.standing)?;
            archive.value(&mut self.history)?;
            // A change of units and back would round the model.
            self.task.store.lens.scaling.iter().try_for_each(|_| archive.column(&self.best))?;
            list(archive)
        })
    }

    /// Keeps `model` if its cost, measured over all rows, is the least so far.
    pub fn offer_model(&mut self, model: &[f64], cost: Cost) -> Result<()> {
        if cost.value < self.standing.cost.value {
            self.best.write(0, model)?;
            self.standing.cost = cost;
        }
        Ok(())
    }

    /// Keeps `model` whatever its cost, for a solver whose last model is its answer.
    pub fn replace_model(&mut self, model: &[f64], cost: Cost) -> Result<()> {
        if cost.value.is_finite() {
            self.standing.cost = Cost::UNMEASURED;
        }
        self.offer_model(model, cost)
    }

    /// For the task's own dual variables.
    pub fn offer_bound(&mut self, judgement: Judgement) {
        if self.task.is_part {
            // It is the last dual variables that get checked on all the features.
            self.standing.estimate = 0.0;
        }
        self.standing.latest = Some(judgement);
        self.standing.at_hand = self.standing.at_hand.max(judgement.estimate);
        self.standing.add(judgement);
    }

    /// For dual variables that are not the task's own, so that no audit can add to it.
    pub fn offer_other_bound(&mut self, judgement: Judgement) {
        self.standing.add(judgement);
    }

    /// For a pass that has no dual variables yet.
    pub fn offer_zero_bound(&mut self) {
        self.standing.bound.get_or_insert_default();
    }

    /// Of `best`; infinite until a model has been measured.
    pub fn cost(&self) -> Cost {
        self.standing.cost
    }

    /// The best bound. The objective may be rounded down to a hair below it, which is no use to anyone.
    pub fn bound(&self) -> Option<f64> {
        self.standing.bound.map(|bound| bound.get().min(self.cost().value))
    }

    /// The relative gap but for rounding, to steer by. It is 1 without a bound.
    pub fn gap(&self) -> f64 {
        self.standing.gap()
    }

    /// What kept the last audit from certifying the model.
    pub fn obstacle(&self) -> Option<Obstacle> {
        let exact_fit = self.standing.fits_exactly().then_some(Obstacle::ExactFit);
        exact_fit.or(self.standing.obstacle).filter(|_| self.status != Some(Status::Converged))
    }

    pub fn may_be_rounding(&self) -> bool {
        self.standing.may_be_rounding(&self.task.certifier())
    }

    /// How many more passes the user allows.
    pub fn passes_left(&self) -> u64 {
        self.limits.max_passes.map_or(u64::MAX, |most| most.saturating_sub(self.passes))
    }

    /// Set once the run should end.
    pub fn status(&self) -> Option<Status> {
        self.status
    }

    /// False once the run should end, or the solver should make way for an audit.
    pub fn is_running(&self) -> bool {
        self.status.is_none() && !self.is_audit_due
    }

    pub fn give_up(&mut self) {
        self.status.get_or_insert(Status::Stalled);
    }

    pub(super) fn end_audit(&mut self) {
        self.standing.put_off_audits(self.passes);
        self.is_audit_due = false;
    }

    /// Calls `pass`, which must end a pass, for as long as the run [is running](Self::is_running).
    pub fn run(&mut self, mut pass: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        while self.is_running() {
            pass(self)?;
        }
        Ok(())
    }

    /// Ends a run whose starting point needs no pass to be certified.
    pub fn review_start(&mut self) {
        self.status = (self.standing.bound.is_some() && self.is_solved()).then_some(Status::Converged);
    }

    fn is_solved(&self) -> bool {
        let (standing, tol) = (&self.standing, self.limits.tol);
        match self.extras.residual {
            _ if self.task.is_part => standing.claims_the_optimum(tol),
            Some(residual) if standing.bound.is_none() => residual <= tol,
            _ => standing.bound.is_some() && standing.cost.is_certified(standing.audited, tol),
        }
    }

    /// An optimum of 0 has no relative gap to close, so it is looked for directly.
    fn try_intercepts(&mut self) -> Result<()> {
        if !self.task.columns.are_filled() || std::mem::replace(&mut self.has_tried_intercepts, true) {
            return Ok(());
        }
        let Some((intercepts, cost)) = self.task.certifier().perfect_intercepts()? else { return Ok(()) };
        self.best.update_entries(|_, weights| weights.fill(0.0))?;
        self.standing = Standing::new();
        (self.standing.cost, self.standing.bound) = (cost, Some(Default::default()));
        self.best.write(self.task.features() as u64, &intercepts)
    }

    /// Counts a read of the data, after its model and bound have been offered.
    pub fn end_pass(&mut self, phase: impl Into<PhaseName>) -> Result<()> {
        (self.passes, self.measured) = (self.passes + 1, self.measured + 1);
        self.try_intercepts()?;
        self.standing.review(self.passes, self.limits.tol);
        let (cost, dual) = (self.cost(), self.bound());
        // A bound of 0 says nothing, and then this watches the objective.
        let stalled = match self.extras.residual {
            Some(residual) if dual.is_none() => self.history.residual_stalls(self.passes, residual),
            _ => self.history.stalls(self.passes, cost.value - dual.unwrap_or(0.0)),
        };
        // On raw columns, ADMM's objective can settle hundreds of passes before its bound begins to rise.
        let awaits_bound = self.task.settings.solver == Solver::FeatureAdmm;
        let stalled = (stalled && !(awaits_bound && self.passes < RESIDUAL_STALL_PASSES))
            || (self.passes >= EXACT_FIT_PASSES && self.standing.fits_exactly());
        let counts = (self.passes, self.measured);
        let verdict = self.limits.verdict(counts, self.is_solved(), stalled, self.task.peers());
        self.status = verdict.or(self.status);
        self.is_audit_due = !self.task.is_part
            && self.standing.wants_audit(self.passes, &self.task.certifier(), self.is_watched);
        self.standing.at_hand = 0.0;
        let record = PassRecord {
            pass: self.passes,
            primal: cost.value,
            dual,
            gap: dual.map(|dual| cost.gap(dual)),
            seconds: self.limits.started.elapsed().as_secs_f64(),
            phase: phase.into(),
            extras: self.extras,
        };
        (self.on_pass)(&record, &self.best)
    }
}
