//! Starts block descent from a given model, or from where the solves for earlier lambdas ended.

use super::da_bcd::Steps;
use super::plan::{self, Trail};
use super::sums::take_slopes;
use crate::error::Result;
use crate::run::{Progress, Status, Task};
use crate::store::Column;

/// A forecast goes at most this many times as far as the step that it is made from.
const FURTHEST: f64 = 1.5;

#[derive(Default)]
pub(crate) struct WarmStart {
    /// The sum of the losses under the last model, if it has been measured.
    pub loss: Option<f64>,
    pub trail: Option<Trail>,
    /// The l1 threshold of the last solve.
    threshold: f64,
    /// The threshold and `mu` of the one before it.
    earlier: Option<(f64, Column)>,
}

impl WarmStart {
    /// Block descent and its polish, from zeros or from `start`.
    pub fn descend(&mut self, task: &Task, progress: &mut Progress, start: Option<Column>) -> Result<Status> {
        let mut trail = self.trail.take().unwrap_or_else(|| Trail::new(Steps::initial(task), None));
        trail.steps = trail.steps.carried_over(task);
        let model = start.as_ref().map_or_else(|| task.zero_model(), |start| task.load_model(start))?;
        if start.is_some() {
            drop(start);
            self.measure(task, progress, &model, &mut trail)?;
        }
        let threshold = std::mem::replace(&mut self.threshold, task.objective.penalty.l1);
        let (status, trail) = match progress.status() {
            Some(status) => (status, trail),
            None => {
                self.forecast(trail.mu.as_ref().filter(|_| threshold > 0.0), threshold)?;
                plan::solve(task, progress, model, trail)?
            }
        };
        self.trail = Some(trail);
        Ok(status)
    }

    fn measure(&self, task: &Task, progress: &mut Progress, model: &[f64], trail: &mut Trail) -> Result<()> {
        let penalty = task.primal(model, 0.0);
        if let Some(loss) = self.loss {
            progress.offer_model(model, loss + penalty)?;
            if let Some(mu) = &trail.mu {
                progress.offer_bound(task.bound_of_column(mu)?);
            }
            progress.review_start();
            return Ok(());
        }
        // A model from elsewhere comes without dual variables, and its slopes are the nearest thing.
        let (mu, loss) = take_slopes(task, model)?;
        progress.offer_model(model, loss + penalty)?;
        progress.offer_bound(task.bound(&mu)?);
        trail.mu.insert(task.zero_column()?).write(0, &mu)?;
        progress.end_pass(task.settings.solver.into())
    }

    /// Under l1, `mu` is nearly linear in lambda. Carried on to the new threshold, it shows far
    /// better than as it stands which features the working set will need.
    fn forecast(&mut self, mu: Option<&Column>, threshold: f64) -> Result<()> {
        let copy = mu.map(Column::copy_to_disk).transpose()?.map(|copy| (threshold, copy));
        let (Some(mu), Some((first, earlier))) = (mu, std::mem::replace(&mut self.earlier, copy)) else {
            return Ok(());
        };
        let (reach, mut window) =
            (((self.threshold - threshold) / (threshold - first)).clamp(0.0, FURTHEST), Vec::new());
        mu.update_windows(|start, mu| {
            earlier.read_window(start, mu.len() / earlier.width(), &mut window)?;
            mu.iter_mut().zip(&window).for_each(|(mu, before)| *mu += reach * (*mu - before));
            Ok(())
        })
    }
}
