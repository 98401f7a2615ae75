//! K-fold cross-validation. A fold is held out by giving its rows the weight 0, so no data is copied.

use super::trial::{Trial, Validation};
use super::{Grid, walk};
use crate::error::{Error, ErrorKind, Result};
use crate::model::{About, Measure, Model};
use crate::problem::{ClassWeights, Folds, HeldOut, Problem};
use crate::run::{PassRecord, Settings};
use crate::store::Column;
use crate::train::{Dataset, Trainer};

/// A grid grows by this many points at a time, and this many times at most.
const GROWTH: (i32, usize) = (4, 8);

pub(crate) struct Plan<'a> {
    pub grid: &'a Grid,
    pub folds: Option<usize>,
    pub measure: Option<Measure>,
}

struct Job<'a> {
    data: &'a Dataset,
    problem: &'a Problem,
    settings: &'a Settings,
    on_pass: &'a dyn Fn(&PassRecord),
    folds: Folds,
    about: About,
    /// The folds' last models, one after another, if the grid may grow.
    ends: Option<Column>,
}

pub(crate) fn cross_validate(
    data: &Dataset,
    problem: &Problem,
    settings: &Settings,
    plan: Plan,
    on_pass: &dyn Fn(&PassRecord),
) -> Result<Validation> {
    let (store, mut whole) = (&data.store, Trainer::new(data, problem, settings, None)?);
    let about = whole.about();
    let measure = choose_measure(plan.measure, &about, problem)?;
    let folds = Folds::deal(store, about.kind, plan.folds)?;
    let mut lambdas =
        plan.grid.lambdas((problem.penalty, store.rows()), true, || whole.start_without_weights())?;
    drop(whole);
    let like = Model::without_weights(store, about.clone());
    let ends = plan.grid.may_grow().then(|| {
        Column::wide(((store.features() + 1) * folds.count) as u64, like.outputs(), &store.workspace)
    });
    let job = Job { data, problem, settings, on_pass, folds, about, ends: ends.transpose()? };
    let mut validation = Validation::new(measure, job.folds.count);
    for round in 0..=GROWTH.1 {
        let trials =
            lambdas.iter().map(|&lambda| Trial::new(lambda, &like, validation.metric, &store.workspace));
        let mut trials = trials.collect::<Result<Vec<_>>>()?;
        (0..job.folds.count).try_for_each(|fold| {
            job.walk_fold(fold, (round > 0, plan.grid.begins_at_the_top()), &mut trials)
        })?;
        validation.extend(trials, plan.measure.is_none())?;
        let ([.., before, last], true) =
            (&lambdas[..], plan.grid.may_grow() && validation.is_still_improving())
        else {
            break;
        };
        lambdas = (1..=GROWTH.0).map(|step| last * (last / before).powi(step)).collect();
    }
    Ok(validation)
}

impl Job<'_> {
    fn walk_fold(
        &self,
        fold: usize,
        (goes_on, begins_at_the_top): (bool, bool),
        trials: &mut [Trial],
    ) -> Result<()> {
        let (store, held_out) = (&self.data.store, HeldOut { folds: &self.folds, fold });
        let in_fold = |error: Error| match error.kind() {
            ErrorKind::Input => Error::input(format!("without fold {}, {error}", fold + 1)),
            _ => error,
        };
        store.workspace.monitor.note(&format!("fold {} of {}", fold + 1, self.folds.count));
        let mut trainer =
            Trainer::new(self.data, self.problem, self.settings, Some(held_out)).map_err(in_fold)?;
        let (len, first) = (store.features() as u64 + 1, (fold * (store.features() + 1)) as u64);
        if let Some(ends) = self.ends.as_ref().filter(|_| goes_on) {
            let start = Column::wide(len, ends.width(), &store.workspace)?;
            start.update_windows(|at, weights| ends.read(first + at, weights))?;
            trainer.start_from(start, &self.about)?;
        } else if begins_at_the_top {
            trainer.start_without_weights()?;
        }
        let lambdas: Vec<_> = trials.iter().map(|trial| trial.lambda).collect();
        walk(&mut trainer, &lambdas, self.on_pass, |place, fit, _| {
            trials[place].add_fold(&fit, store, held_out)
        })
        .map_err(in_fold)?;
        self.ends.iter().try_for_each(|ends| {
            trainer.weights()?.for_each_window(|at, weights| ends.write(first + at, weights))
        })
    }
}

fn choose_measure(given: Option<Measure>, about: &About, problem: &Problem) -> Result<Measure> {
    let Some(measure) = given else {
        return Ok(Measure::for_choosing(about, problem.class_weights != ClassWeights::Equal));
    };
    let (defined, flag) =
        (Measure::all_for(about), |measure: &Measure| measure.name().to_lowercase().replace(' ', "-"));
    if defined.contains(&measure) {
        return Ok(measure);
    }
    let choices: Vec<_> = defined.iter().map(flag).collect();
    Err(Error::usage(format!(
        "this problem has no --metric {}; it has {}",
        flag(&measure),
        choices.join(", ")
    )))
}
