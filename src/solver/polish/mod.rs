//! Runs DA-BCD, and hands over to an exact method when what is left fits the budget and is likely
//! to cost less. A method that stops paying hands back, and waits longer for its next turn.

mod cost;
mod newton;
mod working_set;

use cost::Costs;

use super::checkpoint::Stage;
use super::da_bcd::{DaBcd, Handover, Steps};
use super::progress::{Progress, Status};
use super::task::Task;
use super::{Polish, Solver};
use crate::error::Result;
use crate::memory::Buffer;
use crate::store::{Archive, Column};

#[derive(Clone, Copy)]
enum Method {
    Newton,
    WorkingSet,
}

/// Solves `task` from `model` until `progress` says to stop. Returns the steps that DA-BCD ended with.
pub(super) fn solve(
    task: &Task,
    progress: &mut Progress,
    mut model: Buffer<f64>,
    mut steps: Steps,
) -> Result<(Status, Steps)> {
    let mut planner = Planner::new(task);
    loop {
        let (method, handover) = if progress.resuming() == Some(Stage::WorkingSet) {
            (
                Method::WorkingSet,
                Handover { mu: Column::zeroed(model.len() as u64, &task.store.workspace)?, model, steps },
            )
        } else {
            let seed = task.settings.seed.wrapping_add(progress.passes + progress.working_set_passes);
            let mut solver = DaBcd::new(task, model, steps, seed)?;
            let method = loop {
                progress.save_point(task, Stage::Main, |archive| {
                    planner.persist(archive).and_then(|()| solver.persist(archive))
                })?;
                solver.pass(progress)?;
                if let Some(status) = progress.status() {
                    return Ok((status, solver.steps()));
                }
                if let Some(method) = planner.choose(task, progress, solver.nonzero_weights()) {
                    break method;
                }
            };
            (method, solver.hand_over()?)
        };
        steps = handover.steps;
        match method {
            Method::Newton => newton::polish(task, progress, handover.into_model())?,
            Method::WorkingSet => steps = working_set::polish(task, progress, &mut planner, handover)?,
        }
        if let Some(status) = progress.status() {
            return Ok((status, steps));
        }
        planner.back_off(progress.passes);
        model = task.zero_model()?;
        progress.best.read(0, &mut model)?;
    }
}

/// Decides by counted work alone, so that a run can be repeated exactly.
struct Planner {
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
            newton_fits: newton::least_memory(task) <= task.budget().available(),
            earliest: if (task.settings.polish, task.settings.solver) == (Polish::Auto, Solver::DaBcd) {
                0
            } else {
                u64::MAX
            },
            marks: [(0, 1.0); 2],
        }
    }

    fn choose(&mut self, task: &Task, progress: &Progress, nonzero_weights: usize) -> Option<Method> {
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
        if working_set::suits(task, passes, passes_to_go, nonzero_weights) {
            return Some(Method::WorkingSet);
        }
        // Early rates mislead, so DA-BCD first gets a share of what Newton's method would cost.
        let newton = self.costs.newton_in_passes(nonzero_weights);
        (self.newton_fits && passes_to_go > newton && passes as f64 >= self.costs.patience() * newton)
            .then_some(Method::Newton)
    }

    fn persist(&mut self, archive: &mut Archive) -> Result<()> {
        archive.value(&mut self.earliest)?;
        archive.value(&mut self.marks)
    }

    fn back_off(&mut self, passes: u64) {
        self.earliest = 3 * passes;
    }
}
