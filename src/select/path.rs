//! Fits for a falling sequence of lambdas.

use serde::Serialize;

use crate::error::{Error, Result};
use crate::model::{Metrics, Model};
use crate::run::{PassRecord, Status};
use crate::store::{Column, Store};
use crate::train::{Fit, Report, Trainer};

/// The weights that a plot follows.
const FOLLOWED: usize = 7;

#[derive(Serialize)]
pub(crate) struct PathPoint {
    pub lambda: f64,
    #[serde(flatten)]
    pub report: Report,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub test: Option<Metrics>,
    /// Where its model was written.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub model: Option<String>,
}

/// Hands each lambda's place and fit to `take`. The model is then within the budget.
pub(crate) fn walk(
    trainer: &mut Trainer,
    lambdas: &[f64],
    on_pass: &dyn Fn(&PassRecord),
    mut take: impl FnMut(usize, Fit, &Trainer) -> Result<()>,
) -> Result<()> {
    for (place, &lambda) in lambdas.iter().enumerate() {
        let fit = trainer.fit(lambda, &mut |record, _| {
            on_pass(record);
            Ok(())
        })?;
        if fit.report.status == Status::Interrupted {
            return Err(Error::interrupted());
        }
        let _held = trainer.budget().reserve(fit.model.cost(), "the model's weights")?;
        take(place, fit, trainer)?;
        trainer.restart_clock();
    }
    Ok(())
}

/// One weight's name, and its value at each lambda.
pub(crate) type WeightCourse = (String, Vec<f64>);

/// The courses of the weights that are largest in the `last` model, through the `weights` at each lambda.
pub(crate) fn follow_weights(store: &Store, last: &Model, weights: &[Column]) -> Result<Vec<WeightCourse>> {
    let (indices, outputs, mut entry) =
        (store.feature_indices()?, last.output_names(), vec![0.0; last.outputs()]);
    let follow = |(index, output, _): (u32, usize, f64)| {
        let id = indices.partition_point(|&other| other < index) as u64;
        let values = weights.iter().map(|column| column.read(id, &mut entry).map(|()| entry[output]));
        let name = outputs
            .get(output)
            .map_or_else(|| last.name_of(index), |label| format!("{} for {label}", last.name_of(index)));
        Ok((name, values.collect::<Result<_>>()?))
    };
    last.largest_weights(FOLLOWED).into_iter().map(follow).collect()
}
