//! Lets Newton's method minimise a loss with a kink, by the method of multipliers.
//!
//! The loss is replaced by `max_a a z - conjugate(a) - stiffness / 2 (a - anchor)^2`, which rounds
//! the kink off. Each time that problem is nearly solved, the anchors move to the rows' slopes and
//! the rounding narrows. The anchors converge to the dual solution, so the rounding need not vanish.

use crate::error::Result;
use crate::problem::WeightedLoss;
use crate::run::Task;
use crate::store::Column;

/// The first rounding covers this share of a typical residual.
const FIRST_WIDTH: f64 = 0.3;
const NARROWING: f64 = 0.4;

/// Narrower than this, times the first width, and rounding error would decide which rows are on the kink.
const NARROWEST: f64 = 1e-6;

pub(super) struct Smoothing {
    /// Of an average row.
    curvature: f64,
    /// Zero for a smooth loss, which is then left as it is.
    stiffness: f64,
    least_stiffness: f64,
    anchors: Option<Column>,
}

/// A row's loss, as Newton's method sees it.
pub(super) struct Smoothed {
    pub value: f64,
    pub slope: f64,
    pub curvature: f64,
    /// The loss itself.
    pub exact: f64,
    /// `stiffness / 2 (slope - anchor)^2`: what moving the anchor would change.
    pub strain: f64,
}

impl Smoothing {
    /// `primal` is the objective of a fair model.
    pub fn new(task: &Task, primal: f64) -> Result<Self> {
        let mut smoothing = Self {
            curvature: task.objective.curvature(f64::INFINITY),
            stiffness: 0.0,
            least_stiffness: 0.0,
            anchors: None,
        };
        if smoothing.curvature.is_infinite() {
            let mut squares = 0.0;
            task.columns.duals.for_each_window(|_, duals| {
                squares += duals.iter().map(|dual| dual * dual).sum::<f64>();
                Ok(())
            })?;
            let first = FIRST_WIDTH * primal / task.peers().total(squares).max(1.0);
            (smoothing.stiffness, smoothing.least_stiffness) = (first / NARROWING, first * NARROWEST);
            smoothing.anchors = Some(Column::zeroed(task.store.rows(), &task.store.workspace)?);
            smoothing.move_anchors(task)?;
        }
        Ok(smoothing)
    }

    pub fn is_active(&self) -> bool {
        self.anchors.is_some()
    }

    pub fn largest_curvature(&self) -> f64 {
        self.curvature.min(1.0 / self.stiffness)
    }

    /// Moves the anchors to the task's dual variables, and narrows the rounding.
    pub fn move_anchors(&mut self, task: &Task) -> Result<()> {
        self.stiffness = (self.stiffness * NARROWING).max(self.least_stiffness);
        self.anchors.iter().try_for_each(|anchors| {
            task.columns.duals.for_each_window(|start, duals| anchors.write(start, duals))
        })
    }

    /// Fills `anchors` for the rows from `start` on, if there are any.
    pub fn read_anchors(&self, start: u64, anchors: &mut [f64]) -> Result<()> {
        self.anchors.as_ref().map_or(Ok(()), |column| column.read(start, anchors))
    }

    #[inline(always)]
    pub fn at(&self, loss: WeightedLoss, anchor: f64, score: f64) -> Smoothed {
        let (slope, curvature) = loss.dual_step(anchor, score, self.stiffness);
        let (exact, strain) = (loss.value(score), self.stiffness / 2.0 * (slope - anchor).powi(2));
        let value = if self.is_active() {
            loss.value(score - self.stiffness * (slope - anchor)) + self.stiffness * (slope - anchor) * slope
                - strain
        } else {
            exact
        };
        Smoothed { value, slope, curvature, exact, strain }
    }
}
