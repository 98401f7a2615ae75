//! Dual-Augmented Block Minimization (Yen, Lin and Lin 2015, Algorithm 2 with section 4.3).
//!
//! Each pass takes one proximal-point step on the primal problem by [`BlockDescent`] on its dual. Here the
//! steps adapt, the centre is extrapolated, and blocks are drawn afresh from the store's segments in every
//! pass: rows that always met in the same block would settle among themselves, and the blocks would agree
//! only very slowly.

mod mean_bound;
mod repair;

use mean_bound::MeanBound;
use repair::Repair;

use super::descent::{BlockDescent, Momentum, Observed, Steps, Survey, Sweep};
use super::phase::{Phase, Trail};
use crate::certify::SavedSums;
use crate::error::Result;
use crate::memory::Buffer;
use crate::problem::RowLoss;
use crate::run::{Progress, Solver, Task};
use crate::store::Archive;

pub(super) struct DaBcd<'a> {
    task: &'a Task<'a>,
    descent: BlockDescent<'a>,
    momentum: Momentum,
    mean_bound: Option<MeanBound>,
    repair: Repair,
    /// The Lagrangian and the bound at the end of the last pass.
    last_values: Option<(f64, f64)>,
    used_features: usize,
}

impl<'a> DaBcd<'a> {
    pub fn new(
        progress: &Progress<'a>,
        model: Buffer<f64>,
        mu: Option<SavedSums>,
        steps: Steps,
    ) -> Result<Self> {
        let task = progress.task;
        let circles = task.objective.loss.smoothness().is_infinite()
            && task.objective.regularizer.elastic_net().l2 == 0.0;
        let mut mean_bound = None;
        let descent = BlockDescent::new(progress, (model, mu), steps, |kept, threads| {
            // A working set is checked by its last dual variables, so only their bound counts there.
            mean_bound = (circles && !task.is_part).then(|| MeanBound::new(task)).transpose()?;
            match threads {
                Some(threads) => task.streams().of_short_rows(kept, threads),
                None => task.streams().of_small_blocks(kept),
            }
        })?;
        let (momentum, used_features) = (Momentum::new(), task.features() + 1);
        Ok(Self {
            task,
            descent,
            momentum,
            mean_bound,
            repair: Repair::default(),
            last_values: None,
            used_features,
        })
    }

    fn descend(&mut self, progress: &mut Progress) -> Result<()> {
        let task = self.task;
        self.descent.order.mix_segments(&mut self.descent.random);
        let Sweep { primal, survey, movement } = self.descent.descend(progress, |_, _, _| Ok(()))?;
        if let Some((sets, state)) = task.objective.risk_sets().zip(task.columns.samples.as_ref()) {
            state.follow_steps(sets)?;
        }
        if let Some(mean) = &mut self.mean_bound {
            mean.add(&self.descent, survey.estimate, progress)?;
        }

        // At a kink the iterates circle the optimum, and momentum would widen the circle.
        let smooth = task.objective.loss.smoothness().is_finite();
        let was_repairing = self.repair.is_under_way();
        if smooth && Repair::suits(task) {
            self.repair.review(
                progress,
                progress.primal().gap(survey.estimate),
                survey.used_features,
                &mut self.descent.steps,
            );
        }
        if was_repairing || self.repair.is_under_way() {
            return self.descent.hold();
        }
        let overshot =
            smooth && self.momentum.overshot(primal.value(), progress.gap() * progress.primal().value());
        if overshot {
            self.descent.centre.restrain_drift();
        }
        let momentum = if smooth { self.momentum.next(primal.value()) } else { 0.0 };
        let gap_balance = if smooth { None } else { Some(self.gap_balance(primal.value(), &survey)?) };
        // Under Cox's loss the intercept drifts for ever at no cost, and its step would grow until it upset the hazards.
        let may_drift = smooth
            && !task.has_one_step()
            && task.settings.eta.is_none()
            && task.objective.risk_sets().is_none();
        let steps_taken = may_drift.then_some(self.descent.steps);
        self.descent.steps.adapt(&Observed { movement, distance: survey.distance, overshot, gap_balance });
        self.used_features = survey.used_features;
        self.descent.advance(momentum, steps_taken)
    }

    /// The Lagrangian lies between the bound and the objective, and splits the gap into the
    /// penalty's part and the rows'. `primal` belongs to the pass before, so that pass's gap is split.
    fn gap_balance(&mut self, primal: f64, survey: &Survey) -> Result<f64> {
        let lagrangian = survey.coupling - self.task.certifier().total_conjugate()?;
        let before = self.last_values.replace((lagrangian, survey.estimate));
        Ok(before.map_or(10.0, |(lagrangian, bound)| ((lagrangian - bound) / (primal - lagrangian)).abs()))
    }
}

impl Phase for DaBcd<'_> {
    fn step(&mut self, progress: &mut Progress) -> Result<()> {
        if self.descent.needs_rebuild() { self.descent.rebuild(progress) } else { self.descend(progress) }?;
        progress.end_pass(Solver::DaBcd)
    }

    fn used_features(&self) -> Option<usize> {
        Some(self.used_features)
    }

    fn persist(&mut self, archive: &mut Archive) -> Result<()> {
        self.descent.persist(archive)?;
        if let Some(mean) = &mut self.mean_bound {
            mean.persist(archive)?;
        }
        archive.value(&mut self.momentum)?;
        archive.value(&mut self.repair)?;
        archive.value(&mut self.last_values)?;
        archive.value(&mut self.used_features)
    }

    fn finish(self: Box<Self>, trail: &mut Trail) -> Result<()> {
        trail.steps = self.repair.usual_steps().unwrap_or(self.descent.steps);
        let (latest, mut mu) = self.descent.into_iterate()?;
        if let Some(mean) = self.mean_bound {
            mu = mean.take_over(self.task)?.unwrap_or(mu);
        }
        (trail.latest, trail.mu) = (Some(latest), Some(mu));
        Ok(())
    }
}
