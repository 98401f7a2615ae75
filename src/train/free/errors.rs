//! Standard errors of an unpenalised fit. The covariance is the dispersion over the expected information;
//! or the sandwich `A^-1 B A^-1`, where `A` is the Hessian and `B` sums the outer products of the rows' gradients.
//!
//! With clusters or absorbed effects, the small-sample factors are those of fixest and pyfixest.

use super::clusters::ClusterSums;
use super::design::{Design, DesignRow};
use super::samples::Information;
use crate::error::{Error, Result};
use crate::gram::Within;
use crate::problem::{
    ClassWeights, Link, Loss, Objective, Problem, RowLoss, StandardErrors, Variance, WeightedLoss,
};
use crate::store::{Column, Store};

/// With fewer clusters, errors are apt to be too small.
const FEW_CLUSTERS: u64 = 30;

/// What the passes for standard errors find.
pub(in crate::train) struct Errors {
    /// Like a model, in the data's units, and NaN where the data gives none. After them come the degrees of freedom,
    /// which are infinite unless the errors rest on an estimated dispersion.
    pub column: Column,
    /// For each way to cluster.
    pub clusters: Vec<u64>,
    pub r2_within: Option<f64>,
    pub passes: u64,
}

/// Refuses a problem that asks for errors of a kind that it does not have.
pub(in crate::train) fn check_errors(problem: &Problem, objective: &Objective, store: &Store) -> Result<()> {
    let has_clusters = objective.extras.keys.clusters > 0;
    if has_clusters && problem.standard_errors != Some(StandardErrors::Cluster) {
        store.workspace.warn_once("--cluster has no effect without --standard-errors cluster");
    }
    let Some(kind) = problem.standard_errors else { return Ok(()) };
    let loss = objective.named_loss;
    if objective.outputs > 1 || objective.loss.smoothness().is_infinite() {
        let own = format!("{} with {} score(s)", loss.name(), objective.outputs);
        return Err(Error::usage(format!(
            "--standard-errors needs a smooth loss with one score, and this is {own}"
        )));
    } else if kind == StandardErrors::Cluster && !has_clusters {
        return Err(Error::usage(
            "--standard-errors cluster needs a table, and --cluster with the column of its clusters",
        ));
    } else if kind == StandardErrors::Model && loss.variance() == Variance::Unmodelled {
        return Err(Error::usage(format!(
            "the {} loss models no variance; give --standard-errors robust",
            loss.name()
        )));
    } else if kind == StandardErrors::Model && problem.class_weights != ClassWeights::Equal {
        store.workspace.warn_once(
            "model errors take class weights for counts of rows, which they are not; --standard-errors robust allows for them",
        );
    }
    Ok(())
}

/// A row's slope, and its weight in the information.
fn slope_and_information(kind: StandardErrors, link: Link, row: &DesignRow) -> (f64, f64) {
    let (own, score) = (row.loss.of_output(0), row.scores.first().copied().unwrap_or(0.0));
    let (slope, observed) = own.dual_step(0.0, score, 0.0);
    if kind != StandardErrors::Model || link == Link::Identity {
        return (slope, observed);
    }
    // A curvature is linear in the label, so its mean is the curvature at the mean.
    (slope, WeightedLoss { target: link.mean(score + own.offset), ..own }.derivatives(score)[2])
}

/// The parameters that absorbed effects count for. One that is nested in the clusters counts for none of its own.
fn absorbed_parameters(levels: &[usize], is_nested: &[bool]) -> f64 {
    let each = levels
        .iter()
        .enumerate()
        .filter(|own| is_nested.get(own.0) != Some(&true))
        .map(|(_, &count)| count - 1);
    (each.sum::<usize>() + levels.len().min(1)) as f64
}

/// One pass, and one more to take absorbed effects out.
pub(in crate::train) fn standard_errors(
    kind: StandardErrors,
    store: &Store,
    objective: &Objective,
    model: &[f64],
) -> Result<Errors> {
    let (effects, link, workspace) =
        (objective.effects.as_deref(), objective.named_loss.link(), &store.workspace);
    let free = objective
        .regularizer
        .free_features(store.features())
        .filter(|&own| effects.is_none_or(|effects| !effects.is_level(own)));
    let is_clustered = kind == StandardErrors::Cluster;
    let mut design = if effects.is_some() || is_clustered || objective.samples.is_some() {
        Design::square(store, objective, free, effects)
    } else {
        Design::new(store, objective, free)?
    };
    let mut passes = 1 + design
        .take_effects_out(Some(model).filter(|_| !objective.loss.is_quadratic()), |row| {
            slope_and_information(kind, link, &row).1
        })?;

    let available = workspace.budget.available();
    let start = || {
        Ok((
            [0.0; 2],
            Vec::from_iter(is_clustered.then(|| ClusterSums::new(&design, available)).transpose()?),
        ))
    };
    let weigh = |([pearson, rows], clusters): &mut ([f64; 2], Vec<ClusterSums>), row: DesignRow| {
        let (slope, information) = slope_and_information(kind, link, &row);
        *pearson += if slope == 0.0 { 0.0 } else { slope * (slope / information) };
        *rows += 1.0;
        clusters.iter_mut().try_for_each(|clusters| clusters.add(&design, &row, slope))?;
        Ok([information, slope * slope])
    };

    let (mut grams, ([pearson, rows], mut clusters)) = match (&objective.samples, kind) {
        (Some(samples), _) => {
            let (information, within) = Information::new(&design, samples, Some(model))?;
            let spread =
                (kind != StandardErrors::Model).then(|| information.spread(|| Ok(start()?.1))).transpose()?;
            passes = information.passes + u64::from(spread.is_some());
            let (meat, clusters) = spread.unzip();
            ([within.gram].into_iter().chain(meat).collect(), ([0.0; 2], clusters.unwrap_or_default()))
        }
        (_, StandardErrors::Robust) => design.grams(Some(model), start, weigh)?,
        _ => design.grams(Some(model), start, |sums, row| Ok([weigh(sums, row)?[0]]))?,
    };
    let clusters = clusters.pop().map(|sums| sums.finish(&design)).transpose()?;
    let (within, size) = (Within::whole(grams.remove(0)), design.size());
    let (gram, meat) = (&within.gram, clusters.as_ref().map(|own| &own.meat).or(grams.first()));

    let is_nested = clusters.as_ref().map_or(&[][..], |own| &own.is_nested);
    let left = rows - size as f64 - absorbed_parameters(effects.map_or(&[], |own| &own.levels), is_nested);
    let fewest = clusters.iter().flat_map(|own| &own.counts).min().map(|&count| count as f64);
    let is_known = objective.named_loss.variance() == Variance::Known;
    let (dispersion, degrees) = match (kind, fewest) {
        (StandardErrors::Robust, _) if effects.is_none() => (1.0, f64::INFINITY),
        (StandardErrors::Model, _) if effects.is_none() && is_known => (1.0, f64::INFINITY),
        (_, Some(fewest @ 2.0..)) if objective.samples.is_some() => (fewest / (fewest - 1.0), f64::INFINITY),
        _ if left <= 0.0 || fewest == Some(1.0) => (f64::NAN, 0.0),
        (_, Some(fewest)) => (fewest / (fewest - 1.0) * (rows - 1.0) / left, fewest - 1.0),
        (StandardErrors::Robust, _) => (rows / left, left),
        _ if is_known => ((rows - 1.0) / left, left),
        _ => (pearson / left, left),
    };
    let degrees = if is_known && degrees > 0.0 { f64::INFINITY } else { degrees };
    if fewest == Some(1.0) {
        workspace.warn_once("all rows are in one cluster, so the model has no standard errors");
    } else if let Some(fewest) = fewest.filter(|&fewest| fewest < FEW_CLUSTERS as f64) {
        workspace.warn_once(&format!("there are only {fewest} clusters, and with fewer than {FEW_CLUSTERS} the standard errors are apt to be too small"));
    }
    let mut factor = design.factor(&within, &Vec::from_iter(0..size), |_| true, &[])?;
    let is_singular = !factor.spanned.is_empty() || size == 0;
    let variances =
        if is_singular { vec![f64::NAN; size] } else { factor.variances(gram, meat, workspace)? };
    let has_two_ways = objective.extras.keys.clusters == 2 && is_clustered;
    if has_two_ways && variances.iter().any(|&variance| variance < 0.0) {
        workspace.warn_once("a variance over two ways to cluster is negative, as it can be with few clusters, so that weight has no standard error");
    }
    let error = |variance: f64| (dispersion * if has_two_ways { variance } else { variance.abs() }).sqrt();
    let errors = Column::zeroed(store.features() as u64 + 2, &store.workspace)?;
    if effects.is_some() {
        errors.update_windows(|_, window| {
            window.fill(f64::NAN);
            Ok(())
        })?;
    }
    // In the data's units, the intercept takes in every centre.
    let mut intercept = vec![1.0; size];
    for (place, &feature) in design.features.iter().enumerate() {
        let (scale, centre) = store.lens.units_of(feature);
        intercept[place] = -scale * centre;
        errors.write(feature as u64, &[scale * error(variances[place])])?;
    }
    if design.has_intercept() {
        let solved = factor.solve(gram, &intercept);
        let term =
            |place: usize| solved[place] * meat.map_or(intercept[place], |meat| meat.row_dot(place, &solved));
        errors.write(
            store.features() as u64,
            &[error(if is_singular { f64::NAN } else { (0..size).map(term).sum() })],
        )?;
    }
    errors.write(store.features() as u64 + 1, &[degrees])?;
    let weights: Vec<f64> = design.features.iter().map(|&feature| model[feature]).collect();
    let r2_within = effects.filter(|_| objective.named_loss == Loss::Squared).map(|_| {
        let explained: f64 = (0..size).map(|place| weights[place] * gram.row_dot(place, &weights)).sum();
        explained / (explained + pearson)
    });
    let clusters = clusters.map(|own| own.counts).unwrap_or_default();
    Ok(Errors { column: errors, clusters, r2_within, passes })
}
