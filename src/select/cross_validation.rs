//! K-fold cross-validation. A fold is held out by giving its rows the weight 0, so no data is copied.

use serde::Serialize;

use super::{Grid, walk};
use crate::error::{Error, Result};
use crate::model::{Measure, evaluate_some};
use crate::problem::{Dealer, HeldOut, Problem};
use crate::run::{PassRecord, Settings, Status};
use crate::train::{Dataset, Trainer};

#[derive(Serialize)]
pub(crate) struct Validation {
    pub metric: Measure,
    pub folds: usize,
    pub best_lambda: f64,
    /// The largest whose mean is within one standard error of the best one's.
    pub one_se_lambda: f64,
    pub points: Vec<ValidatedPoint>,
}

#[derive(Serialize)]
pub(crate) struct ValidatedPoint {
    pub lambda: f64,
    pub mean: f64,
    pub standard_error: f64,
    /// The mean over the folds.
    pub nonzero_weights: f64,
    /// The folds whose fits did not reach the tolerance.
    pub uncertified_folds: usize,
    pub values: Vec<f64>,
}

/// `measure` is the usual one for the problem unless it is given.
pub(crate) fn cross_validate(
    data: &Dataset,
    problem: &Problem,
    settings: &Settings,
    (grid, folds, measure): (&Grid, usize, Option<Measure>),
    on_pass: &dyn Fn(&PassRecord),
) -> Result<Validation> {
    let (store, mut whole) = (&data.store, Trainer::new(data, problem, settings, None)?);
    if folds as u64 > store.rows() {
        return Err(Error::usage(format!(
            "{} has {} rows, too few for --folds {folds}",
            store.name(),
            store.rows()
        )));
    }
    let about = whole.about();
    let measure = choose_measure(measure, &Measure::all_for(&about))?;
    let lambdas = grid.lambdas(problem.penalty, store.rows(), || whole.start_without_weights())?;
    drop(whole);

    let point = |&lambda| ValidatedPoint {
        lambda,
        mean: 0.0,
        standard_error: 0.0,
        nonzero_weights: 0.0,
        uncertified_folds: 0,
        values: Vec::new(),
    };
    let mut points: Vec<_> = lambdas.iter().map(point).collect();
    for fold in 0..folds {
        store.workspace.monitor.note(&format!("fold {} of {folds}", fold + 1));
        let mut trainer = Trainer::new(data, problem, settings, Some(HeldOut { fold, folds }))?;
        if grid.begins_at_the_top() {
            trainer.start_without_weights()?;
        }
        walk(&mut trainer, &lambdas, on_pass, |place, fit, _| {
            let mut dealer = Dealer::new(store, about.kind, folds);
            let value = evaluate_some(&fit.model, store, |labels| dealer.deal(labels) == fold)?.get(measure);
            let undefined = || {
                Error::input(format!(
                    "the rows of fold {} leave {} undefined; use fewer --folds or another --metric",
                    fold + 1,
                    measure.name()
                ))
            };
            let point = &mut points[place];
            point.values.push(value.filter(|value| value.is_finite()).ok_or_else(undefined)?);
            point.nonzero_weights += fit.report.nonzero_weights as f64 / folds as f64;
            point.uncertified_folds += usize::from(fit.report.status != Status::Converged);
            Ok(())
        })?;
    }
    Ok(summarise(points, measure, folds))
}

fn choose_measure(given: Option<Measure>, defined: &[Measure]) -> Result<Measure> {
    let measure = given.unwrap_or(defined[0]);
    if defined.contains(&measure) {
        return Ok(measure);
    }
    let flag = |measure: &Measure| measure.name().to_lowercase().replace(' ', "-");
    let choices: Vec<_> = defined.iter().map(flag).collect();
    Err(Error::usage(format!(
        "this problem has no --metric {}; it has {}",
        flag(&measure),
        choices.join(", ")
    )))
}

/// Of lambdas that do equally well, the largest counts as best.
fn summarise(mut points: Vec<ValidatedPoint>, metric: Measure, folds: usize) -> Validation {
    for point in &mut points {
        point.mean = point.values.iter().sum::<f64>() / folds as f64;
        let squares: f64 = point.values.iter().map(|value| (value - point.mean).powi(2)).sum();
        point.standard_error = (squares / (folds * (folds - 1)) as f64).sqrt();
    }
    let cost = |point: &ValidatedPoint| if metric.is_better_higher() { -point.mean } else { point.mean };
    let best =
        points.iter().fold(&points[0], |best, point| if cost(point) < cost(best) { point } else { best });
    let simplest =
        points.iter().find(|point| cost(point) <= cost(best) + best.standard_error).unwrap_or(best);
    Validation { metric, folds, best_lambda: best.lambda, one_se_lambda: simplest.lambda, points }
}
