//! The block sub-problem, solved a row at a time in its dual:
//!
//! ```text
//! minimise  sum over the block of loss_i(x_i . w + b) + penalty(w) + sum_j (w_j - c_j)^2 / (2 eta_j)
//! ```
//!
//! A feature's *level* is `c_j / eta_j - mu_j` and its *gain* is `1 / (1 / eta_j + l2)`. Then
//! `w_j = gain * soft_threshold(level, l1)`, and a change in one row's dual variable moves only the
//! levels of that row's features. The intercept is a feature of ones without a penalty.

use rand::seq::SliceRandom;
use rand_pcg::Pcg64Mcg;

use super::task::Task;
use crate::error::Result;
use crate::matrix::{Row, ThresholdWeights, Value, prefetch_item, soft_threshold, vectorized, with_values};
use crate::memory::Buffer;
use crate::objective::{ElasticNet, Objective, RowLoss};
use crate::store::{Archive, Segment};

/// Steps are expected to stay within this many times their root mean square.
const REACH: f64 = 3.0;

/// A sweep with this share of the first one's energy ends a visit.
const SOLVED: f64 = 1e-4;

/// Rows with fewer entries are done before the next one can be fetched.
const SHORT_ROW: usize = 64;

/// Sums over the rows that sweeps changed.
#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
pub(super) struct Movement {
    pub rows: f64,
    /// Of `change^2`.
    pub squares: f64,
    /// Of `stiffness * change^2`: how far the weights would have gone had no two steps lined up.
    pub energy: f64,
    pub stiffness: f64,
}

pub(super) struct Subproblem {
    weights: ThresholdWeights,
    /// The intercept's level and gain.
    intercept: (f64, f64),
    objective: Objective,
    features: usize,
    /// A change of a dual variable that most steps stay within.
    reach: f64,
    order: Buffer<[u32; 2]>,
    movement: Movement,
}

impl Subproblem {
    pub fn cost(features: usize) -> usize {
        ThresholdWeights::cost(features)
    }

    /// `penalty` is the share of the problem's penalty that a block carries.
    pub fn new(task: &Task, penalty: ElasticNet, block_rows: usize) -> Result<Self> {
        let (budget, objective, features) =
            (task.budget(), Objective { penalty, ..task.objective }, task.features());
        Ok(Self {
            weights: ThresholdWeights::zeroed(
                budget,
                features,
                task.store.shape().layout,
                objective.penalty.l1,
            )?,
            intercept: (0.0, 0.0),
            objective,
            features,
            reach: 0.0,
            order: Buffer::with_capacity(budget, block_rows, "a block of rows")?,
            movement: Movement::default(),
        })
    }

    /// The level and the weight of a feature, or of the intercept after the last one.
    #[inline(always)]
    pub fn get(&self, feature: usize) -> (f64, f64) {
        if feature == self.features {
            return (self.intercept.0, self.intercept.0 * self.intercept.1);
        }
        let (level, gain) = self.weights.get(feature);
        (level, gain * soft_threshold(level, self.objective.penalty.l1))
    }

    /// Sets a level, and the gain that goes with `grip`, which is `1 / eta`.
    #[inline(always)]
    pub fn set(&mut self, feature: usize, level: f64, grip: f64) {
        if feature < self.features {
            self.weights.set(feature, level, 1.0 / (grip + self.objective.penalty.l2));
        } else if self.objective.intercept {
            self.intercept = (level, 1.0 / grip);
        }
    }

    pub fn persist(&mut self, archive: &mut Archive) -> Result<()> {
        archive.items(self.weights.cells_mut())?;
        archive.value(&mut self.intercept)?;
        archive.value(&mut self.reach)?;
        archive.value(&mut self.movement)
    }

    /// The movement since this was last called.
    pub fn take_movement(&mut self) -> Movement {
        std::mem::take(&mut self.movement)
    }

    /// Sweeps up to `sweeps` times, or until one moves the weights far less than the first did.
    /// `after_sweep` may change the sub-problem.
    pub fn solve(
        &mut self,
        block: &mut [Segment],
        sweeps: usize,
        random: &mut Pcg64Mcg,
        mut after_sweep: impl FnMut(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let mut first = None;
        for _ in 0..sweeps {
            let before = self.movement.energy;
            self.sweep(block, random)?;
            after_sweep(self)?;
            let energy = self.movement.energy - before;
            if energy <= SOLVED * *first.get_or_insert(energy) {
                break;
            }
        }
        Ok(())
    }

    /// Steps the dual variable of every row once, in a random order.
    fn sweep(&mut self, block: &mut [Segment], random: &mut Pcg64Mcg) -> Result<()> {
        let before = self.movement;
        Segment::list_rows(block, &mut self.order)?;
        self.order.shuffle(random);
        let lead = if block[0].rows.entries() < SHORT_ROW * block[0].rows.len() { 4 } else { 1 };
        vectorized(
            #[inline(always)]
            || {
                for turn in 0..self.order.len() {
                    prefetch_later_rows(block, &self.order[turn..], lead);
                    let [place, row] = self.order[turn].map(|index| index as usize);
                    let Segment { rows, duals, .. } = &mut block[place];
                    let target = self.objective.targets.of(rows.labels[row]);
                    with_values!(&rows.values, |values| self.step(
                        rows.row(values, row),
                        target,
                        &mut duals[row]
                    ));
                }
            },
        );
        if self.movement.rows > before.rows {
            self.reach = REACH
                * ((self.movement.squares - before.squares) / (self.movement.rows - before.rows)).sqrt();
        }
        Ok(())
    }

    /// The stiffness counts only features that the step could make non-zero, which under l1 are few.
    /// If the step goes further than that assumed, it is worked out again, so the dual never falls.
    #[inline(always)]
    fn step<V: Value>(&mut self, row: Row<V>, target: f64, dual: &mut f64) {
        let mut reach = self.reach;
        let (new, stiffness) = loop {
            let (score, slope) = self.weights.probe(row, reach);
            let (score, stiffness) = (score + self.intercept.0 * self.intercept.1, slope + self.intercept.1);
            let new = self.objective.loss.dual_step(target, *dual, score, stiffness).0;
            if (new - *dual).abs() > reach && reach == self.reach && self.objective.penalty.l1 > 0.0 {
                reach = (new - *dual).abs();
            } else {
                break (new, stiffness);
            }
        };
        let change = new - *dual;
        if change != 0.0 {
            *dual = new;
            self.weights.shift(row, -change);
            self.intercept.0 -= change;
            self.movement.rows += 1.0;
            self.movement.squares += change * change;
            self.movement.energy += stiffness * change * change;
            self.movement.stiffness += stiffness;
        }
    }

    /// Subtracts a segment's share of `mu` from the levels.
    pub fn subtract_duals(&mut self, segment: &Segment) {
        with_values!(&segment.rows.values, |values| vectorized(
            #[inline(always)]
            || {
                for (index, &dual) in segment.duals.iter().enumerate().filter(|(_, dual)| **dual != 0.0) {
                    self.weights.shift(segment.rows.row(values, index), -dual);
                    self.intercept.0 -= dual;
                }
            }
        ));
    }
}

/// In a random order every row is a cache miss, and so is finding where it starts.
#[inline(always)]
fn prefetch_later_rows(block: &[Segment], order: &[[u32; 2]], lead: usize) {
    if let Some(&[place, row]) = order.get(2 * lead) {
        let (segment, row) = (&block[place as usize], row as usize);
        prefetch_item(&segment.rows.labels, row);
        prefetch_item(&segment.rows.ends, row.saturating_sub(1));
        prefetch_item(segment.duals, row);
    }
    if let Some(&[place, row]) = order.get(lead) {
        let rows = block[place as usize].rows;
        with_values!(&rows.values, |values| rows.row(values, row as usize).prefetch());
    }
}
