//! Takes a run on from a certified gap to the optimum's predictions.

use super::Progress;
use super::standing::Refinement;

/// The most passes that refining may take once the gap is within the tolerance, and those that it leaves for an audit.
const REFINING_PASSES: u64 = 24;
const AUDIT_PASSES: u64 = 3;
/// A model within this gap needs no refining.
const SETTLED_GAP: f64 = 1e-8;

impl Progress<'_> {
    /// Has the run go on beyond its tolerance until its predictions settle, if the user has not chosen the tolerance.
    pub fn begin_refining(&mut self) {
        let is_wanted = self.task.settings.has_usual_tol() && !self.task.is_part;
        if is_wanted && self.standing.refinement == Refinement::NotBegun && self.passes_left() > AUDIT_PASSES
        {
            self.standing.refinement = Refinement::UnderWay(0);
        }
    }

    pub fn is_refining(&self) -> bool {
        matches!(self.standing.refinement, Refinement::UnderWay(_))
    }

    /// For a method whose last step has changed no prediction to speak of. The end of its pass acts on that.
    pub fn settle(&mut self) {
        if self.is_refining() {
            self.standing.refinement = Refinement::Settled;
        }
    }

    /// Between passes, for a method that can do no more.
    pub fn end_refining(&mut self) {
        self.review();
        if self.is_refining() {
            self.standing.refinement = Refinement::GivenUp;
            self.review();
        }
        self.ask_for_audit();
    }

    /// Whether the predictions are known to be the optimum's.
    pub fn has_settled(&self) -> bool {
        self.standing.refinement == Refinement::Settled
            || self.primal().is_certified(self.standing.audited, SETTLED_GAP)
    }

    /// The gap that the run is making for.
    pub fn steering_tol(&self) -> f64 {
        if self.is_refining() { self.limits.tol.min(SETTLED_GAP) } else { self.limits.tol }
    }

    pub(super) fn settle_by_gap(&mut self) {
        if self.gap() <= SETTLED_GAP.min(self.limits.tol) {
            self.settle();
        }
    }

    pub(super) fn count_refining_pass(&mut self) {
        if let Refinement::UnderWay(made) = self.standing.refinement {
            let made = made + u64::from(self.gap() <= self.limits.tol);
            let may_go_on = made < REFINING_PASSES && self.passes_left() > AUDIT_PASSES;
            self.standing.refinement =
                if may_go_on { Refinement::UnderWay(made) } else { Refinement::GivenUp };
        }
    }
}
