//! What all solvers share: the best model and bound so far, the count of passes, and when to stop.

use std::time::{Duration, Instant};

use super::checkpoint::Counts;
use super::standing::Standing;
use super::stopping::RESIDUAL_STALL_PASSES;
use super::{Checkpoint, Extras, History, Limits, OnPass, PassRecord, PhaseName, Stage, Status, Task};
use super::{Settings, Solver};
use crate::certify::{DualBound, Obstacle, Primal, Proof};
use crate::error::Result;
use crate::runtime::OrderlyStop;
use crate::store::{Archive, Column};

/// A model that fits exactly has this long to find a bound, in case one far-off label only made it seem so.
const EXACT_FIT_PASSES: u64 = 30;

/// A pass that is under way when the time is up has this long to end.
const GRACE: Duration = Duration::from_secs(1);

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
    may_stop: bool,
    /// The passes that were not for preparing the solve.
    measured: u64,
    history: History,
    on_pass: OnPass<'a>,
}

impl<'a> Progress<'a> {
    pub fn new(task: &'a Task<'a>, limits: Limits, on_pass: OnPass<'a>) -> Result<Self> {
        let best = task.zero_column()?;
        if let Some(labels) = &task.objective.log_labels {
            best.write(task.features() as u64, &labels.intercepts)?;
        }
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
            may_stop: false,
            measured: 0,
            history: History::default(),
            on_pass,
        };
        progress.clamp_start()?;
        Ok(progress)
    }

    /// Moves the model to start from within the bounds.
    pub fn clamp_start(&self) -> Result<()> {
        let regularizer = &self.task.objective.regularizer;
        if regularizer.is_uniform() {
            return Ok(());
        }
        self.best.update_windows(|first, weights| {
            regularizer.clamp(first as usize, weights);
            Ok(())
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
            if self.task.store.lens.scaling.is_some() {
                archive.column(&self.best)?;
            }
            list(archive)
        })?;
        if self.primal().value().is_finite() {
            self.allow_stopping();
        }
        Ok(())
    }

    /// Keeps `model` if `primal` is its own, and the least so far.
    pub fn offer_model(&mut self, model: &[f64], primal: Primal) -> Result<()> {
        if primal.value() < self.standing.primal.value() && primal.loss().is_of(model) {
            self.best.write(0, model)?;
            self.standing.primal = primal;
            self.allow_stopping();
        }
        Ok(())
    }

    /// From its first model on, a run that is stopped has something to keep.
    fn allow_stopping(&mut self) {
        if !self.task.is_part && !std::mem::replace(&mut self.may_stop, true) {
            let end = self.limits.max_time.and_then(|most| self.limits.started.checked_add(most));
            let deadline = end.and_then(|end| end.max(Instant::now()).checked_add(GRACE));
            self.task.store.workspace.set_orderly_stop(Some(OrderlyStop { deadline }));
        }
    }

    /// Whether every rank has the best model, and stops when any does.
    pub fn may_stop(&self) -> bool {
        self.may_stop
    }

    /// Keeps `model` whatever its objective, for a solver whose last model is its answer.
    pub fn replace_model(&mut self, model: &[f64], primal: Primal) -> Result<()> {
        if primal.value().is_finite() {
            self.standing.primal = Primal::UNMEASURED;
        }
        self.offer_model(model, primal)
    }

    /// For the task's own dual variables.
    pub fn offer_bound(&mut self, mut dual_bound: DualBound) {
        let certifier = self.task.certifier();
        if self.task.is_part {
            // It is the last dual variables that get checked on all the features.
            self.standing.estimate = 0.0;
        }
        let is_unproved = certifier.samples().is_some() && matches!(certifier.proof(), Proof::None);
        if is_unproved || certifier.has_surrogate_duals() {
            self.standing.discount(&mut dual_bound);
        }
        if is_unproved && !self.task.is_part {
            return self.offer_expected_gain(self.primal().gap(dual_bound.estimate), false);
        }
        self.standing.latest = Some(dual_bound);
        self.standing.at_hand = self.standing.at_hand.max(dual_bound.estimate);
        self.standing.add(dual_bound);
    }

    /// For dual variables that are not the task's own, so that no audit can add to it.
    pub fn offer_other_bound(&mut self, dual_bound: DualBound) {
        self.standing.add(dual_bound);
    }

    /// For a method that has no bound to offer, and expects to gain at most this `share` of the objective. If the problem
    /// is one that an audit can certify, that is when it is tried. Otherwise the share takes the place of the gap.
    pub fn offer_expected_gain(&mut self, share: f64, can_be_certified: bool) {
        self.extras.residual = Some(share);
        self.standing.estimate = self.primal().value() * (1.0 - share.min(1.0));
        self.standing.bound = can_be_certified.then(|| self.standing.bound.unwrap_or_default());
        self.standing.latest = can_be_certified.then(|| DualBound::expecting(self.standing.estimate));
    }

    /// Ends such a run once its method can do no more. If no audit has proved anything, it may converge without a bound.
    pub fn end_without_proof(&mut self) {
        let is_settled = self.extras.residual.is_some_and(|share| share <= self.limits.tol);
        if is_settled
            && !self.is_good_enough()
            && self.standing.audited.get() == 0.0
            && !self.standing.fits_exactly()
        {
            self.standing.bound = None;
        }
        self.end_as(Status::Stalled);
    }

    /// For a pass that has no dual variables yet.
    pub fn offer_zero_bound(&mut self) {
        self.standing.bound.get_or_insert_default();
    }

    /// Of `best`; infinite until a model has been measured.
    pub fn primal(&self) -> Primal {
        self.standing.primal
    }

    /// The best bound. The objective may be rounded down to a hair below it, which is no use to anyone.
    pub fn bound(&self) -> Option<f64> {
        self.standing.bound.map(|bound| bound.get().min(self.primal().value()))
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

    /// Ends the run with `status`, unless it has ended already or is good enough to count as converged.
    pub fn end_as(&mut self, status: Status) {
        let is_solved = self.is_solved() || (status == Status::Stalled && self.is_good_enough());
        self.status = self.status.or(Some(if is_solved { Status::Converged } else { status }));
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

    /// Ends a run that needs no further pass to be certified.
    pub fn review(&mut self) {
        self.settle_by_gap();
        if (self.standing.bound.is_some() || self.task.objective.samples.is_some())
            && self.is_solved()
            && !self.is_refining()
        {
            self.status = Some(Status::Converged);
        }
    }

    /// Whether the model is certified as far as was asked; for a default, as far as every default asks.
    pub fn is_good_enough(&self) -> bool {
        let tol = if self.task.settings.has_usual_tol() { Settings::TOL } else { self.limits.tol };
        self.standing.bound.is_some() && self.primal().is_certified(self.standing.audited, tol)
    }

    /// Has the solver make way, if an audit may end the run.
    pub(super) fn ask_for_audit(&mut self) {
        self.is_audit_due |= self.status.is_none() && self.wants_audit();
    }

    fn wants_audit(&self) -> bool {
        !self.task.is_part
            && !self.is_refining()
            && self.standing.wants_audit(self.passes, &self.task.certifier(), self.is_watched)
    }

    fn is_solved(&self) -> bool {
        let (standing, tol) = (&self.standing, self.limits.tol);
        match self.extras.residual {
            _ if self.task.is_part => standing.claims_the_optimum(tol),
            Some(residual) if standing.bound.is_none() => residual <= tol,
            _ => standing.bound.is_some() && standing.primal.is_certified(standing.audited, tol),
        }
    }

    /// An optimum of 0 has no relative gap to close, so it is looked for directly.
    fn try_intercepts(&mut self) -> Result<()> {
        if !self.task.columns.are_filled() || std::mem::replace(&mut self.has_tried_intercepts, true) {
            return Ok(());
        }
        let Some((intercepts, primal)) = self.task.certifier().perfect_intercepts()? else { return Ok(()) };
        self.best.update_entries(|_, weights| weights.fill(0.0))?;
        self.standing = Standing::new();
        (self.standing.primal, self.standing.bound) = (primal, Some(Default::default()));
        self.best.write(self.task.features() as u64, &intercepts)
    }

    /// Counts the read for Cox's scores that comes before one for its tangents.
    pub fn count_scoring_pass(&mut self) {
        self.passes += u64::from(self.task.objective.risk_sets().is_some() && self.passes_left() > 1);
    }

    /// Counts a read of the data, after its model and bound have been offered.
    pub fn end_pass(&mut self, phase: impl Into<PhaseName>) -> Result<()> {
        (self.passes, self.measured) = (self.passes + 1, self.measured + 1);
        self.try_intercepts()?;
        self.standing.review(self.limits.tol);
        self.count_refining_pass();
        let (primal, dual) = (self.primal(), self.bound());
        // The bound may wait for an audit, so its estimate is watched; and while that is 0, the objective is.
        let stalled = match self.extras.residual {
            Some(residual) if dual.is_none() => self.history.residual_stalls(self.passes, residual),
            _ => self.history.stalls(primal.value() - self.standing.estimate.min(primal.value())),
        };
        // On raw columns, ADMM's objective can settle hundreds of passes before its bound begins to rise.
        let awaits_bound = self.task.settings.solver == Solver::FeatureAdmm;
        let stalled = (stalled && !(awaits_bound && self.passes < RESIDUAL_STALL_PASSES))
            || (self.passes >= EXACT_FIT_PASSES && self.standing.fits_exactly());
        let counts = (self.passes, self.measured);
        let is_done = self.is_solved() && !self.is_refining();
        if let Some(status) = self.limits.verdict(counts, is_done, stalled, self.task.peers()) {
            self.status = None;
            self.end_as(status);
        }
        self.is_audit_due = self.wants_audit();
        self.standing.at_hand = 0.0;
        let record = PassRecord {
            pass: self.passes,
            primal: primal.value(),
            dual,
            gap: dual.map(|dual| primal.gap(dual)),
            seconds: self.limits.started.elapsed().as_secs_f64(),
            phase: phase.into(),
            extras: self.extras,
        };
        (self.on_pass)(&record, &self.best)?;
        if self.status.is_none() && self.task.peers().ranks() > 1 {
            self.task.store.workspace.check_interrupt_together()?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::problem::{Loss, Penalty, Problem};
    use crate::store::Duals;
    use crate::testing::on_fixture;

    #[test]
    fn a_solver_that_lies_about_its_loss_is_not_believed() {
        let problem = Problem::new(Loss::Logistic, Penalty::L1);
        on_fixture("breast-cancer.svm", 2, &problem, &Settings::default(), |progress| {
            let (task, certifier) = (progress.task, progress.task.certifier());
            let zeros = vec![0.0; task.cells()];
            let measure = |times: usize| {
                let meter = certifier.meter(&zeros);
                task.store.scan(
                    Duals::Ignore,
                    || Ok([0.0]),
                    |_, segment| {
                        (0..times).for_each(|_| meter.add(&segment));
                        Ok(())
                    },
                )?;
                meter.finish()
            };
            // It leaves rows out, shows rows twice, and passes one model's objective off as another's.
            progress.offer_model(&zeros, measure(0)?)?;
            progress.offer_model(&zeros, measure(2)?)?;
            progress.offer_model(&vec![1.0; task.cells()], measure(1)?)?;
            assert_eq!(progress.primal().value(), f64::INFINITY);

            progress.offer_model(&zeros, measure(1)?)?;
            assert!((progress.primal().value() - 569.0 * 2f64.ln()).abs() < 1e-9);
            Ok(())
        });
    }
}
