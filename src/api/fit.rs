//! Fits one model.

use crate::error::Result;
use crate::model::Model;
use crate::problem::Problem;
use crate::run::Settings;
use crate::train::{Dataset, Fit, Trainer};

/// Trains a model on `data`, within the resources that `data` was opened with.
pub fn fit(data: &Dataset, problem: &Problem, settings: &Settings) -> Result<Fit> {
    Trainer::new(data, problem, settings, None)?.fit(problem.lambda, &mut |_, _| Ok(()))
}

/// Like [`fit`], starting from a model that has the same outputs. The nearer it is to the optimum,
/// the fewer passes are needed.
pub fn fit_from(start: &Model, data: &Dataset, problem: &Problem, settings: &Settings) -> Result<Fit> {
    let mut trainer = Trainer::new(data, problem, settings, None)?;
    trainer.start_from(start.on_features_of(&data.store)?, &start.about)?;
    trainer.fit(problem.lambda, &mut |_, _| Ok(()))
}
