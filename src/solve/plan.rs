//! Runs the phase that is expected to be cheapest, until the certifier is satisfied.
//!
//! Unless the data is tall, DA-BCD begins, and hands over to an exact method when that fits the budget and is likely to cost
//! less. A method that stops paying hands back, and waits longer for its next turn. All of this is
//! decided by counted work alone, so that a run can be repeated exactly.

use serde::{Deserialize, Serialize};

use super::cost::Costs;
use super::da_bcd::DaBcd;
use super::entry_sample::EntrySample;
use super::interior_point::InteriorPoint;
use super::newton::Newton;
use super::phase::{Phase, Trail};
use super::sample;
use super::working_set::{self, Source, WorkingSet};
use crate::error::Result;
use crate::run::{Polish, Progress, Stage, audit};

/// Turns of an exact method that rounding may bring to nothing before the run gives up.
const OBSTRUCTED_TURNS: u32 = 2;
/// With so many rows, and so many for each feature, a pass of DA-BCD gives Newton's method no better start than it has.
const MANY_ROWS: f64 = 2e4;
const TALL: f64 = 100.0;

/// Solves until `progress` says to stop. `earlier` is the stage that ended a problem much like this
/// one, and the one that ends this is returned.
pub(super) fn solve(progress: &mut Progress, trail: &mut Trail, earlier: Stage) -> Result<Stage> {
    let mut plan = Plan::new(progress)?;
    let (mut stage, mut source) = (plan.opening(progress, trail, earlier)?, Source::Neighbour);
    loop {
        let (mut phase, mut successor) = (begin(stage, source, progress, trail)?, None);
        progress.is_watched = stage == Stage::Main;
        while progress.is_running() && phase.is_paying() && successor.is_none() {
            progress.save_point(stage, |archive| {
                archive.value(&mut plan.turns).and_then(|()| phase.persist(archive))
            })?;
            phase.step(progress)?;
            successor = phase.used_features().map_or(Ok(None), |used| plan.cheaper_stage(progress, used))?;
        }
        let is_exhausted = !phase.is_paying();
        phase.finish(trail)?;
        plan.settle_turn(progress, trail, is_exhausted)?;
        if progress.status().is_some() {
            return Ok(stage);
        }
        let next = successor.unwrap_or_else(|| plan.stage_after(stage, is_exhausted, progress));
        (stage, source) = (next, Source::Descent);
    }
}

fn begin<'a>(
    stage: Stage,
    source: Source,
    progress: &Progress<'a>,
    trail: &mut Trail,
) -> Result<Box<dyn Phase + 'a>> {
    let task = progress.task;
    let (model, mu) = (trail.take_model(task, progress)?, trail.mu.take());
    Ok(match stage {
        Stage::Main => Box::new(DaBcd::new(progress, model, mu, trail.steps)?),
        Stage::Newton => Box::new(Newton::new(progress, model)?),
        Stage::InteriorPoint => Box::new(InteriorPoint::new(progress, model)?),
        Stage::WorkingSet => Box::new(WorkingSet::new(progress, model, (mu, source), trail.steps, solve)?),
    })
}

struct Plan {
    costs: Costs,
    entries: EntrySample,
    newton_fits: bool,
    interior_point_fits: bool,
    turns: Turns,
}

#[derive(Serialize, Deserialize)]
struct Turns {
    /// No exact method before this pass.
    earliest: u64,
    /// The gap at the last pass whose number was a power of two, and at the one before that.
    marks: [(u64, f64); 2],
    obstructed: u32,
}

impl Plan {
    fn new(progress: &Progress) -> Result<Self> {
        let task = progress.task;
        let fits = |least: Option<usize>| {
            task.peers().all(least.is_some_and(|least| least <= task.budget().available()))
        };
        let earliest = if task.settings.polish == Polish::Auto { 0 } else { u64::MAX };
        Ok(Self {
            costs: Costs::new(task),
            entries: EntrySample::take(task)?,
            newton_fits: fits(Newton::least_memory(task)),
            interior_point_fits: fits(InteriorPoint::least_memory(task)),
            turns: Turns { earliest, marks: [(0, 1.0); 2], obstructed: 0 },
        })
    }

    /// Where there is a start already, or the data is tall, DA-BCD need not find one.
    fn opening(&self, progress: &mut Progress, trail: &mut Trail, earlier: Stage) -> Result<Stage> {
        let task = progress.task;
        if let Some(stage) = progress.resuming() {
            return Ok(stage);
        } else if self.turns.earliest > 0 || progress.passes_left() < 2 {
            return Ok(Stage::Main);
        }
        let is_cold = trail.latest.is_none() && !task.columns.are_filled();
        // Whoever asks for blocks wants them stepped.
        if is_cold
            && task.settings.blocks <= 1
            && self.newton_fits
            && task.all_rows >= TALL * (task.features() + 1) as f64
            && task.all_rows >= MANY_ROWS
            && self.costs.is_hessian_cheap()
        {
            if task.objective.loss.is_quadratic()
                || task.objective.loss.piecewise().is_none() && !sample::suits(task)
            {
                return Ok(Stage::Newton);
            } else if sample::suits(task) {
                let (start, stage) = sample::solve_sample(progress, solve)?;
                trail.latest = Some(start);
                return Ok(if stage == Stage::InteriorPoint { Stage::Main } else { Stage::Newton });
            }
        }
        if trail.mu.is_some() && working_set::suits(task, working_set::count_used(progress)?) {
            return Ok(Stage::WorkingSet);
        }
        Ok(self.second_order_stage(progress).filter(|&stage| stage == earlier).unwrap_or(Stage::Main))
    }

    fn second_order_stage(&self, progress: &Progress) -> Option<Stage> {
        if self.interior_point_fits && InteriorPoint::is_needed(progress) {
            return Some(Stage::InteriorPoint);
        }
        self.newton_fits.then_some(Stage::Newton)
    }

    /// After a pass of DA-BCD: the stage that should take over, if any.
    fn cheaper_stage(&mut self, progress: &Progress, used_features: usize) -> Result<Option<Stage>> {
        let (passes, gap, turns) = (progress.passes, progress.gap(), &mut self.turns);
        if passes.is_power_of_two() {
            turns.marks = [turns.marks[1], (passes, gap)];
        }
        // Any of them needs two passes to show anything.
        if passes < turns.earliest || progress.passes_left() < 2 || !progress.is_running() {
            return Ok(None);
        }
        let (then, gap_then) = turns.marks[0];
        let gain_a_pass = (gap_then / gap).ln().max(0.0) / (passes - then) as f64;
        let passes_to_go = (gap / progress.limits.tol).ln() / gain_a_pass;
        if passes >= 2
            && passes_to_go > working_set::ROUND_PASSES
            && working_set::suits(progress.task, used_features)
            && self.entries.share_in_use(progress)? <= working_set::LARGEST_SHARE
        {
            return Ok(Some(Stage::WorkingSet));
        }
        Ok(self.second_order_stage(progress).filter(|&stage| {
            let effort = self.costs.effort(stage, used_features);
            passes_to_go > effort.in_passes && passes as f64 >= effort.wait
        }))
    }

    /// Has the certifier look at what a turn has left, if it may end the run.
    fn settle_turn(&mut self, progress: &mut Progress, trail: &mut Trail, is_exhausted: bool) -> Result<()> {
        if progress.status().is_some()
            || (progress.is_running() && !(is_exhausted && progress.may_be_rounding()))
        {
            return Ok(());
        } else if progress.task.is_part {
            // Only the whole problem is audited.
            progress.give_up();
            return Ok(());
        }
        trail.mu = audit(progress, trail.latest.as_deref(), trail.mu.take())?;
        self.turns.obstructed += u32::from(is_exhausted && progress.obstacle().is_some());
        if self.turns.obstructed >= OBSTRUCTED_TURNS && progress.limits.can_stall {
            progress.give_up();
        }
        Ok(())
    }

    fn stage_after(&mut self, stage: Stage, is_exhausted: bool, progress: &Progress) -> Stage {
        match stage {
            Stage::Newton if !is_exhausted => stage,
            Stage::Newton if self.interior_point_fits => Stage::InteriorPoint,
            Stage::Main => stage,
            _ => {
                self.turns.earliest = 3 * progress.passes;
                Stage::Main
            }
        }
    }
}
