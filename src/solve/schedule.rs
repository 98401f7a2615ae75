//! Runs the methods that the plan picks, turn after turn, until the certifier is satisfied.

use serde::{Deserialize, Serialize};

use super::da_bcd::DaBcd;
use super::entry_sample::EntrySample;
use super::interior_point::InteriorPoint;
use super::newton::Newton;
use super::phase::{Phase, Trail};
use super::plan::{Choice, Moment, Position, Prospects, choose};
use super::sample;
use super::work::Work;
use super::working_set::{self, Source, WorkingSet};
use crate::error::Result;
use crate::problem::RowLoss;
use crate::run::{Polish, Progress, ROUNDED_GAP, Stage, Status, Task, audit};

/// Turns of an exact method that rounding may bring to nothing before the run gives up.
const OBSTRUCTED_TURNS: u32 = 2;
/// Solves until `progress` says to stop. `earlier` is the stage that ended a problem much like this
/// one, and the one that ends this is returned.
pub(super) fn solve(progress: &mut Progress, trail: &mut Trail, earlier: Stage) -> Result<Stage> {
    let mut schedule = Schedule::new(progress.task)?;
    let (mut stage, mut source) = (schedule.opening(progress, trail, earlier)?, Source::Neighbour);
    loop {
        let (mut phase, mut next) = (begin(stage, source, progress, trail)?, stage);
        progress.is_watched = stage == Stage::Main;
        if matches!(stage, Stage::Newton | Stage::InteriorPoint) {
            progress.begin_refining();
        }
        while progress.is_running() && phase.is_paying() && next == stage {
            progress.save_point(stage, |archive| {
                archive.value(&mut schedule.turns)?;
                phase.persist(archive)
            })?;
            phase.step(progress)?;
            if let Some(used_features) = phase.used_features().filter(|_| progress.is_running()) {
                next = schedule.after_descent(progress, used_features)?;
            }
        }
        let is_exhausted = !phase.is_paying();
        phase.finish(trail)?;
        schedule.end_turn(progress, trail, is_exhausted)?;
        if progress.status().is_some() {
            return Ok(stage);
        } else if next == stage {
            next = schedule.after_turn(progress, stage, is_exhausted);
        }
        (stage, source) = (next, Source::Descent);
    }
}

/// Whether Newton's method, which can take predictions to the optimum's, costs only a few passes.
pub(crate) fn is_quick_to_refine(task: &Task) -> bool {
    task.settings.polish == Polish::Auto && prospects(task).is_newton_quick()
}

/// The least memory of Newton's method, if that can take the problem.
pub(crate) fn newton_memory(task: &Task) -> Option<usize> {
    Newton::least_memory(task)
}

fn prospects(task: &Task) -> Prospects {
    let fits = |least: Option<usize>| {
        task.peers().all(least.is_some_and(|least| least <= task.budget().available()))
    };
    let loss = &task.objective.loss;
    Prospects {
        rows: task.all_rows,
        features: task.features(),
        work: Work::new(task),
        newton_fits: fits(Newton::least_memory(task)),
        interior_point_fits: fits(InteriorPoint::least_memory(task)),
        may_have_working_set: task.objective.regularizer.is_sparse() && !task.is_part,
        has_kink: loss.smoothness().is_infinite(),
        can_sample: sample::suits(task),
        needs_start: loss.piecewise().is_some() && !loss.is_quadratic(),
        wants_blocks: task.settings.blocks > 1,
        has_effects: task.objective.eliminated().is_some(),
        has_risk_sets: task.objective.risk_sets().is_some(),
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
        Stage::Newton => Box::new(Newton::new(progress, model, trail.expansion.take())?),
        Stage::InteriorPoint => Box::new(InteriorPoint::new(progress, model)?),
        Stage::WorkingSet => Box::new(WorkingSet::new(progress, model, (mu, source), trail.steps, solve)?),
    })
}

struct Schedule {
    prospects: Prospects,
    entries: EntrySample,
    turns: Turns,
}

#[derive(Serialize, Deserialize)]
struct Turns {
    /// No exact method has a turn before this pass.
    earliest: u64,
    /// The gap at the last pass whose number was a power of two, and at the one before that.
    marks: [(u64, f64); 2],
    obstructed: u32,
}

impl Schedule {
    fn new(task: &Task) -> Result<Self> {
        let earliest = if task.settings.polish == Polish::Auto { 0 } else { u64::MAX };
        let turns = Turns { earliest, marks: [(0, 1.0); 2], obstructed: 0 };
        Ok(Self { prospects: prospects(task), entries: EntrySample::take(task)?, turns })
    }

    fn choose(&self, progress: &Progress, moment: Moment) -> Choice {
        let position = Position {
            moment,
            passes: progress.passes,
            passes_left: progress.passes_left(),
            earliest: self.turns.earliest,
            is_kinked: InteriorPoint::is_needed(progress),
            is_refining: progress.is_refining(),
        };
        choose(&self.prospects, position)
    }

    fn stage_at(&self, progress: &Progress, moment: Moment) -> Stage {
        match self.choose(progress, moment) {
            Choice::Run(stage) => stage,
            Choice::Sample => Stage::Newton,
        }
    }

    fn opening(&self, progress: &mut Progress, trail: &mut Trail, earlier: Stage) -> Result<Stage> {
        if let Some(stage) = progress.resuming() {
            return Ok(stage);
        } else if trail.latest.is_some() || progress.task.columns.are_filled() {
            let used_features = trail.mu.as_ref().map(|_| working_set::count_used(progress)).transpose()?;
            return Ok(self.stage_at(progress, Moment::Warm { earlier, used_features }));
        } else if let Choice::Run(stage) = self.choose(progress, Moment::Cold) {
            return Ok(stage);
        }
        let (start, stage) = sample::solve_sample(progress, solve)?;
        trail.latest = Some(start);
        Ok(if stage == Stage::InteriorPoint { Stage::Main } else { Stage::Newton })
    }

    fn after_descent(&mut self, progress: &mut Progress, used_features: usize) -> Result<Stage> {
        let (passes, gap, marks) = (progress.passes, progress.gap(), &mut self.turns.marks);
        if passes.is_power_of_two() {
            *marks = [marks[1], (passes, gap)];
        }
        let (then, gap_then) = marks[0];
        let gain_a_pass = (gap_then / gap).ln().max(0.0) / (passes - then) as f64;
        let passes_to_go = (gap / progress.limits.tol).ln() / gain_a_pass;
        let share_in_use = if self.prospects.suits_working_set(used_features) {
            self.entries.share_in_use(progress)?
        } else {
            1.0
        };
        Ok(self.stage_at(progress, Moment::Descending { passes_to_go, used_features, share_in_use }))
    }

    /// Has the certifier look at what a turn has left, if it may end the run.
    fn end_turn(&mut self, progress: &mut Progress, trail: &mut Trail, is_exhausted: bool) -> Result<()> {
        if is_exhausted {
            progress.end_refining();
        }
        if is_exhausted && self.prospects.has_effects && progress.status().is_none() {
            audit(progress, None, None)?;
            progress.end_without_proof();
        }
        if is_exhausted
            && progress.task.objective.samples.is_some()
            && progress.gap() <= ROUNDED_GAP
            && progress.limits.can_stall
        {
            progress.end_as(Status::Stalled);
        }
        if progress.status().is_some()
            || (progress.is_running() && !(is_exhausted && progress.may_be_rounding()))
        {
            return Ok(());
        } else if progress.task.is_part {
            // Only the whole problem is audited.
            progress.end_as(Status::Stalled);
            return Ok(());
        }
        trail.mu = audit(progress, trail.latest.as_deref(), trail.mu.take())?;
        self.turns.obstructed += u32::from(is_exhausted && progress.obstacle().is_some());
        let is_obstructed = self.turns.obstructed >= OBSTRUCTED_TURNS && progress.limits.can_stall;
        if is_obstructed || (is_exhausted && progress.is_good_enough()) {
            progress.end_as(Status::Stalled);
        }
        Ok(())
    }

    fn after_turn(&mut self, progress: &Progress, stage: Stage, is_exhausted: bool) -> Stage {
        let next = self.stage_at(progress, Moment::Ended { stage, is_exhausted });
        if next == Stage::Main && stage != Stage::Main {
            self.turns.earliest = 3 * progress.passes;
        }
        next
    }
}

#[cfg(test)]
mod tests {
    use crate::problem::{Loss, Penalty, Problem};
    use crate::run::{Polish, Settings, Status};
    use crate::solve::warm_start::WarmStart;
    use crate::testing::on_fixture;

    #[test]
    fn each_method_brackets_the_optimum_on_any_number_of_threads() {
        // The optima are CVXPY's, from `fixtures/optima.tsv`.
        for (loss, penalty, polish, tol, optimum) in [
            (Loss::Logistic, Penalty::L1, Polish::Auto, 1e-7, 56.118_626_35),
            (Loss::Hinge, Penalty::L1, Polish::Auto, 1e-7, 51.721_881_12),
            (Loss::Logistic, Penalty::L2, Polish::Off, 1e-2, 53.794_611_23),
        ] {
            let settings = Settings { polish, blocks: 3, ..Settings::default() }.with_tol(tol);
            for threads in [1, 3, 8] {
                on_fixture(
                    "breast-cancer.svm",
                    threads,
                    &Problem::new(loss, penalty),
                    &settings,
                    |progress| {
                        WarmStart::default().descend(progress)?;
                        assert_eq!(progress.status(), Some(Status::Converged), "{loss} on {threads}");
                        assert!(progress.bound().unwrap() <= optimum * (1.0 + 1e-6), "{loss} on {threads}");
                        let excess = progress.primal().value() / optimum - 1.0;
                        assert!(excess.abs() <= 1.1 * tol + 1e-6, "{loss} on {threads}: {excess}");
                        Ok(())
                    },
                );
            }
        }
    }
}
