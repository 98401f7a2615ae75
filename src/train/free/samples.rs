//! The Hessian of the free features, and the samples' shares of the gradient, where a sample is several rows.

use super::clusters::ClusterSums;
use super::design::{Design, DesignRow};
use crate::error::Result;
use crate::gram::{Gram, GramForm, Within};
use crate::matrix::{Layout, Precision, Row, Rows, Shape, with_values};
use crate::memory::Buffer;
use crate::problem::{Curving, Query, SampleState, Samples, VectorLoss};
use crate::store::{Duals, Segment, Sum};

/// A direction that keeps less than this share of its curvature has nearly run off.
const FLATTENED: f64 = 1e-4;

/// What one model comes to.
pub(super) struct Information<'a> {
    design: &'a Design<'a>,
    samples: &'a Samples,
    model: Option<&'a [f64]>,
    state: SampleState,
    curving: Curving<'a>,
    /// Under Cox's loss, the means of the risk sets.
    means: Buffer<f64>,
    pub passes: u64,
}

impl<'a> Information<'a> {
    /// With the Hessian. Without a `model`, all scores are 0.
    pub fn new(
        design: &'a Design<'a>,
        samples: &'a Samples,
        model: Option<&'a [f64]>,
    ) -> Result<(Self, Within)> {
        let (store, count, workspace) = (design.store, design.features.len(), &design.store.workspace);
        let (state, mut passes) = (SampleState::new(samples, store)?, 1);
        if let Some(sets) = design.objective.risk_sets().filter(|_| model.is_some()) {
            store.scan(
                Duals::Ignore,
                || Ok([]),
                |_, segment| state.scores.write(segment.first_row, &scores_of(segment.rows, model)),
            )?;
            state.measure(sets)?;
            passes += 1;
        }
        let bytes = workspace.peers.least(workspace.budget.available() as f64) as usize / 8;
        let zeros = |len: usize| Buffer::<f64>::zeroed(&workspace.budget, len, "the Hessian");
        let mut own = Self {
            design,
            samples,
            model,
            state,
            curving: samples.curving(count + 1, bytes),
            means: zeros(0)?,
            passes,
        };
        let form = GramForm::square(
            count,
            design.size(),
            design.store.entries_of(0..store.chunk_count()) as f64 / store.rows() as f64,
        );
        let start = || Ok((Gram::new(&form, &workspace.budget)?, zeros(own.curving.room())?));
        let (mut gram, mut means) = own.scan(start, |(gram, room), rows, scores| {
            own.curving.add(&own.state.hazards(), rows, scores, gram, room)
        })?;
        own.curving.finish(&own.state.hazards(), &mut gram, &mut means, design.has_intercept());
        own.means = means;
        // A feature that is constant within each sample leaves only rounding, which goes by its whole square.
        let (norms, unit) = (store.column_norms()?, design.objective.curvature(1.0));
        let squares = design.features.iter().map(|&feature| unit * norms[feature].get().powi(2)).collect();
        Ok((own, Within { squares, ..Within::whole(gram) }))
    }

    /// One pass over the rows with only the design's features, and their scores.
    fn scan<S: Sum>(
        &self,
        start: impl Fn() -> Result<S>,
        visit: impl Fn(&mut S, (&Rows, u64), &[f64]) -> Result<()> + Sync,
    ) -> Result<S> {
        let (store, features) = (self.design.store, &self.design.features);
        store.scan(Duals::Ignore, start, |sums, Segment { rows, first_row, .. }| {
            if features.len() == store.features() {
                return visit(sums, (rows, first_row), &scores_of(rows, self.model));
            }
            let shape = Shape {
                features: features.len(),
                layout: Layout::Sparse,
                precision: Precision::F64,
                ..rows.shape
            };
            let (mut kept, mut ids, mut own) =
                (Rows::with_capacity(&store.workspace.budget, shape, rows.len(), 0)?, Vec::new(), Vec::new());
            for row in 0..rows.len() {
                ids.clear();
                own.clear();
                with_values!(&rows.values, |values| rows.row(values, row).for_each(|feature, value| {
                    if let Ok(place) = features.binary_search(&feature) {
                        ids.push(place as u32);
                        own.push(value);
                    }
                }));
                kept.push(rows.labels_of(row), rows.weight_of(row), &ids, &own)?;
            }
            visit(sums, (&kept, first_row), &scores_of(rows, self.model))
        })
    }

    /// One pass. Sums the outer products of the gradients of the queries, or of Cox's rows; or with `clusters`, hands them to those.
    pub fn spread(
        &self,
        clusters: impl Fn() -> Result<Vec<ClusterSums>>,
    ) -> Result<(Gram, Vec<ClusterSums>)> {
        let (design, size) = (self.design, self.design.size());
        let start = || {
            Ok((
                Gram::new(&GramForm::square(size, size, size as f64), &design.store.workspace.budget)?,
                clusters()?,
            ))
        };
        self.scan(start, |(meat, clusters), (rows, first_row), scores| {
            let (loss, mut outcome, mut whole) =
                (&VectorLoss::new(design.objective), Ok(()), vec![0.0; size]);
            let mut add = |index: usize, gradient: &[f64]| {
                let values = Row::Dense(&gradient[..design.features.len()]);
                let added = match clusters.first_mut() {
                    Some(clusters) => {
                        clusters.add(design, &DesignRow { loss, scores: &[], values, rows, index }, 1.0)
                    }
                    None => meat.add(values, 1.0),
                };
                outcome = std::mem::replace(&mut outcome, Ok(())).and(added);
            };
            with_values!(&rows.values, |values| match (self.samples, &self.curving) {
                (Samples::Queries(queries), _) => Query::for_each(rows, scores, |query| {
                    query.differentiate(&*queries.loss);
                    whole.fill(0.0);
                    query
                        .rows
                        .iter()
                        .zip(&query.slopes)
                        .for_each(|(&row, &slope)| rows.row(values, row).add_to(slope, &mut whole));
                    add(query.rows[0], &whole);
                }),
                (_, Curving::RiskSets(means)) => means.for_each_residual(
                    (&self.state.hazards(), &self.means),
                    (rows, values, first_row),
                    scores,
                    &mut add
                )?,
                _ => {}
            });
            outcome
        })
    }
}

fn scores_of(rows: &Rows, model: Option<&[f64]>) -> Vec<f64> {
    let mut scores = vec![0.0; rows.len()];
    model.inspect(|model| rows.score_from(0, model, &mut scores));
    scores
}

/// Warns of a `model` along one of whose directions the loss has nearly gone flat, as it does where there is no optimum.
pub(super) fn warn_of_running_off(design: &Design, samples: &Samples, model: &[f64]) -> Result<()> {
    let at_zero = Information::new(design, samples, None)?.1;
    let least: Vec<f64> =
        (0..design.features.len()).map(|place| FLATTENED * at_zero.gram.diagonal(place)).collect();
    let order = design.after_intercept(0..design.features.len());
    let before = design.factor(&at_zero, &order, |_| true, &least)?.spanned;
    drop(at_zero);
    let mut flat =
        design.factor(&Information::new(design, samples, Some(model))?.1, &order, |_| true, &least)?.spanned;
    flat.retain(|place| !before.contains(place));
    if !flat.is_empty() {
        design.store.workspace.warn_once(&format!(
            "there may be no optimum, as the loss keeps falling while these weights run off: {}; give --lambda above 0, or merge or drop them",
            design.names(&flat)?
        ));
    }
    Ok(())
}
