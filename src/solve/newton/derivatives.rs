//! Newton's work on the rows: their losses, their slopes, and what changed in their curvatures.

use crate::certify::Meter;
use crate::error::Result;
use crate::matrix::add_up;
use crate::problem::{Curving, VectorLoss, log_sum_exp};
use crate::run::Task;
use crate::solve::hessian::{Grams, Lane, LaneShape, System, Variables};
use crate::store::{Archive, Column, Segment};

/// A row's share of the Hessian is redone only when its curvature has changed by this share.
/// So the squared loss builds one Hessian in all, and near the optimum any loss redoes few rows.
pub(super) const CURVATURE_TOLERANCE: f64 = 0.15;

/// Where a loss is nearly straight, it counts with this share of the curvature of the parabola that
/// touches it and falls to 0, as in reweighted least squares. That keeps the step finite.
const LEAST_CURVATURE: f64 = 1e-6;

/// For the means of Cox's risk sets. A step loses nothing by coarse ones.
const MEANS_BYTES: usize = 1 << 18;

/// Where a sample is several rows.
pub(super) fn curving<'a>(task: &Task<'a>) -> Option<Curving<'a>> {
    task.objective.samples.as_ref().map(|samples| samples.curving(task.features() + 1, MEANS_BYTES))
}

pub(super) struct RowState {
    /// Under the model, and under the trial.
    pub scores: [Column; 2],
    /// With which each row stands in each Gram matrix.
    curvatures: Column,
    /// With one score, under the last trial.
    slopes: Option<Column>,
}

/// What one pass does.
#[derive(Clone, Copy)]
pub(super) struct Trial<'a> {
    /// Of the model that is tried.
    pub meter: &'a Meter<'a>,
    pub grams: Grams,
    /// Whether to find the most that a score has moved from the last model's.
    pub compares: bool,
    /// Whether the dual variables are the slopes that the quadratic model foresaw, with their `mu` in the second sum.
    /// Those meet the penalty's conditions exactly, so their bound errs by the square of what the true slopes' does.
    /// That saves two or three passes.
    pub foresees: bool,
}

impl RowState {
    /// Absorbed effects have a bound of their own, and tied rows need true tangents.
    pub fn can_foresee(task: &Task) -> bool {
        task.outputs() == 1 && task.objective.eliminated().is_none() && task.objective.samples.is_none()
    }

    pub fn lane_shape(task: &Task) -> LaneShape {
        let has_one = usize::from(task.outputs() == 1);
        LaneShape {
            sums: 1 + usize::from(Self::can_foresee(task)),
            vectors: [
                3 + usize::from(task.objective.samples.is_some()) - usize::from(System::is_given(task)),
                2,
            ],
            room: curving(task).map_or(0, |own| own.room()),
            row_numbers: 2 * task.outputs() + 2 * Variables::of(task).grams() + has_one,
        }
    }

    pub fn new(task: &Task) -> Result<Self> {
        let rows = if task.objective.samples.is_some() { 0 } else { task.store.rows() };
        let column = |width| Column::wide(rows, width, &task.store.workspace);
        Ok(Self {
            scores: [column(task.outputs())?, column(task.outputs())?],
            curvatures: column(Variables::of(task).grams())?,
            slopes: Self::can_foresee(task).then(|| column(1)).transpose()?,
        })
    }

    pub fn persist(&self, archive: &mut Archive) -> Result<()> {
        [&self.scores[0], &self.curvatures]
            .into_iter()
            .chain(&self.slopes)
            .try_for_each(|column| archive.column(column))
    }

    /// For the blocks whose model has moved to the trial.
    pub fn keep_trial_scores(&mut self, variables: Variables, blocks: &[usize]) -> Result<()> {
        if blocks.len() == variables.blocks() {
            self.scores.swap(0, 1);
        } else if !blocks.is_empty() {
            let mut trial = Vec::new();
            self.scores[0].update_windows(|start, own| {
                self.scores[1].read_window(start, own.len() / variables.outputs, &mut trial)?;
                for (own, trial) in own.chunks_mut(variables.outputs).zip(trial.chunks(variables.outputs)) {
                    blocks.iter().for_each(|&output| own[output] = trial[output]);
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Adds a segment to `lane`. Its rows' slopes, true or foreseen, become their dual variables.
    pub fn differentiate(
        &self,
        task: &Task,
        Trial { meter, grams, compares, foresees }: Trial,
        lane: &mut Lane,
        mut segment: Segment,
    ) -> Result<()> {
        let (rows, variables, objective) = (segment.rows, Variables::of(task), task.objective);
        let (outputs, count) = (variables.outputs, variables.grams());
        let (scores, rest) = lane.scratch.split_at_mut(rows.len() * outputs);
        let (starts, rest) = rest.split_at_mut(rows.len() * outputs);
        let (held, rest) = rest.split_at_mut(rows.len() * count);
        let (curvatures, rest) = rest.split_at_mut(rows.len() * count);
        task.columns.note_labels(std::slice::from_ref(&segment))?;
        let mut losses = vec![0.0; variables.blocks()];
        if outputs == 1 {
            let values = &mut rest[..rows.len()];
            meter.add_differentiating(&mut segment, [&mut *scores, &mut *values, &mut *curvatures]);
            for ((curvature, &value), &slope) in curvatures.iter_mut().zip(&*values).zip(&*segment.duals) {
                *curvature = curvature_of([value, slope, *curvature]);
            }
            losses[0] = add_up(values);
        } else {
            meter.add_showing(&mut segment, |row, loss, own, slopes| {
                scores[row * outputs..][..outputs].copy_from_slice(own);
                let curvatures = &mut curvatures[row * count..];
                if variables.is_joint {
                    losses[0] += of_softmax(loss, variables, own, slopes, curvatures);
                    return;
                }
                for output in 0..outputs {
                    let derivatives = loss.of_output(output).derivatives(own[output]);
                    (slopes[output], curvatures[output]) = (derivatives[1], curvature_of(derivatives));
                    losses[output] += derivatives[0];
                }
            });
        }
        if compares || foresees {
            self.scores[0].read(segment.first_row, starts)?;
        }
        if compares {
            for (cell, (score, start)) in scores.iter().zip(&*starts).enumerate() {
                if !rows.shape.weighted || rows.weights[cell / outputs] > 0.0 {
                    lane.totals[0].largest.add((score - start).abs());
                }
            }
        }
        lane.totals.iter_mut().zip(losses).for_each(|(totals, loss)| totals.sums[0] += loss);
        lane.sums[0].add(rows, segment.duals)?;

        held.fill(0.0);
        if grams == Grams::Update {
            self.curvatures.read(segment.first_row, held)?;
        }
        if let Some(column) = &self.slopes {
            let slopes = &mut rest[..rows.len()];
            if foresees {
                column.read(segment.first_row, slopes)?;
            }
            column.write(segment.first_row, segment.duals)?;
            if foresees {
                for (row, dual) in segment.duals.iter_mut().enumerate() {
                    *dual = objective
                        .loss_of_row(rows, row)
                        .feasible(slopes[row] + held[row] * (scores[row] - starts[row]));
                }
                lane.sums[1].add(rows, segment.duals)?;
            }
        }
        for (place, gram) in lane.grams.iter_mut().enumerate() {
            for (row, change) in starts[..rows.len()].iter_mut().enumerate() {
                let (held, now) = (&mut held[row * count + place], curvatures[row * count + place]);
                let is_stale = (now - *held).abs() > CURVATURE_TOLERANCE * now;
                (*change, *held) = if is_stale { (now - *held, now) } else { (0.0, *held) };
            }
            gram.add_rows(rows, &starts[..rows.len()])?;
        }
        self.curvatures.write(segment.first_row, held)?;
        self.scores[1].write(segment.first_row, scores)
    }
}

/// That a row counts with, given its loss and two derivatives.
#[inline(always)]
fn curvature_of([value, slope, curvature]: [f64; 3]) -> f64 {
    let is_curved = curvature * value > LEAST_CURVATURE * slope * slope;
    if is_curved { curvature } else { curvature.max(least_curvature(value, slope)) }
}

#[inline(always)]
fn least_curvature(value: f64, slope: f64) -> f64 {
    if value > 0.0 { LEAST_CURVATURE * slope * (slope / value) } else { 0.0 }
}

/// Fills the slopes, and the curvature between each pair of classes. Returns the value.
fn of_softmax(
    loss: &VectorLoss,
    variables: Variables,
    scores: &[f64],
    slopes: &mut [f64],
    curvatures: &mut [f64],
) -> f64 {
    let (value, class, weight, centre) =
        (loss.value(scores), loss.class(), loss.of_output(0).weight, log_sum_exp(scores));
    slopes.iter_mut().zip(scores).for_each(|(chance, score)| *chance = (score - centre).exp());
    for ((one, other), curvature) in variables.pairs().zip(curvatures) {
        let wrong = if one == class {
            slopes[other]
        } else if other == class {
            slopes[one]
        } else {
            0.0
        };
        *curvature = (weight * slopes[one] * slopes[other]).max(least_curvature(value, weight * wrong));
    }
    slopes[class] = 0.0;
    slopes.iter_mut().for_each(|chance| *chance *= weight);
    slopes[class] = -slopes.iter().sum::<f64>();
    value
}
