//! Runs DA-BCD, and hands over to an exact method when what is left fits the budget and is likely
//! to cost less. A method that stops paying hands back, and waits longer for its next turn.

use super::cost::Costs;
use super::da_bcd::{DaBcd, Steps};
use super::newton;
use super::working_set::{self, Source};
use crate::error::Result;
use crate::matrix::count_used;
use crate::memory::Buffer;
use crate::run::{Polish, Progress, Solver, Stage, Status, Task};
use crate::store::{Archive, Column};

#[derive(Clone, Copy, PartialEq)]
enum Method {
    Newton,
    WorkingSet,
}

/// What a solve has learnt that helps the next, on a problem much like it.
pub(crate) struct Trail {
    pub steps: Steps,
    /// Of the saved dual variables.
    pub mu: Option<Column>,
    /// The method that finished.
    polish: Option<Method>,
}

impl Trail {
    pub fn new(steps: Steps, mu: Option<Column>) -> Self {
        Self { steps, mu, polish: None }
    }
}

/// Solves `task` from `model` until `progress` says to stop.
pub(crate) fn solve(
    task: &Task,
    progress: &mut Progress,
    mut model: Buffer<f64>,
    mut trail: Trail,
) -> Result<(Status, Trail)> {
    let mut planner = Planner::new(task);
    let mut next = planner.opening(task, progress, &model, &trail);
    loop {
        let source = if next.is_some() { Source::Neighbour } else { Source::Descent };
        if next.is_none() {
            trail.mu = None;
            let mut solver =
                DaBcd::new(task, model, trail.steps, progress.passes + progress.working_set_passes)?;
            while progress.status().is_none() && next.is_none() {
                progress.save_point(task, Stage::Main, |archive| {
                    planner.persist(archive).and_then(|()| solver.persist(archive))
                })?;
                solver.pass(progress)?;
                next = planner.choose(task, progress, solver.used_features());
            }
            let handover = solver.hand_over()?;
            (model, trail) = (handover.model, Trail::new(handover.steps, Some(handover.mu)));
        }
        match next.filter(|_| progress.status().is_none()) {
            None => drop(model),
            Some(Method::Newton) => {
                trail.mu = None;
                newton::polish(task, progress, model)?;
            }
            Some(Method::WorkingSet) => {
                let mu = trail.mu.take().map_or_else(|| task.zero_column(), Ok)?;
                trail.steps =
                    working_set::polish(task, progress, &mut planner, model, (&mu, source), trail.steps)?;
                // Until a round has been checked, it may be only a forecast.
                trail.mu = (progress.status() == Some(Status::Converged)).then_some(mu);
            }
        }
        trail.polish = next.take();
        if let Some(status) = progress.status() {
            return Ok((status, trail));
        }
        planner.back_off(progress.passes);
        model = task.load_model(&progress.best)?;
    }
}

/// Decides by counted work alone, so that a run can be repeated exactly.
pub(super) struct Planner {
    costs: Costs,
    newton_fits: bool,
    /// No polish before this pass.
    earliest: u64,
    /// The gap at the last pass whose number was a power of two, and at the one before that.
    marks: [(u64, f64); 2],
}

impl Planner {
    fn new(task: &Task) -> Self {
        Self {
            costs: Costs::new(task),
            newton_fits: task
                .peers()
                .all(task.objective.is_scalar() && newton::least_memory(task) <= task.budget().available()),
            earliest: if (task.settings.polish, task.settings.solver) == (Polish::Auto, Solver::DaBcd) {
                0
            } else {
                u64::MAX
            },
            marks: [(0, 1.0); 2],
        }
    }

    /// The method to begin with, where DA-BCD need not find a start for it.
    fn opening(&self, task: &Task, progress: &Progress, model: &[f64], trail: &Trail) -> Option<Method> {
        if let Some(stage) = progress.resuming() {
            return (stage == Stage::WorkingSet).then_some(Method::WorkingSet);
        } else if self.earliest > 0 || progress.passes_left() < 2 {
            return None;
        }
        let used = count_used(model, task.outputs());
        if trail.mu.is_some() && working_set::suits(task, used) {
            return Some(Method::WorkingSet);
        }
        trail.polish.filter(|&method| method == Method::Newton && self.newton_fits)
    }

    fn choose(&mut self, task: &Task, progress: &Progress, used_features: usize) -> Option<Method> {
        let (passes, gap) = (progress.passes, progress.gap());
        if passes.is_power_of_two() {
            self.marks = [self.marks[1], (passes, gap)];
        }
        // Either method needs two passes to show anything.
        if passes < self.earliest || progress.passes_left() < 2 {
            return None;
        }
        let (then, gap_then) = self.marks[0];
        let gain_a_pass = (gap_then / gap).ln().max(0.0) / (passes - then) as f64;
        let passes_to_go = (gap / progress.limits.tol).ln() / gain_a_pass;
        if passes >= 2 && passes_to_go > working_set::ROUND_PASSES && working_set::suits(task, used_features)
        {
            return Some(Method::WorkingSet);
        }
        // Early rates mislead, so DA-BCD first gets a share of what Newton's method would cost.
        let newton = self.costs.newton_in_passes(used_features);
        (self.newton_fits && passes_to_go > newton && passes as f64 >= self.costs.patience() * newton)
            .then_some(Method::Newton)
    }

    pub fn persist(&mut self, archive: &mut Archive) -> Result<()> {
        archive.value(&mut self.earliest)?;
        archive.value(&mut self.marks)
    }

    fn back_off(&mut self, passes: u64) {
        self.earliest = 3 * passes;
    }
}
