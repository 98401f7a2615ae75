//! Starts from a given model, or from where the solves for earlier lambdas ended.

use super::descent::Steps;
use super::expansion::Expansion;
use super::phase::Trail;
use super::schedule;
use crate::certify::{LossSum, SavedSums};
use crate::error::Result;
use crate::run::{Progress, Stage, bound_around_free};

#[derive(Default)]
pub(crate) struct WarmStart {
    /// The sum of the losses under the last model, if it has been measured.
    pub loss: Option<LossSum>,
    /// Of the dual variables that it left.
    pub mu: Option<SavedSums>,
    /// DA-BCD's last steps, and the stage that finished.
    ending: Option<(Steps, Stage)>,
    expansion: Option<Expansion>,
}

impl WarmStart {
    /// Offers the model that `progress` holds, with the dual variables that go with it.
    pub fn measure(&mut self, progress: &mut Progress) -> Result<()> {
        let (task, certifier) = (progress.task, progress.task.certifier());
        let model = task.load_model(&progress.best)?;
        if let Some(primal) = self.loss.and_then(|loss| certifier.reprice(&model, loss)) {
            progress.offer_model(&model, primal)?;
            let dual_bound =
                self.mu.as_ref().map(|mu| certifier.dual_bound_of_saved(mu)).transpose()?.flatten();
            if let Some(dual_bound) = dual_bound {
                progress.offer_bound(dual_bound);
            }
            progress.review();
            let may_do = progress.status().is_none() && progress.gap() <= progress.limits.tol;
            return self.mu.iter().filter(|_| may_do).try_for_each(|mu| bound_around_free(progress, mu));
        }
        let room = task.zero_column()?;
        // A model from elsewhere comes without dual variables, and its slopes are the nearest thing.
        let (sums, primal) = if task.columns.are_filled() {
            certifier.sum_and_measure(&model)
        } else {
            certifier.take_slopes(&model)
        }?;
        progress.count_scoring_pass();
        progress.offer_model(&model, primal)?;
        progress.offer_bound(certifier.dual_bound(&sums)?);
        self.mu = Some(sums.save_in(room)?);
        progress.end_pass(task.settings.solver)?;
        progress.review();
        Ok(())
    }

    /// Keeps only the steps, for a solve on other features.
    pub fn change_features(&mut self) {
        *self = Self { ending: self.ending.map(|(steps, _)| (steps, Stage::Main)), ..Self::default() };
    }

    /// The default method, from the model that `progress` holds.
    pub fn descend(&mut self, progress: &mut Progress) -> Result<()> {
        let task = progress.task;
        let (steps, stage) = self.ending.unwrap_or_else(|| (Steps::initial(task), Stage::Main));
        let mut trail = Trail {
            latest: None,
            steps: steps.carried_over(task),
            mu: self.mu.take(),
            expansion: self.expansion.take(),
        };
        let stage = schedule::solve(progress, &mut trail, stage)?;
        (self.mu, self.ending, self.expansion) = (trail.mu, Some((trail.steps, stage)), trail.expansion);
        Ok(())
    }
}
