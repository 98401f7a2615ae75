//! The best that the certifier has said so far, and when to ask it for an audit.

use serde::{Deserialize, Serialize};

use super::{Gains, Patience};
use crate::certify::{Bound, Certifier, DualBound, Obstacle, Primal};

/// A run that has gained so little is idle.
const IDLE: Patience = Patience { gap_left: 0.5, steps: 4, share: 0.25 };

/// As a share of the first objective: residuals in the twelfth digit.
const EXACT_FIT: f64 = 1e-24;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Standing {
    /// Of the best model.
    pub primal: Primal,
    /// The objective of the first.
    first_value: f64,
    pub bound: Option<Bound>,
    /// The best bound from sums made afresh. No other can end a run.
    pub audited: Bound,
    /// What the bound would be without rounding.
    pub estimate: f64,
    /// The same of the dual variables that this pass has left, which are all that an audit can sum.
    pub at_hand: f64,
    /// How many times the last audit found the gap to exceed what a surrogate's dual variables made of it.
    optimism: f64,
    pub latest: Option<DualBound>,
    pub obstacle: Option<Obstacle>,
    /// No audit before this pass.
    earliest_audit: u64,
    gains: Gains,
    pub refinement: Refinement,
}

/// How far a run is on its way from a certified gap to the optimum's predictions.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) enum Refinement {
    NotBegun,
    /// With the passes that it has made within the tolerance.
    UnderWay(u64),
    Settled,
    GivenUp,
}

impl Standing {
    pub fn new() -> Self {
        Self {
            primal: Primal::UNMEASURED,
            first_value: f64::INFINITY,
            bound: None,
            audited: Bound::default(),
            estimate: 0.0,
            at_hand: 0.0,
            optimism: 1.0,
            latest: None,
            obstacle: None,
            earliest_audit: 0,
            gains: Gains::NONE,
            refinement: Refinement::NotBegun,
        }
    }

    pub fn add(&mut self, dual_bound: DualBound) {
        self.bound = Some(self.bound.unwrap_or_default().max(dual_bound.bound));
        if dual_bound.is_fresh {
            self.audited = self.audited.max(dual_bound.bound);
        }
        self.estimate = self.estimate.max(dual_bound.estimate);
    }

    /// Makes an estimate that is no bound fit to steer by. One that is too high is no nearer than one that is too low.
    pub fn discount(&mut self, guess: &mut DualBound) {
        let open = (self.primal.value() - guess.estimate).abs() * self.optimism;
        (self.estimate, guess.estimate) = (0.0, (self.primal.value() - open).max(0.0));
    }

    /// Learns from an audit that has found the true `gap`.
    pub fn correct_guesses(&mut self, gap: f64, tol: f64) {
        self.optimism *= (gap / self.gap().max(tol / 10.0)).max(1.0);
        self.estimate = 0.0;
    }

    pub fn gap(&self) -> f64 {
        self.primal.gap(self.estimate)
    }

    /// After each pass.
    pub fn review(&mut self, tol: f64) {
        if self.bound.is_some_and(|bound| self.primal.refutes(bound)) {
            debug_assert!(false, "the bound {:?} is above the objective {:?}", self.bound, self.primal);
            (self.bound, self.audited, self.estimate) = (Some(Bound::default()), Bound::default(), 0.0);
        }
        if self.first_value.is_infinite() {
            self.first_value = self.primal.value();
        }
        self.gains.note(IDLE, self.gap(), self.primal.value(), tol);
    }

    /// Whether all that is left of the objective is the square of the labels' last digits.
    pub fn fits_exactly(&self) -> bool {
        self.audited.get() == 0.0
            && self.primal.is_all_loss()
            && self.primal.value() < EXACT_FIT * self.first_value
            && self.first_value.is_finite()
    }

    /// Whether rounding could be what keeps the gap above the tolerance.
    pub fn may_be_rounding(&self, certifier: &Certifier) -> bool {
        self.primal.is_in_doubt(certifier.tol / 10.0)
            || self.latest.is_some_and(|latest| certifier.has_large_columns(latest.length))
    }

    pub fn claims_the_optimum(&self, tol: f64) -> bool {
        self.latest.is_some() && self.gap() <= tol
    }

    /// A method that can tell when it has nothing more to gain need not be watched for that.
    pub fn wants_audit(&self, passes: u64, certifier: &Certifier, is_watched: bool) -> bool {
        let Some(latest) = self.latest.filter(|_| passes >= self.earliest_audit) else { return false };
        let is_idle = self.gains.has_stalled(IDLE);
        let may_certify = match latest.is_fresh {
            // Fresh sums that only just fall short will do after another pass.
            true => self.claims_the_optimum(certifier.tol / 2.0),
            false => {
                self.claims_the_optimum(certifier.tol)
                    && (is_idle || self.primal.gap(self.at_hand) <= certifier.tol)
            }
        };
        // Under Cox's loss a pass gives only a guess at the gap, which may never come down to the tolerance.
        let is_guess = certifier.objective.risk_sets().is_some();
        may_certify || (is_idle && (is_guess || is_watched && self.may_be_rounding(certifier)))
    }

    /// Doubling the wait keeps failed audits to a vanishing share of a run.
    pub fn put_off_audits(&mut self, passes: u64) {
        self.earliest_audit = passes + (passes / 2).max(self.earliest_audit).max(2);
    }
}
