//! Makes the dual variables feasible, once the model is good and only the bound lags.
//!
//! Under a norm for a penalty, the bound loses in proportion to the largest error in `mu`. A long column's `mu` is off
//! by its weight's move over its step, long after such moves have ceased to matter to the objective. So the centre is
//! held and the steps are made very long: each row's step is then a projection onto the constraints, as in Kaczmarz's
//! method, and where rows far outnumber weights a pass or two leave no error. The benchmark's clicks take 17 passes
//! with it, and 27 without.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::run::{Progress, Task};
use crate::solve::descent::Steps;

/// The objective is taken to have about as much left to gain as in its last so many passes.
const LOOK_BACK: usize = 3;
/// A gap within this many tolerances closes soon enough by itself.
const LAGGING: f64 = 10.0;
/// With fewer, the projections take too many passes to settle.
const ROWS_A_WEIGHT: f64 = 100.0;
/// The error falls as the steps grow. They grow this much more than the gap must fall, up to a limit.
const MARGIN: f64 = 30.0;
const LONGEST: f64 = 1e8;
/// A repair goes on while each pass leaves at most this share of the gap.
const PAYING: f64 = 0.7;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Repair {
    /// The objective after each of the last passes.
    objectives: VecDeque<f64>,
    /// While it lasts: the steps to return to, and the gap after the last pass.
    under_way: Option<(Steps, f64)>,
    /// No repair before this pass.
    earliest: u64,
}

impl Repair {
    /// Under Cox's loss the constraints move with the hazards, and the dual variables prove nothing however well they meet them.
    pub fn suits(task: &Task) -> bool {
        task.objective.regularizer.elastic_net().l2 == 0.0
            && task.settings.eta.is_none()
            && task.objective.risk_sets().is_none()
    }
    pub fn is_under_way(&self) -> bool {
        self.under_way.is_some()
    }

    /// The steps to return to, if it is under way.
    pub fn usual_steps(&self) -> Option<Steps> {
        self.under_way.map(|(usual, _)| usual)
    }

    /// After a pass that left this `gap` with its own dual variables, and so many features with a weight. Sets `steps`
    /// for the next.
    pub fn review(&mut self, progress: &Progress, gap: f64, used_features: usize, steps: &mut Steps) {
        let (objective, tol) = (progress.primal().value(), progress.limits.tol);
        if let Some((usual, before)) = self.under_way {
            self.under_way = (gap < PAYING * before).then_some((usual, gap));

            if self.under_way.is_none() {
                (*steps, self.earliest) = (usual, progress.passes + progress.passes / 3);
                self.objectives.clear();
            }
            return;
        }
        self.objectives.push_back(objective);
        let before = if self.objectives.len() > LOOK_BACK { self.objectives.pop_front() } else { None };
        let is_tall =
            progress.task.all_rows >= ROWS_A_WEIGHT * (used_features * progress.task.outputs()) as f64;
        let has_settled = before.is_some_and(|before| before - objective <= tol / 2.0 * objective);
        let is_lagging = gap.min(progress.gap()) > LAGGING * tol;
        if has_settled && is_tall && is_lagging && progress.passes >= self.earliest {
            (self.under_way, *steps) =
                (Some((*steps, gap)), steps.lengthened((MARGIN * gap / tol).min(LONGEST)));
        }
    }
}
