//! From a data set and a problem to a model and its report.

use std::time::Instant;

use crate::dataset::Dataset;
use crate::error::Result;
use crate::memory::peak_resident_bytes;
use crate::model::{About, Model};
use crate::objective::{Objective, Problem};
use crate::report::{PhaseTally, Report, Seconds};
use crate::solver::{OnPass, Settings, relative_gap, solve};
use crate::store::{Column, Store};

/// A trained model, and how the training went.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Fit {
    /// The best model that was found.
    pub model: Model,
    /// Check its `status`: a run that stalls or meets a limit still gives a model.
    pub report: Report,
}

/// Trains a model on `data`, within the resources that `data` was opened with.
pub fn fit(data: &Dataset, problem: &Problem, settings: &Settings) -> Result<Fit> {
    fit_traced(data, problem, settings, &mut |_, _| Ok(()))
}

pub(crate) fn fit_traced(
    data: &Dataset,
    problem: &Problem,
    settings: &Settings,
    on_pass: OnPass,
) -> Result<Fit> {
    problem.validate()?;
    settings.validate()?;
    settings.solver.accept(problem.penalty)?;
    let (store, clocks) = (&data.store, &data.store.workspace.clocks);
    let started = Instant::now().checked_sub(data.converting).unwrap_or_else(Instant::now);
    let (convert, io_before, wait_before) =
        (started.elapsed().as_secs_f64(), clocks.io.seconds(), clocks.io_wait.seconds());

    let loss = problem.loss_for(store)?;
    let mut phases = PhaseTally::starting_at(convert);
    let outcome =
        solve(store, Objective::new(problem, loss, store)?, settings, started, &mut |record, best| {
            phases.add(record);
            on_pass(record, best)
        })?;
    let about = About {
        loss,
        penalty: problem.penalty,
        lambda: problem.lambda,
        classes: if loss.classifies() { store.header.labels.classes.clone() } else { Vec::new() },
        intercept: problem.intercept.then_some(0.0),
        fourier: store.header.fourier,
        rows: store.rows(),
        features: store.features() as u64,
        primal: outcome.primal,
        dual: outcome.dual,
    };
    let model = sparse_model(store, about, &outcome.model)?;

    let (total, io_wait) = (started.elapsed().as_secs_f64(), clocks.io_wait.seconds() - wait_before);
    let io = clocks.io.seconds() - io_before;
    // The solver also waits while a prefetcher measures the objective, which is computation.
    let io_wait = io_wait.min(io);
    let report = Report {
        status: outcome.status,
        solver: settings.solver,
        primal: outcome.primal,
        dual: outcome.dual,
        gap: outcome.dual.map(|dual| relative_gap(outcome.primal, dual)),
        passes: outcome.passes,
        working_set_passes: outcome.working_set_passes,
        blocks: outcome.blocks,
        rows: store.rows(),
        features: store.features(),
        nonzero_weights: model.weights.len(),
        peak_rss_bytes: peak_resident_bytes(),
        seconds: Seconds { total, convert, io, io_wait, compute: total - convert - io_wait },
        phases: phases.totals,
    };
    Ok(Fit { model, report })
}

/// The solver has given its memory back by now, and it took more for each feature than this does.
pub(crate) fn sparse_model(store: &Store, mut about: About, dense: &Column) -> Result<Model> {
    let (all_indices, mut count) = (store.feature_indices()?, 0);
    dense.for_each_window(|_, weights| {
        count += weights.iter().filter(|&&weight| weight != 0.0).count();
        Ok(())
    })?;
    let (mut indices, mut weights) = (Vec::with_capacity(count), Vec::with_capacity(count));
    dense.for_each_window(|start, window| {
        for (id, &weight) in (start as usize..).zip(&*window) {
            match all_indices.get(id) {
                None => about.intercept = about.intercept.and(Some(weight)),
                Some(_) if weight == 0.0 => {}
                Some(&index) => {
                    indices.push(index);
                    weights.push(weight);
                }
            }
        }
        Ok(())
    })?;
    Ok(Model { about, indices, weights, schema: store.schema.clone() })
}
