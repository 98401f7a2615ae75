//! The prox inputs and step sizes of the weights and intercepts, and one row's step on them.

use std::ops::Range;

use super::termed::TermedWeights;
use crate::error::Result;
use crate::matrix::{Row, Rows, ThresholdMatrix, ThresholdWeights, Value, padded, vectorized, with_values};
use crate::problem::{ElasticNet, Objective, Term, VectorLoss};
use crate::run::Task;
use crate::store::Segment;

/// A step may leave a class out whose chance is below this share of an even one.
const UNLIKELY: f64 = 0.1;

/// Sums over the dual variables that sweeps changed.
#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct Movement {
    pub rows: f64,
    /// Of `change^2`.
    pub squares: f64,
    /// Of that over the row's weight.
    pub weighted_squares: f64,
    /// Of `row_curvature * change^2`: how far the weights would have gone had no two steps lined up.
    pub energy: f64,
    pub row_curvature: f64,
}

impl Movement {
    pub fn absorb(&mut self, other: Self) {
        (self.rows, self.squares) = (self.rows + other.rows, self.squares + other.squares);
        (self.energy, self.row_curvature) =
            (self.energy + other.energy, self.row_curvature + other.row_curvature);
        self.weighted_squares += other.weighted_squares;
    }

    #[inline(always)]
    pub(super) fn add(&mut self, change: f64, row_curvature: f64, weight: f64) {
        self.rows += 1.0;
        self.weighted_squares += change * if weight == 1.0 { change } else { change / weight };
        self.squares += change * change;
        self.energy += row_curvature * change * change;
        self.row_curvature += row_curvature;
    }
}

pub(in crate::solve) struct ProxInputs<'a> {
    kernel: Kernel<'a>,
    intercepts: Vec<f64>,
    intercept_step_size: f64,
    pub objective: &'a Objective,
    penalty: ElasticNet,
    features: usize,
    /// The factor with which a change of a dual variable moves the prox inputs.
    pub replica_scaling: f64,
}

enum Kernel<'a> {
    One(ThresholdWeights),
    Many(Box<Many<'a>>),
}

struct Many<'a> {
    weights: Matrix<'a>,
    loss: VectorLoss<'a>,
    /// For one row, padded: the scores, their row curvature, the new dual variables, and the old less the new.
    room: [Vec<f64>; 4],
    /// The outputs that its step moves.
    stepped: Vec<usize>,
}

enum Matrix<'a> {
    Alike(ThresholdMatrix),
    Termed(TermedWeights<'a>),
}

macro_rules! on_either {
    ($matrix:expr, $($call:tt)*) => {
        match $matrix {
            Matrix::Alike(weights) => weights.$($call)*,
            Matrix::Termed(weights) => weights.$($call)*,
        }
    };
}

/// Whether a row's step must look up each feature's term.
#[inline(always)]
fn has_own_terms(objective: &Objective) -> bool {
    objective.regularizer.is_separable() && !objective.regularizer.is_uniform()
}

impl<'a> ProxInputs<'a> {
    pub fn bytes_needed(objective: &Objective, features: usize) -> usize {
        match objective.outputs {
            outputs if has_own_terms(objective) => TermedWeights::bytes_needed(features, outputs),
            1 => ThresholdWeights::bytes_needed(features),
            outputs => ThresholdMatrix::bytes_needed(features, outputs),
        }
    }

    pub fn new(task: &Task<'a>, penalty: ElasticNet, replica_scaling: f64) -> Result<Self> {
        let (objective, budget, shape) = (task.objective, task.budget(), task.store.shape());
        let kernel = match objective.outputs {
            1 if !has_own_terms(objective) => {
                Kernel::One(ThresholdWeights::zeroed(budget, shape.features, shape.layout, penalty.l1)?)
            }
            outputs => Kernel::Many(Box::new(Many {
                weights: match has_own_terms(objective) {
                    true => Matrix::Termed(TermedWeights::zeroed(budget, shape.features, objective)?),
                    false => Matrix::Alike(ThresholdMatrix::zeroed(budget, shape, outputs, penalty.l1)?),
                },
                loss: VectorLoss::new(objective),
                room: std::array::from_fn(|_| padded(outputs)),
                stepped: Vec::from_iter(0..outputs),
            })),
        };
        Ok(Self {
            kernel,
            intercepts: vec![0.0; objective.outputs],
            intercept_step_size: 0.0,
            objective,
            penalty,
            features: shape.features,
            replica_scaling,
        })
    }

    /// The problem, if its features have terms of their own.
    #[inline(always)]
    pub fn termed(&self) -> Option<&'a Objective> {
        has_own_terms(self.objective).then_some(self.objective)
    }

    /// Of a feature, or of the intercept after the last one.
    pub fn term(&self, feature: usize) -> Term {
        if feature == self.features || !self.objective.regularizer.is_separable() {
            Term::FREE
        } else {
            self.objective.term(feature)
        }
    }

    pub fn outputs(&self) -> usize {
        self.intercepts.len()
    }

    /// Fills `prox_inputs` with those of a feature, or of the intercept after the last one. Returns the step size.
    #[inline(always)]
    pub fn get(&self, feature: usize, prox_inputs: &mut [f64]) -> f64 {
        match &self.kernel {
            _ if feature == self.features => {
                prox_inputs.copy_from_slice(&self.intercepts);
                self.intercept_step_size
            }
            Kernel::One(weights) => {
                let (prox_input, step_size) = weights.get(feature);
                prox_inputs[0] = prox_input;
                step_size
            }
            Kernel::Many(many) => on_either!(&many.weights, get(feature, prox_inputs)),
        }
    }

    #[inline(always)]
    pub fn set(&mut self, feature: usize, prox_inputs: &[f64], step_size: f64) {
        match &mut self.kernel {
            _ if feature == self.features && !self.objective.intercept => {}
            _ if feature == self.features => {
                self.intercepts.copy_from_slice(prox_inputs);
                self.intercept_step_size = step_size;
            }
            Kernel::One(weights) => weights.set(feature, prox_inputs[0], step_size),
            Kernel::Many(many) => on_either!(&mut many.weights, set(feature, prox_inputs, step_size)),
        }
    }

    /// Splits a run into its features and the intercept: for each, the first feature, the cells of the run, and the penalty.
    #[inline(always)]
    pub fn parts(&self, run: &Range<usize>) -> [(usize, Range<usize>, ElasticNet); 2] {
        let [border, end] =
            [run.end.min(self.features), run.end].map(|end| (end - run.start) * self.outputs());
        [(run.start, 0..border, self.penalty), (self.features, border..end, ElasticNet::NONE)]
    }

    /// [`get`](Self::get) for one of those parts, with a step size for each cell.
    #[inline(always)]
    pub fn get_part(&self, first: usize, prox_inputs: &mut [f64], step_sizes: &mut [f64]) {
        match &self.kernel {
            Kernel::One(weights) if first < self.features => weights.get_run(first, prox_inputs, step_sizes),
            _ => {
                let cells = prox_inputs
                    .chunks_exact_mut(self.outputs())
                    .zip(step_sizes.chunks_exact_mut(self.outputs()));
                (first..).zip(cells).for_each(|(feature, (prox_inputs, step_sizes))| {
                    step_sizes.fill(self.get(feature, prox_inputs))
                });
            }
        }
    }

    #[inline(always)]
    pub fn set_part(&mut self, first: usize, prox_inputs: &[f64], step_sizes: impl Iterator<Item = f64>) {
        let outputs = self.outputs();
        match &mut self.kernel {
            Kernel::One(weights) if first < self.features => weights.set_run(first, prox_inputs, step_sizes),
            _ => {
                let cells = prox_inputs.chunks_exact(outputs).zip(step_sizes.step_by(outputs));
                (first..).zip(cells).for_each(|(feature, (prox_inputs, step_size))| {
                    self.set(feature, prox_inputs, step_size)
                });
            }
        }
    }

    /// Every prox input and step size.
    pub fn cells(&mut self) -> Vec<&mut [f64]> {
        let mut cells = vec![&mut self.intercepts[..], std::slice::from_mut(&mut self.intercept_step_size)];
        match &mut self.kernel {
            Kernel::One(weights) => cells.push(weights.cells_mut()),
            Kernel::Many(many) => match &mut many.weights {
                Matrix::Alike(weights) => cells.extend(weights.cells_mut()),
                Matrix::Termed(weights) => cells.push(&mut weights.cells),
            },
        }
        cells
    }

    /// Starts loading what the step of a row will first need.
    #[inline(always)]
    pub fn prefetch(&self, ids: &[u32]) {
        if let Kernel::One(weights) = &self.kernel {
            weights.prefetch(ids);
        }
    }

    /// Steps row `index` of `rows`, whose dual variables are all of `duals`.
    ///
    /// The row curvature counts only features that a step within `usual_bound` could make non-zero, which
    /// under l1 are few. If the step goes further, it is worked out again, so the dual never falls.
    /// Unless the step `is_whole`, the classes that the row makes unlikely keep their dual variables.
    #[inline(always)]
    pub fn step<V: Value>(
        &mut self,
        rows: &Rows,
        values: &[V],
        index: usize,
        duals: &mut [f64],
        (usual_bound, is_whole): (f64, bool),
        movement: &mut Movement,
    ) {
        let (row, step_size, thresholds) =
            (rows.row(values, index), self.intercept_step_size, self.penalty.l1 > 0.0);
        let (mut step_bound, replica_scaling) = (usual_bound, self.replica_scaling);
        let is_settled = |step_bound: &mut f64, change: f64| {
            let again = change > *step_bound && *step_bound == usual_bound && thresholds;
            *step_bound = if again { change } else { *step_bound };
            !again
        };
        match &mut self.kernel {
            Kernel::One(weights) => {
                let (loss, dual, intercept) =
                    (self.objective.loss_of_row(rows, index), &mut duals[index], &mut self.intercepts[0]);
                let (new, row_curvature) = loop {
                    let (score, slope) = weights.probe(row, replica_scaling * step_bound);
                    let new = loss.rough_dual_step(
                        *dual,
                        score + *intercept * step_size,
                        replica_scaling * (slope + step_size),
                    );
                    if is_settled(&mut step_bound, (new - *dual).abs()) {
                        break (new, replica_scaling * (slope + step_size));
                    }
                };
                let change = new - *dual;
                if change != 0.0 {
                    *dual = new;
                    weights.shift(row, -replica_scaling * change);
                    *intercept -= replica_scaling * change;
                    movement.add(change, row_curvature, rows.weight_of(index));
                }
            }
            Kernel::Many(many) => {
                let (outputs, Many { weights, loss, stepped, room: [scores, row_curvature, new, falls] }) =
                    (self.intercepts.len(), &mut **many);
                let duals = &mut duals[index * outputs..][..outputs];
                loss.take_row(rows.labels_of(index), rows.weight_of(index));
                let least = UNLIKELY / outputs as f64 * rows.weight_of(index);
                stepped.clear();
                stepped.extend(
                    (0..outputs)
                        .filter(|&output| is_whole || duals[output] >= least || output == loss.class()),
                );
                if !is_whole && stepped.len() == 1 {
                    return;
                }
                let largest = loop {
                    on_either!(
                        &mut *weights,
                        probe(row, stepped, replica_scaling * step_bound, scores, row_curvature)
                    );
                    for &output in &*stepped {
                        scores[output] += self.intercepts[output] * step_size;
                        row_curvature[output] = replica_scaling * (row_curvature[output] + step_size);
                    }
                    new[..outputs].copy_from_slice(duals);
                    loss.dual_step_on(
                        stepped,
                        &mut new[..outputs],
                        &scores[..outputs],
                        &mut row_curvature[..outputs],
                    );
                    let mut largest = 0.0f64;
                    for output in 0..outputs {
                        falls[output] = replica_scaling * (duals[output] - new[output]);
                        largest = largest.max((duals[output] - new[output]).abs());
                    }
                    if is_settled(&mut step_bound, largest) {
                        break largest;
                    }
                };
                if largest > 0.0 {
                    duals.copy_from_slice(&new[..outputs]);
                    on_either!(weights, shift(row, falls));
                    for output in (0..outputs).filter(|&output| falls[output] != 0.0) {
                        self.intercepts[output] += falls[output];
                        movement.add(
                            falls[output] / replica_scaling,
                            row_curvature[output],
                            rows.weight_of(index),
                        );
                    }
                }
            }
        }
    }

    /// With one output: a row's score without the intercept, and its row curvature for a step within `step_bound`.
    #[inline(always)]
    pub fn probe<V: Value>(&mut self, row: Row<V>, step_bound: f64) -> (f64, f64) {
        let (score, slope) = match &mut self.kernel {
            Kernel::One(weights) => weights.probe(row, self.replica_scaling * step_bound),
            Kernel::Many(many) => {
                let Many { weights, room: [scores, slopes, ..], .. } = &mut **many;
                on_either!(weights, probe(row, &[0], self.replica_scaling * step_bound, scores, slopes));
                (scores[0], slopes[0])
            }
        };
        (score, self.replica_scaling * slope)
    }

    /// The intercept's share of both.
    pub fn probe_intercept(&self) -> (f64, f64) {
        (self.intercepts[0] * self.intercept_step_size, self.replica_scaling * self.intercept_step_size)
    }

    /// With one output: for a `change` of a row's dual variable, but for the intercept.
    #[inline(always)]
    pub fn shift<V: Value>(&mut self, row: Row<V>, change: f64) {
        match &mut self.kernel {
            Kernel::One(weights) => weights.shift(row, -self.replica_scaling * change),
            Kernel::Many(many) => {
                many.room[3][0] = -self.replica_scaling * change;
                on_either!(&mut many.weights, shift(row, &many.room[3]));
            }
        }
    }

    pub fn shift_intercept(&mut self, change: f64) {
        self.intercepts[0] -= self.replica_scaling * change;
    }

    pub fn subtract_duals(&mut self, segment: &Segment, replica_scaling: f64) {
        let outputs = self.outputs();
        with_values!(&segment.rows.values, |values| vectorized!(|| {
            for (index, duals) in segment.duals.chunks_exact(outputs).enumerate() {
                if duals.iter().all(|&dual| dual == 0.0) {
                    continue;
                }
                let row = segment.rows.row(values, index);
                self.intercepts
                    .iter_mut()
                    .zip(duals)
                    .for_each(|(prox_input, dual)| *prox_input -= replica_scaling * dual);
                match &mut self.kernel {
                    Kernel::One(weights) => weights.shift(row, -replica_scaling * duals[0]),
                    Kernel::Many(many) => {
                        many.room[3]
                            .iter_mut()
                            .zip(duals)
                            .for_each(|(fall, dual)| *fall = -replica_scaling * dual);
                        on_either!(&mut many.weights, shift(row, &many.room[3]));
                    }
                }
            }
        }));
    }
}
