//! The certifier's own passes. They come between a solver's turns, when its memory is free.

use super::{PhaseName, Progress, Status};
use crate::certify::{Certifier, Primal, Proof, SavedSums};
use crate::error::Result;
use crate::problem::Effects;
use crate::store::Column;

/// The reported objective is right to this share, or is measured again.
const REPORTED_ROUNDING: f64 = 1e-7;

/// Tries to certify the best model, or `latest` if that is better. Returns `mu`: the one that is `saved`, or a new one.
pub(crate) fn audit(
    progress: &mut Progress,
    latest: Option<&[f64]>,
    mut saved: Option<SavedSums>,
) -> Result<Option<SavedSums>> {
    let is_fresh = progress.standing.latest.is_some_and(|latest| latest.is_fresh);
    match progress.task.certifier().proof() {
        Proof::Forest(effects) => {
            audit_effects(progress, effects)?;
            saved = None;
        }
        Proof::None => {}
        _ if is_fresh => {}
        _ if progress.task.objective.risk_sets().is_some() => audit_tangents(progress)?,
        _ if progress.standing.claims_the_optimum(progress.limits.tol) => {
            saved = Some(sum_afresh(progress, latest)?)
        }
        _ => {}
    }
    if let Some(sums) = saved.as_ref().filter(|_| progress.status().is_none()) {
        bound_around_free(progress, sums)?;
    }
    if progress.may_be_rounding() || progress.standing.claims_the_optimum(progress.limits.tol) {
        audit_exactly(progress, |progress| progress.status().is_none())?;
    }
    progress.end_audit();
    Ok(saved)
}

fn sum_afresh(progress: &mut Progress, latest: Option<&[f64]>) -> Result<SavedSums> {
    let (certifier, room) = (progress.task.certifier(), progress.task.zero_column()?);
    let sums = match latest {
        None => certifier.sum_afresh()?,
        Some(model) => {
            let (sums, primal) = certifier.sum_and_measure(model)?;
            progress.offer_model(model, primal)?;
            sums
        }
    };
    progress.offer_bound(certifier.dual_bound(&sums)?);
    let saved = sums.save_in(room)?;
    progress.end_pass(PhaseName::Audit)?;
    Ok(saved)
}

fn audit_effects(progress: &mut Progress, effects: &Effects) -> Result<()> {
    let (model, value) = (progress.task.load_model(&progress.best)?, progress.primal().value());
    let (primal, dual_bound) = progress.task.certifier().bound_around_effects(effects, &model, value)?;
    progress.standing.primal = primal;
    progress.standing.add(dual_bound);
    progress.end_pass(PhaseName::Audit)
}

fn audit_tangents(progress: &mut Progress) -> Result<()> {
    let dual_bound = progress.task.certifier().bound_at_stepped_scores()?;
    progress.standing.correct_guesses(progress.primal().gap(dual_bound.estimate), progress.limits.tol);
    progress.offer_other_bound(dual_bound);
    progress.end_pass(PhaseName::Audit)
}

/// For a few features without a penalty, whose columns are read once in all.
pub(crate) fn bound_around_free(progress: &mut Progress, sums: &SavedSums) -> Result<()> {
    let Some((dual_bound, has_read)) = progress.task.certifier().bound_around_free(sums)? else {
        return Ok(());
    };
    progress.standing.add(dual_bound);
    progress.review();
    if has_read { progress.end_pass(PhaseName::Audit) } else { Ok(()) }
}

/// Passes in twice the precision, while the run `may_go_on`.
fn audit_exactly(progress: &mut Progress, may_go_on: impl Fn(&Progress) -> bool) -> Result<()> {
    let (certifier, tol) = (progress.task.certifier(), progress.limits.tol);
    if !may_go_on(progress) || !matches!(certifier.proof(), Proof::Conjugates) {
        return Ok(());
    }
    progress.standing.obstacle = None;
    if progress.primal().is_in_doubt(tol / 10.0) {
        let (primal, row) = certifier.measure_exactly(&progress.best)?;
        // Only a model with more digits could do better, where even the last one moves the objective.
        let was_off = (primal.value() - progress.primal().value()).abs() > tol / 10.0 * primal.value();
        progress.standing.obstacle = (was_off || primal.is_in_doubt(tol / 10.0)).then_some(row);
        progress.standing.primal = primal;
        progress.end_pass(PhaseName::Audit)?;
    }
    let correction = if may_go_on(progress) { certifier.correction(&progress.best)? } else { None };
    let Some(mut correction) = correction else { return Ok(()) };
    let mut column = None;
    while correction.is_promising() && may_go_on(progress) {
        let dual_bound;
        (dual_bound, column) = correction.pass()?;
        progress.standing.add(dual_bound);
        progress.end_pass(PhaseName::Audit)?;
    }
    progress.standing.obstacle = column.or(progress.standing.obstacle);
    Ok(())
}

/// The last look at a run that has ended: for why it stalled, and for the objective of the model as it is written.
pub(crate) fn conclude(progress: &mut Progress) -> Result<()> {
    // Audits are put off for ever longer, so a run may stall while it waits for the one that would end it.
    let awaits_audit = progress.standing.latest.is_some_and(|latest| !latest.is_fresh)
        && progress.standing.claims_the_optimum(progress.limits.tol);
    if awaits_audit && progress.status() == Some(Status::Stalled) && progress.passes_left() > 0 {
        audit(progress, None, None)?;
    }
    let is_suspect = progress.may_be_rounding() || progress.standing.claims_the_optimum(progress.limits.tol);
    if progress.standing.latest.is_some() && progress.obstacle().is_none() && is_suspect {
        audit_exactly(progress, |progress| progress.status() == Some(Status::Stalled))?;
    }
    if progress.task.objective.noise.is_some() || progress.task.objective.samples.is_some() {
        // Only its solver has the rows with their noise, and only a loss of one row is measured in twice the precision.
        return Ok(());
    }
    remeasure(progress, |certifier, model| Ok(certifier.measure_exactly(model)?.0))
}

/// Has `measure` find the objective at the best model, if rounding has left that in doubt.
pub(crate) fn remeasure(
    progress: &mut Progress,
    measure: impl FnOnce(Certifier, &Column) -> Result<Primal>,
) -> Result<()> {
    if progress.primal().is_in_doubt(REPORTED_ROUNDING) {
        progress.standing.primal = measure(progress.task.certifier(), &progress.best)?;
        if progress.passes_left() > 0 {
            progress.end_pass(PhaseName::Audit)?;
        }
    }
    Ok(())
}
