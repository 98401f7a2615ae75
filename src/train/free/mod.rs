//! Features without a penalty: whether they leave one optimum, and how well the data pins it down.

mod clusters;
mod design;
mod errors;
mod existence;
mod samples;

pub(super) use errors::{Errors, check_errors, standard_errors};
pub(super) use existence::{rule_out_separation, settle};

use crate::certify::Certifier;
use crate::error::{Error, Result};
use crate::gram::{Factor, GramForm, Levels};
use crate::memory::{Buffer, MIB};
use crate::problem::{Objective, StandardErrors};
use crate::run::Task;
use crate::store::{BlockStream, Store};

/// A certificate factors a square of the free weights, but for the levels of the largest category. Its cost grows
/// with their cube.
const MOST_CORE: usize = 10_000;
/// A square also holds a reference level of each category.
const REFERENCES: usize = 64;
/// For each free feature, its places and its sums in a pass.
const LIST_BYTES: usize = 128;

/// The most that any pass for so many `free` features takes. Refuses more than a certificate can take.
pub(super) fn least_memory(
    store: &Store,
    objective: &Objective,
    free: usize,
    errors: Option<StandardErrors>,
) -> Result<usize> {
    let (whole, outputs) = (objective.gram_form(store), objective.outputs);
    let of_clusters = match errors {
        Some(StandardErrors::Cluster) => 3 * clusters::WAY_BYTES[0] + 8 * store.features(),
        _ => 0,
    };
    let mut of_effects = 0;
    if let Some(effects) = &objective.effects {
        let regressors = free.saturating_sub(effects.features());
        of_effects = bytes_of_effects(store, objective, &whole, regressors, errors.is_some(), of_clusters)?;
        if objective.eliminated().is_some() {
            return Ok(of_effects);
        }
    }
    let form = if whole.is_sparse() && whole.core() < free && (of_clusters == 0 || of_effects > 0) {
        whole
    } else {
        whole.resized(free + 1, 1)
    };
    let core = (form.core() + REFERENCES).min(form.size);
    if if outputs == 1 { form.core() } else { form.size * outputs } > MOST_CORE + outputs {
        let cause = match objective.effects {
            Some(_) => {
                "so many absorbed levels need Newton's method: the default solver with polish, an l1 or l2 penalty, and a table without text. Otherwise "
            }
            None => "",
        };
        return Err(Error::usage(format!(
            "{cause}over {MOST_CORE} weights beside those of the largest category have no penalty, too many to certify; give a small --lambda above 0, or fewer --unpenalized columns"
        )));
    }
    let matrices = if errors.is_some_and(|kind| kind != StandardErrors::Model) { 2 } else { 1 };
    let examining = matrices * form.bytes_needed()
        + of_clusters
        + Factor::bytes_needed(&form, core, &store.workspace)
        + Factor::inverting_bytes(core);
    let certifying = match outputs {
        1 => Certifier::correction_bytes(store, outputs, &form),
        _ => Certifier::correction_bytes(store, outputs, &form.resized(form.size * outputs, outputs)),
    };
    let most = certifying.max(examining + 2 * BlockStream::least_bytes(store, outputs) + MIB)
        + form.pattern_bytes()
        + LIST_BYTES * free * outputs
        + Task::scratch_bytes(store, objective)
        + 24 * (store.features() + 1) * outputs;
    // The columns take a small share of whatever is free.
    Ok((most + most / 4).max(of_effects))
}

/// The most that it takes to find what absorbed effects leave of so many free `regressors`.
fn bytes_of_effects(
    store: &Store,
    objective: &Objective,
    whole: &GramForm,
    regressors: usize,
    has_errors: bool,
    of_clusters: usize,
) -> Result<usize> {
    if regressors > MOST_CORE {
        return Err(Error::usage(format!(
            "over {MOST_CORE} weights beside the absorbed effects have no penalty; absorb their categories too, or give a --lambda above 0"
        )));
    } else if objective.eliminated().is_none() && !has_errors {
        return Ok(0);
    }
    let further = objective.eliminated().map_or(0, |effects| effects.further_levels());
    let square = GramForm::square(regressors + further, regressors + further, regressors as f64);
    // A certificate holds two numbers for each feature, and errors one for each regressor.
    let numbers = if has_errors { regressors.max(2) } else { 2 };
    let most = whole.bytes_needed()
        + Levels::bytes_needed(whole, &store.workspace)
            .max(of_clusters + 2 * Buffer::<f64>::bytes_needed(whole.size))
        + numbers * Buffer::<f64>::bytes_needed(whole.size)
        + 3 * square.bytes_needed()
        + Factor::bytes_needed(&square, square.size, &store.workspace)
        + Factor::inverting_bytes(square.size)
        + 2 * BlockStream::least_bytes(store, 1)
        + MIB;
    Ok(most + most / 32)
}
