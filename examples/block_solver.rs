//! Another solver under DA-BCD: proximal Newton on the weights, in place of steps on one row's dual variable at a time.
//!
//!     cargo run --release --example block_solver

use bmtrain::custom::{Block, BlockSolver};
use bmtrain::{Dataset, Loss, Penalty, Problem, Resources, Settings, Status};

/// From CVXPY: see fixtures/optima.tsv.
const OPTIMUM: f64 = 56.11862635;

struct ProximalNewton;

fn scores(block: &Block, weights: &[f64]) -> Vec<f64> {
    let mut scores = vec![0.0; block.rows()];
    for (row, score) in scores.iter_mut().enumerate() {
        block.for_each_entry(row, |variable, value| *score += value * weights[variable]);
    }
    scores
}

fn objective(block: &Block, weights: &[f64]) -> f64 {
    let losses = scores(block, weights).into_iter().enumerate().map(|(row, score)| block.loss(row, score)[0]);
    let of_weight = |(j, &weight): (usize, &f64)| {
        block.penalty(j, weight) + (weight - block.centres()[j]).powi(2) / (2.0 * block.steps()[j])
    };
    losses.chain(weights.iter().enumerate().map(of_weight)).sum()
}

/// The minimum of the quadratic model at `weights`, by coordinate descent.
fn newton_point(block: &Block, weights: &[f64]) -> Vec<f64> {
    let (size, steps) = (weights.len(), block.steps());
    let mut gradient: Vec<f64> = (0..size).map(|j| (weights[j] - block.centres()[j]) / steps[j]).collect();
    let mut hessian = vec![vec![0.0; size]; size];
    (0..size).for_each(|j| hessian[j][j] = 1.0 / steps[j]);
    for (row, score) in scores(block, weights).into_iter().enumerate() {
        let [_, slope, curvature] = block.loss(row, score);
        block.for_each_entry(row, |j, value| {
            gradient[j] += slope * value;
            block.for_each_entry(row, |k, other| hessian[j][k] += curvature * value * other);
        });
    }
    let mut point = weights.to_vec();
    for j in (0..size).cycle().take(200 * size) {
        let change = block.prox(j, point[j] - gradient[j] / hessian[j][j], 1.0 / hessian[j][j]) - point[j];
        point[j] += change;
        gradient.iter_mut().zip(&hessian[j]).for_each(|(slope, entry)| *slope += change * entry);
    }
    point
}

impl BlockSolver for ProximalNewton {
    fn solve(&self, block: &Block, duals: &mut [f64]) {
        // The weights that the dual variables stand for are the place to start.
        let (mut inputs, steps) = (block.centres().to_vec(), block.steps());
        for (row, dual) in duals.iter().enumerate() {
            block.for_each_entry(row, |j, value| inputs[j] -= steps[j] * dual * value);
        }
        let mut weights: Vec<f64> = (0..inputs.len()).map(|j| block.prox(j, inputs[j], steps[j])).collect();
        for _ in 0..8 {
            let (point, before) = (newton_point(block, &weights), objective(block, &weights));
            let toward = |halvings| {
                weights
                    .iter()
                    .zip(&point)
                    .map(|(from, to)| from + 0.5f64.powi(halvings) * (to - from))
                    .collect::<Vec<_>>()
            };
            let Some(better) = (0..20).map(toward).find(|trial| objective(block, trial) < before) else {
                break;
            };
            weights = better;
        }
        for (row, score) in scores(block, &weights).into_iter().enumerate() {
            duals[row] = block.loss(row, score)[1];
        }
    }

    fn memory(&self, rows: usize, variables: usize) -> usize {
        8 * (rows + variables * (variables + 8))
    }
}

fn main() -> bmtrain::Result<()> {
    let mut settings = Settings::default();
    settings.set_block_solver(ProximalNewton);
    (settings.blocks, settings.tol) = (4, 1e-4);
    let data = Dataset::open("fixtures/breast-cancer.svm", &Resources::default())?;
    let report = bmtrain::fit(&data, &Problem::new(Loss::Logistic, Penalty::L1), &settings)?.report;

    println!("objective {} and gap {:?} after {} passes", report.primal, report.gap, report.passes);
    assert!(report.status == Status::Converged && (report.primal / OPTIMUM - 1.0).abs() <= settings.tol);
    Ok(())
}
