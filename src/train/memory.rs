//! All the memory that a fit needs, known before it begins, so that the limit that an error advises is enough.

use super::driver::Driver;
use super::free;
use crate::error::Result;
use crate::gram::Forest;
use crate::memory::MIB;
use crate::problem::{ClassWeights, Objective, Problem, Query, RowColumns, Samples, Terms};
use crate::run::{Settings, Task};
use crate::solve::{FEATURE_BYTES, newton_memory};
use crate::store::Store;

/// For each feature: its norms as a lens shows them, its factor and centre, and its term.
const NORM_BYTES: usize = 4;
const SCALING_BYTES: usize = 16;
const TERM_BYTES: usize = 24;
/// What the solver holds for each further score, and what a structured penalty adds to each score.
const OUTPUT_BYTES: usize = 18;
const STRUCTURE_BYTES: usize = 8;

/// Absorbed levels need none.
fn has_term_for_each(problem: &Problem) -> bool {
    problem.has_terms() && !problem.has_effects
}

/// A little more than a fit takes whose absorbed effects are not yet known in full: for so many `features`, of which so
/// many are `common`, and the `pairs` of the others.
pub(super) fn bytes_of_effects(features: usize, common: usize, pairs: usize) -> usize {
    features * (220 + 16 * common) + 96 * pairs + 16 * MIB
}

/// What a problem holds for each feature throughout, beside its solver's vectors.
fn held_bytes(problem: &Problem) -> usize {
    usize::from(problem.standardize) * SCALING_BYTES + usize::from(has_term_for_each(problem)) * TERM_BYTES
}

/// About what a fit takes for each feature, and for each further score of each. It is for a conversion, which can
/// then refuse a job before it has built the store.
pub(crate) fn feature_bytes(problem: &Problem) -> [usize; 2] {
    let structure = usize::from(problem.penalty.is_structured()) * STRUCTURE_BYTES;
    let further =
        if problem.loss.is_none_or(|loss| loss.classifies()) { OUTPUT_BYTES + structure } else { 0 };
    [FEATURE_BYTES + held_bytes(problem) + structure, further]
}

/// Refuses a job that any of its phases would outgrow. Returns the problem's terms, which say what weights are free.
pub(super) fn require(
    store: &Store,
    problem: &Problem,
    objective: &Objective,
    settings: &Settings,
) -> Result<Option<Terms>> {
    let (budget, features, outputs) = (&store.workspace.budget, store.features(), objective.outputs);
    let each = if outputs > 1 { format!(" for each of {outputs} outputs") } else { String::new() };
    let mut purpose = format!("the weights of {features} features{each}");
    let has_lens = problem.standardize
        || problem.has_effects
        || problem.class_weights != ClassWeights::Equal
        || store.shape().weighted;
    let (mut held, mut solving) = (
        (held_bytes(problem) + usize::from(has_lens) * NORM_BYTES) * features,
        Driver::least_memory(store, objective, settings.solver),
    );
    let mut terms = None;
    if let Some(Samples::Queries(queries)) = objective.samples.as_deref()
        && queries.most_rows * Query::ROW_BYTES > FEATURE_BYTES * features
    {
        purpose.clone_from(&queries.largest);
    }
    if objective.eliminated().is_some() {
        let columns = RowColumns::new(store, objective)?;
        // A proof may be kept while Newton's method runs.
        solving = newton_memory(&Task::new(store, objective, settings, &columns)?).unwrap_or(0)
            + Forest::bytes_needed(features);
        purpose = format!("the absorbed effects, with {features} features in all");
    }
    if problem.has_effects || (problem.has_terms() && held + solving <= budget.available()) {
        terms = Some(Terms::new(problem, store, objective.effects.as_deref())?);
        held -= usize::from(has_term_for_each(problem)) * TERM_BYTES * features;
    }
    let is_free = |feature| {
        terms.as_ref().map_or(problem.lambda == 0.0, |terms| {
            terms.get(feature, objective.regularizer.strength).is_free()
        })
    };
    let free = (0..features).filter(|&feature| is_free(feature)).count();
    if free > 0 {
        let needed = free::least_memory(store, objective, free, problem.standard_errors)?;
        if needed > solving && objective.eliminated().is_none() {
            purpose = format!("{free} features without a penalty");
        }
        solving = solving.max(needed);
    }
    budget.require(held + solving, &purpose)?;
    Ok(terms)
}
