//! The robust SVM (Shivaswamy, Bhattacharyya and Smola 2006). A row's features are random, with the
//! covariance `F'F`, and it should have its margin with probability `1 - delta`. By Chebyshev's
//! inequality it does if
//!
//! ```text
//! y (x . w + b) >= 1 - slack + kappa |F w|,    kappa = sqrt((1 - delta) / delta)
//! ```

use super::engine::Engine;
use super::noisy_store::join_noise;
use super::{Constraints, Row};
use crate::certify::{Cost, SavedSums};
use crate::error::Result;
use crate::matrix::{self, Value, squared_norm, with_values};
use crate::problem::{Noise, Objective};
use crate::run::{Extras, Progress, Stage, Task};

/// The norm has a kink at 0, which is rounded off over this much of the margin.
const ROUNDING: f64 = 1e-7;

pub(crate) fn cost(_: &Objective, features: usize) -> usize {
    Engine::cost(features + 1)
}

/// Its variables are a model. With noise, rows are those of [`join_noise`].
struct RobustSvm<'a> {
    objective: &'a Objective,
    features: usize,
}

pub(crate) fn solve(task: &Task, progress: &mut Progress, _: Option<SavedSums>) -> Result<()> {
    let joined = task.objective.noise.as_ref().map(|noise| join_noise(task.store, noise)).transpose()?;
    progress.passes += if joined.is_some() { 2 } else { 0 };
    let problem = RobustSvm { objective: task.objective, features: task.features() };
    let mut engine = Engine::new(
        joined.as_ref().unwrap_or(task.store),
        &problem,
        task.settings,
        &task.columns.duals,
        task.row_square(),
    )?;
    engine.start_at(&progress.best)?;
    progress.blocks = engine.blocks();
    progress.run(|progress| {
        progress.save_point(Stage::Main, |archive| engine.persist(archive))?;
        let found = engine.visit_blocks()?;
        progress.replace_model(engine.consensus(), Cost::unchecked(found.objective))?;
        progress.extras = Extras {
            primal_residual: Some(found.apart),
            rho: Some(engine.rho()),
            max_violation: Some(found.violation),
            residual: Some(found.residual),
            ..Extras::default()
        };
        engine.agree(&found);
        progress.end_pass(task.settings.solver)
    })
}

/// Some of a joined row's entries, whose features are their ids less `offset`.
#[derive(Clone, Copy)]
struct Part<'a, V> {
    offset: usize,
    ids: &'a [u32],
    values: &'a [V],
}

impl<V: Value> Part<'_, V> {
    fn entries(self) -> impl Iterator<Item = (usize, f64)> {
        self.ids.iter().zip(self.values).map(move |(&id, &value)| (id as usize - self.offset, value.into()))
    }

    fn dot(self, weights: &[f64]) -> f64 {
        self.entries().map(|(feature, value)| value * weights[feature]).sum()
    }
}

impl RobustSvm<'_> {
    /// The row's mean, and then its deviations or the rows of its factor.
    fn parts<'r, V: Value>(&self, row: matrix::Row<'r, V>) -> impl Iterator<Item = Part<'r, V>> + Clone {
        let (mut ids, mut values) =
            if let matrix::Row::Sparse { ids, values } = row { (ids, values) } else { (&[][..], &[][..]) };
        let features = self.features;
        std::iter::from_fn(move || {
            let offset = *ids.first()? as usize / features * features;
            let len = ids.partition_point(|&id| (id as usize) < offset + features);
            let part = Part { offset, ids: &ids[..len], values: &values[..len] };
            (ids, values) = (&ids[len..], &values[len..]);
            Some(part)
        })
    }

    /// `x . w`, and `|F w|` rounded off.
    fn score_and_spread<V: Value>(&self, noise: &Noise, row: matrix::Row<V>, w: &[f64]) -> (f64, f64) {
        let (mut score, mut variance) = (0.0, ROUNDING * ROUNDING);
        for part in self.parts(row) {
            match part.offset {
                0 => score = part.dot(w),
                _ if noise.is_factor => variance += part.dot(w).powi(2),
                _ => {
                    variance += part
                        .entries()
                        .map(|(feature, deviation)| (deviation * w[feature]).powi(2))
                        .sum::<f64>()
                }
            }
        }
        (score, variance.sqrt())
    }

    fn add_noisy_gradient<V: Value>(
        &self,
        noise: &Noise,
        row: matrix::Row<V>,
        w: &[f64],
        (of_score, of_spread): (f64, f64),
        gradient: &mut [f64],
    ) {
        let of_variance = of_spread / self.score_and_spread(noise, row, w).1;
        for part in self.parts(row) {
            let along = if part.offset == 0 {
                Some(of_score)
            } else {
                noise.is_factor.then(|| of_variance * part.dot(w))
            };
            part.entries().for_each(|(feature, value)| {
                gradient[feature] += value * along.unwrap_or(of_variance * value * w[feature])
            });
        }
    }
}

impl Constraints for RobustSvm<'_> {
    fn variables(&self) -> usize {
        self.features + 1
    }

    fn objective(&self, model: &[f64], gradient: &mut [f64]) -> f64 {
        let (weights, lambda) = (&model[..self.features], self.objective.penalty.l2);
        matrix::Row::Dense(weights).add_to(lambda, gradient);
        lambda * squared_norm(weights) / 2.0
    }

    fn constraint(&self, model: &[f64], row: Row) -> f64 {
        let (score, allowance) = match &self.objective.noise {
            None => (row.dot(model), 0.0),
            Some(noise) => {
                let (score, spread) = with_values!(&row.rows.values, |values| self.score_and_spread(
                    noise,
                    row.rows.row(values, row.index),
                    model
                ));
                (score, noise.kappa() * (spread - ROUNDING))
            }
        };
        1.0 - self.objective.targets.of(row.label()) * (score + model[self.features]) + allowance
    }

    fn add_gradient(&self, model: &[f64], row: Row, factor: f64, gradient: &mut [f64]) {
        let of_score = -factor * self.objective.targets.of(row.label());
        gradient[self.features] += of_score * f64::from(self.objective.intercept);
        match &self.objective.noise {
            None => row.add_to(of_score, gradient),
            Some(noise) => with_values!(&row.rows.values, |values| {
                self.add_noisy_gradient(
                    noise,
                    row.rows.row(values, row.index),
                    model,
                    (of_score, factor * noise.kappa()),
                    gradient,
                )
            }),
        }
    }

    fn slack_cost(&self) -> f64 {
        1.0
    }
}
