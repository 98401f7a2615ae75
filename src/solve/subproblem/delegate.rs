//! Hands a block to a user's own solver, and takes its answer as far as that raises the dual objective.

use super::{Movement, ProxInputs};
use crate::error::{Error, Result};
use crate::memory::{Buffer, Reservation};
use crate::problem::{RowLoss, Term, WeightedLoss};
use crate::run::{Block, BlockSolver, Task};
use crate::store::Segment;

const PURPOSE: &str = "the block solver";
const ABSENT: u32 = u32::MAX;
/// A variable's feature, term, centre and step, its `mu` and the change of that.
const VARIABLE_BYTES: usize = 4 + size_of::<Term>() + 4 * 8;
const MOST_HALVINGS: i32 = 30;

pub(super) struct Delegate<'a> {
    solver: &'a dyn BlockSolver,
    /// For each feature, its variable in the block that is being solved.
    variables: Buffer<u32>,
    /// The block's dual variables as they were, and as the solver has them.
    duals: [Buffer<f64>; 2],
    /// For what is as long as the variables are many, here and in the solver.
    held: Reservation,
    most_variables: usize,
}

impl<'a> Delegate<'a> {
    pub fn new(task: &Task<'a>, block_rows: usize) -> Result<Option<Self>> {
        let Some(solver) = task.settings.block_solver.0.as_deref() else { return Ok(None) };
        if task.objective.samples.is_some() {
            return Err(Error::usage("a block solver takes only a loss of one row"));
        } else if task.outputs() > 1 {
            return Err(Error::usage(format!(
                "a block solver takes one score a row, and this problem has {}",
                task.outputs()
            )));
        }
        let (budget, (chunk_rows, chunk_entries)) = (task.budget(), task.store.largest_chunk());
        let mut variables = Buffer::zeroed(budget, task.features(), PURPOSE)?;
        variables.fill(ABSENT);
        let most_variables = 1 + task.features().min(chunk_entries * block_rows.div_ceil(chunk_rows));
        let held = budget
            .reserve(VARIABLE_BYTES * most_variables + solver.memory(block_rows, most_variables), PURPOSE)?;
        let duals = || Buffer::with_capacity(budget, block_rows, PURPOSE);
        Ok(Some(Self { solver, variables, duals: [duals()?, duals()?], held, most_variables }))
    }

    /// `rows` lists those of `segments`.
    pub fn solve(
        &mut self,
        segments: &mut [Segment],
        rows: &[[u32; 2]],
        prox_inputs: &mut ProxInputs,
        movement: &mut Movement,
    ) -> Result<()> {
        let features = self.number_variables(segments, prox_inputs.objective.intercept);
        if features.len() > self.most_variables {
            let cost =
                |variables: usize| VARIABLE_BYTES * variables + self.solver.memory(rows.len(), variables);
            self.held.grow(cost(features.len()).saturating_sub(self.held.bytes()))?;
        }
        let ([old, new], replica_scaling) = (&mut self.duals, prox_inputs.replica_scaling);
        for duals in [&mut *old, &mut *new] {
            duals.clear();
            segments.iter().try_for_each(|segment| duals.extend_from_slice(segment.duals))?;
        }
        let (mut terms, mut inputs, mut steps) = (Vec::new(), Vec::new(), Vec::new());
        for &feature in &features {
            let (mut input, term) = ([0.0], prox_inputs.term(feature as usize));
            let step = prox_inputs.get(feature as usize, &mut input);
            // The step size has taken the l2 term in. Ranks that step side by side each have a share of the rest.
            terms.push(Term { l1: term.l1 / replica_scaling, l2: 0.0, ..term });
            inputs.push(step * input[0]);
            steps.push(replica_scaling * step);
        }
        let objective = prox_inputs.objective;
        let block = Block {
            objective,
            segments,
            rows,
            variables: &self.variables,
            terms: &terms,
            centres: &inputs,
            steps: &steps,
        };
        let mut centres = inputs.clone();
        (0..rows.len()).for_each(|row| {
            block.for_each_entry(row, |variable, value| {
                centres[variable] += steps[variable] * old[row] * value
            })
        });
        self.solver.solve(&Block { centres: &centres, ..block }, new);

        let mut shifts = centres;
        shifts.fill(0.0);
        for (row, dual) in new.iter_mut().enumerate() {
            *dual = if dual.is_finite() { block.loss_of(row).feasible(*dual) - old[row] } else { 0.0 };
            block.for_each_entry(row, |variable, value| shifts[variable] -= steps[variable] * *dual * value);
        }
        let length = best_length(&block, old, new, &shifts);
        for (row, change) in new.iter_mut().enumerate().filter(|own| *own.1 != 0.0) {
            let mut row_curvature = 0.0;
            block.for_each_entry(row, |variable, value| {
                let is_moving =
                    block.prox(variable, inputs[variable] + length * shifts[variable], steps[variable])
                        != 0.0;
                row_curvature += if is_moving { steps[variable] * value * value } else { 0.0 };
            });
            *change *= length;
            movement.add(*change, row_curvature, block.loss_of(row).weight);
        }
        let (mut old, mut changes) = (old.iter(), &new[..]);
        for segment in segments {
            segment.duals.copy_from_slice(changes.split_off(..segment.duals.len()).unwrap_or_default());
            prox_inputs.subtract_duals(segment, replica_scaling);
            segment.duals.iter_mut().zip(&mut old).for_each(|(dual, old)| *dual += old);
        }
        features.iter().for_each(|&feature| {
            self.variables.get_mut(feature as usize).into_iter().for_each(|variable| *variable = ABSENT)
        });
        Ok(())
    }

    /// Returns each variable's feature.
    fn number_variables(&mut self, segments: &[Segment], has_intercept: bool) -> Vec<u32> {
        let count = self.variables.len() as u32;
        let mut features = Vec::from_iter(has_intercept.then_some(count));
        for Segment { rows, .. } in segments {
            let dense = 0..if rows.shape.layout == crate::matrix::Layout::Dense { count } else { 0 };
            for feature in rows.ids.iter().copied().chain(dense) {
                if self.variables[feature as usize] == ABSENT {
                    self.variables[feature as usize] = features.len() as u32;
                    features.push(feature);
                }
            }
        }
        features
    }
}

/// The dual objective is concave along `changes`, so the length is halved for as long as that gains.
/// The block's centres are the weights' inputs at `old`, and `shifts` is what a whole step adds to those.
fn best_length(block: &Block, old: &[f64], changes: &[f64], shifts: &[f64]) -> f64 {
    let conjugate = |loss: WeightedLoss, dual: f64| {
        let dual = loss.feasible(dual);
        if dual == 0.0 {
            0.0
        } else {
            loss.weight * loss.loss.conjugate(loss.target, dual / loss.weight) - dual * loss.offset
        }
    };
    let of_weight = |variable: usize, input: f64| {
        let (step, weight) = (block.steps[variable], block.prox(variable, input, block.steps[variable]));
        weight * (input - weight / 2.0) / step - block.penalty(variable, weight)
    };
    let gain = |length: f64| {
        let rows = (0..old.len()).map(|row| {
            conjugate(block.loss_of(row), old[row])
                - conjugate(block.loss_of(row), old[row] + length * changes[row])
        });
        let weights = block.centres.iter().enumerate().map(|(variable, &input)| {
            of_weight(variable, input) - of_weight(variable, input + length * shifts[variable])
        });
        rows.chain(weights).sum::<f64>()
    };
    let mut best = (0.0, 0.0);
    for length in (0..MOST_HALVINGS).map(|halvings| 0.5f64.powi(halvings)) {
        match gain(length) {
            gain if gain > best.1 => best = (length, gain),
            _ if best.0 > 0.0 => break,
            _ => {}
        }
    }
    best.0
}
