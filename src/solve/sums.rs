//! A pass that sums `mu` over all features.

use crate::error::Result;
use crate::matrix::{Row, padded, vectorized, with_values};
use crate::memory::Buffer;
use crate::problem::VectorLoss;
use crate::run::Task;
use crate::store::{Duals, Segment};

/// `mu` for the saved dual variables, and in the intercepts' place their sums.
pub(crate) fn sum_mu(task: &Task) -> Result<Buffer<f64>> {
    Ok(scan(task, Duals::Read(&task.columns.duals), |_| Ok(0.0))?.0)
}

/// Sets the dual variables to the slopes of the losses under `model`. Returns `mu`, and the sum of the losses.
pub(crate) fn take_slopes(task: &Task, model: &[f64]) -> Result<(Buffer<f64>, f64)> {
    let outputs = task.outputs();
    let sums = scan(task, Duals::Update(&task.columns.duals), |segment| {
        task.columns.note_labels(std::slice::from_ref(segment))?;
        let (rows, mut loss, mut stiffness, mut total) =
            (segment.rows, VectorLoss::new(task.objective), vec![0.0; outputs], 0.0);
        rows.for_each_score(model, outputs, |row, scores| {
            stiffness.fill(0.0);
            total += loss.take_row(rows.labels_of(row), rows.weight_of(row)).value(scores);
            loss.dual_step(&mut segment.duals[row * outputs..][..outputs], scores, &mut stiffness);
        });
        Ok(total)
    })?;
    task.columns.mark_filled();
    Ok(sums)
}

/// `prepare` may change a segment's dual variables first, and what it returns is summed.
fn scan(
    task: &Task,
    duals: Duals,
    prepare: impl Fn(&mut Segment) -> Result<f64> + Sync,
) -> Result<(Buffer<f64>, f64)> {
    let (mut stream, width) = task.streams().for_scanning(Buffer::<f64>::cost(task.cells()), 1)?;
    let mut lanes = (0..width).map(|_| Ok((task.zero_model()?, 0.0))).collect::<Result<Vec<_>>>()?;
    stream.scan(&mut lanes, duals, |(mu, total), mut segment| {
        *total += prepare(&mut segment)?;
        add_to_mu(&segment, task.outputs(), mu);
        Ok(())
    })?;
    let mut sums = lanes.remove(0);
    for (mu, total) in lanes {
        Row::Dense(&mu[..]).add_to(1.0, &mut sums.0);
        sums.1 += total;
    }
    task.peers().sum(&mut sums.0);
    Ok((sums.0, task.peers().total(sums.1)))
}

pub(crate) fn add_to_mu(segment: &Segment, outputs: usize, mu: &mut [f64]) {
    let (mut factors, intercepts) = (padded(outputs), mu.len() - outputs);
    with_values!(&segment.rows.values, |values| vectorized(
        #[inline(always)]
        || {
            for (index, duals) in segment.duals.chunks_exact(outputs).enumerate() {
                if duals.iter().any(|&dual| dual != 0.0) {
                    for (output, &dual) in duals.iter().enumerate() {
                        factors[output] = dual;
                        mu[intercepts + output] += dual;
                    }
                    segment.rows.row(values, index).add_outer(&factors, outputs, mu);
                }
            }
        }
    ));
}
