//! The interior-point method's work on one segment, in each of its three passes.

use super::corners::{Corner, Corners};
use crate::error::Result;
use crate::matrix::{vectorized, with_values};
use crate::problem::VectorLoss;
use crate::run::Task;
use crate::solve::hessian::{Lane, LaneShape, Variables};
use crate::store::{Column, Segment};

/// Each has a number for every block.
#[derive(Clone, Copy)]
pub(super) enum Pass<'a> {
    /// Goes these lengths along the last step, or begins with this slack. Sums `mu`, the Hessian, and what the
    /// predictor adds to `mu`.
    Linearise { lengths: &'a [f64], first_slack: Option<f64> },
    /// Takes the step to `tau = 0`. Sums what a unit of tau, and the correction, add to `mu`.
    Predict,
    /// Takes the step to these values of tau, with these shares of the correction.
    Correct { aims: &'a [[f64; 2]] },
}

pub(super) struct Visit<'a> {
    pub task: &'a Task<'a>,
    pub state: &'a Column,
    pub model: &'a [f64],
    pub moves: &'a [f64],
    pub pass: Pass<'a>,
}

impl Visit<'_> {
    /// The numbers that a row has on disk.
    pub fn state_width(task: &Task) -> usize {
        4 * Corners::count(task.objective) * Variables::of(task).blocks()
    }

    pub fn lane_shape(task: &Task) -> LaneShape {
        LaneShape {
            vectors: [2, 4],
            room: 0,
            sums: 2,
            row_numbers: Self::state_width(task) + 4 * task.outputs() + Variables::of(task).grams(),
        }
    }

    /// A block's totals are the three coefficients of the sum of `q u` along the step.
    /// Its largest is one over the length at which some `q` or `u` reaches 0.
    pub fn add(&self, lane: &mut Lane, segment: Segment) -> Result<()> {
        let (task, rows, variables) = (self.task, segment.rows, Variables::of(self.task));
        let (outputs, grams, count) = (variables.outputs, variables.grams(), Corners::count(task.objective));
        let (state, rest) = lane.scratch.split_at_mut(rows.len() * self.state.width());
        let (curvatures, rest) = rest.split_at_mut(rows.len() * grams);
        let mut parts = rest.chunks_exact_mut(rows.len() * outputs);
        let [scores, changes, first, second] = std::array::from_fn(|_| parts.next().unwrap_or_default());
        task.columns.note_labels(std::slice::from_ref(&segment))?;
        self.state.read(segment.first_row, state)?;
        for (model, scores) in [(self.model, &mut *scores), (self.moves, &mut *changes)] {
            rows.for_each_score(model, outputs, |row, own| {
                scores[row * outputs..][..outputs].copy_from_slice(own)
            });
        }
        [&mut *curvatures, &mut *first, &mut *second].into_iter().for_each(|numbers| numbers.fill(0.0));

        let (mut loss, mut row_part) =
            (VectorLoss::new(task.objective), Corners::new(task.objective, variables));
        let mut all_corners = state.as_chunks_mut::<4>().0.chunks_exact_mut(count);
        for row in 0..rows.len() {
            let weight = rows.weight_of(row);
            loss.take_row(rows.labels_of(row), weight);
            for (block, corners) in (0..variables.blocks()).zip(&mut all_corners).filter(|_| weight > 0.0) {
                let own = variables.outputs_of(block);
                let (cells, totals) =
                    (row * outputs + own.start..row * outputs + own.end, &mut lane.totals[block]);
                let (scores, changes) = (&scores[cells.clone()], &changes[cells.clone()]);
                let (first, second) = (&mut first[cells.clone()], &mut second[cells]);
                let first_slack = self.move_corners(block, corners);
                row_part.take_row(loss.of_output(block), loss.class(), scores, corners, first_slack);
                match self.pass {
                    Pass::Linearise { .. } => {
                        row_part.write_slopes(corners.iter().map(|corner| corner[0]), weight, first);
                        row_part.write_response(|_, piece| piece, weight, second);
                        row_part.write_curvatures(weight, &mut curvatures[row * grams + block..]);
                    }
                    Pass::Predict => {
                        row_part.follow(changes, 0.0, 0.0, corners);
                        row_part.write_response(|piece, _| 1.0 / corners[piece][0], weight, first);
                        let correction = |[q, _, dq, du]: Corner| -dq * du / q;
                        row_part.write_response(|piece, _| correction(corners[piece]), weight, second);
                    }
                    Pass::Correct { aims } => {
                        row_part.follow(changes, aims[block][0], aims[block][1], corners)
                    }
                }
                for &[q, u, dq, du] in &*corners {
                    totals.sums[0] += weight * q * u;
                    totals.sums[1] += weight * (q * du + u * dq);
                    totals.sums[2] += weight * dq * du;
                    totals.largest.add((-dq / q).max(-du / u));
                }
            }
        }

        if !matches!(self.pass, Pass::Correct { .. }) {
            lane.sums[0].add(rows, first)?;
            lane.sums[1].add(rows, second)?;
        }
        if matches!(self.pass, Pass::Linearise { .. }) {
            segment.duals.copy_from_slice(first);
            with_values!(&rows.values, |values| vectorized!(|| {
                for (place, gram) in lane.grams.iter_mut().enumerate() {
                    for row in (0..rows.len()).filter(|&row| rows.weight_of(row) > 0.0) {
                        gram.add(rows.row(values, row), curvatures[row * grams + place])?;
                    }
                }
                Ok::<_, crate::error::Error>(())
            }))?;
        }
        self.state.write(segment.first_row, state)
    }

    /// Takes the last step, if this is the pass for that. Returns the slack to begin with, if it is the first.
    fn move_corners(&self, block: usize, corners: &mut [Corner]) -> Option<f64> {
        let Pass::Linearise { lengths, first_slack } = self.pass else { return None };
        for [q, u, dq, du] in corners {
            if lengths[block] > 0.0 {
                (*q, *u) = (*q + lengths[block] * *dq, *u + lengths[block] * *du);
            }
            (*dq, *du) = (0.0, 0.0);
        }
        first_slack
    }
}
