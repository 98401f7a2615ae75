//! The data and the problem as solvers see them, after the passes that that takes.

use super::free;
use crate::error::Result;
use crate::problem::{HeldOut, LogLabels, Objective, Problem, Terms, weigh};
use crate::run::{Polish, Settings, Solver};
use crate::store::{Spread, Store};

/// With this many, Newton's method fits all but the least limits.
const FEW_FEATURES: usize = 1000;
/// How many standard deviations from 0 a column must lie to slow DA-BCD, and to cost a Hessian six digits.
const OFF_CENTRE: [f64; 2] = [4.0, 1e3];

pub(super) struct View {
    /// None if the store serves as it is.
    pub store: Option<Store>,
    pub objective: Objective,
    pub passes: u64,
}

impl View {
    pub fn new(
        store: &Store,
        problem: &Problem,
        settings: &Settings,
        held_out: Option<HeldOut>,
    ) -> Result<Self> {
        let loss = problem.loss_for(store)?;
        let (mut objective, mut view, mut passes) = (Objective::new(problem, loss, store)?, None, 0);
        settings.solver.accept_checked(&objective, store.workspace.peers.ranks())?;
        problem.standard_errors.map_or(Ok(()), |kind| free::refuse_errors(kind, &objective))?;
        if let Some(weighted) = weigh(store, objective.targets.kind(), &problem.class_weights, held_out)? {
            (view, objective.mean_weight, passes) =
                (Some(weighted.store), weighted.mean_weight, weighted.passes);
        }
        let rows = view.as_ref().unwrap_or(store);
        (objective.log_labels, objective.size_of_shifts) =
            LogLabels::survey(loss, problem.intercept, objective.mean_weight, rows)?;
        passes += u64::from(objective.log_labels.is_some() || objective.extras.has_offset);
        if problem.standardize || gains_by_centring(rows, problem, &objective, settings)? {
            let spread = if problem.standardize { Spread::Own } else { Spread::Kept };
            (view, passes) = (Some(rows.scaled(problem.intercept, spread)?), passes + 1);
        }
        if problem.has_terms() {
            let rows = view.as_ref().unwrap_or(store);
            let mut terms = Terms::new(problem, rows)?;
            passes += u64::from(free::settle(rows, &objective, &mut terms, held_out.is_none())?);
            objective.terms = Some(terms.into());
        }
        Ok(Self { store: view, objective, passes })
    }
}

/// Whether a pass to centre the features is likely to repay itself. It changes no optimum.
fn gains_by_centring(
    store: &Store,
    problem: &Problem,
    objective: &Objective,
    settings: &Settings,
) -> Result<bool> {
    let has_newton = objective.is_scalar()
        && settings.solver == Solver::DaBcd
        && settings.polish == Polish::Auto
        && store.features() <= FEW_FEATURES;
    // Spans and standard errors need all the digits that a Gram matrix can have.
    let has_free_features = problem.lambda == 0.0 || !problem.unpenalized.is_empty();
    let is_brief = settings.max_passes.is_some_and(|most| most <= 3) && settings.checkpoint.is_none();
    // Under l1 genotypes are solved by columns, which are centred as they go.
    let is_by_columns = store.calls.is_some()
        && objective.is_scalar()
        && objective.penalty.l1 > 0.0
        && settings.polish == Polish::Auto;
    let may_gain = (settings.solver == Solver::DaBcd
        || (settings.solver.is_constrained() && settings.rho.is_none()))
        && objective.intercept
        && !is_brief
        && !is_by_columns;
    Ok(may_gain && store.is_off_centre(OFF_CENTRE[usize::from(has_newton && !has_free_features)])?)
}
