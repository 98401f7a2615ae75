//! The data and the problem as solvers see them, after the passes that that takes.

use super::{free, memory};
use crate::error::Result;
use crate::gram::{GramForm, Pattern, Survey};
use crate::problem::{Effects, HeldOut, Link, LogLabels, Objective, Problem, Samples, weigh};
use crate::run::{Polish, Settings, Solver};
use crate::store::{Spread, Store};

/// How many standard deviations from 0 a column must lie to slow DA-BCD, and to cost a Hessian six digits.
const SLOWS_DESCENT: f64 = 4.0;
const SPOILS_HESSIAN: f64 = 1e3;

/// Absorbed effects without a pattern are taken out of a square of up to so many features.
const MOST_SQUARE: usize = 4096;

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
        free::check_errors(problem, &objective, store)?;
        let effects = Effects::new(store, &objective)?;
        let may_eliminate = effects.is_some() && may_polish(settings) && objective.regularizer.is_separable();
        if may_eliminate || wants_pattern(store, problem, &objective, settings) {
            let (survey, reads) = Pattern::survey(store, problem.intercept, store.absorbed_terms())?;
            if let Survey::TooLarge { pairs, common } = survey
                && may_eliminate
            {
                return Err(store.workspace.budget.shortfall(
                    memory::bytes_of_effects(store.features(), common, pairs),
                    "the absorbed effects",
                ));
            }
            (objective.pattern, passes) = (survey.found().map(Into::into), reads);
        }
        let kind = objective.targets.kind();
        let weigh = |trimmed: Option<&Effects>| weigh(store, kind, &problem.class_weights, held_out, trimmed);
        // A job that cannot fit is refused before any other pass, unless its levels or its queries must be counted first.
        let mut terms = if effects.is_none() && !loss.takes_queries() {
            memory::require(store, problem, &objective, settings)?
        } else {
            None
        };
        let mut weighted = weigh(None)?;
        if let Some(mut effects) = effects {
            passes += effects.trim(weighted.as_ref().map_or(store, |own| &own.store), &objective)?;
            if effects.left_out != [0; 2] {
                passes += weighted.map_or(0, |own| own.passes);
                weighted = weigh(Some(&effects))?;
            }
            if may_eliminate && (objective.pattern.is_some() || store.features() <= MOST_SQUARE) {
                effects.eliminate(&objective.gram_form(store), store.all_rows() as f64);
                // The folds of cv exist side by side, and cannot each keep one.
                effects.keeps_gram = objective.loss.is_quadratic() && held_out.is_none();
            }
            if held_out.is_none() {
                tell_of_effects(&effects, store)?;
            }
            objective.effects = Some(effects.into());
            terms = memory::require(store, problem, &objective, settings)?;
        }
        if let Some(weighted) = weighted {
            (view, objective.mean_weight) = (Some(weighted.store), weighted.mean_weight);
            passes += weighted.passes;
        }
        let rows = view.as_ref().unwrap_or(store);
        objective.samples = Samples::new(loss, problem, rows)?.map(Into::into);
        if objective.samples.is_some() {
            terms = memory::require(store, problem, &objective, settings)?;
        }
        (objective.log_labels, objective.size_of_shifts) =
            LogLabels::survey(loss, problem.intercept, objective.mean_weight, rows)?;
        passes += u64::from(loss.link() != Link::Identity || objective.extras.has_offset);
        if problem.standardize {
            (view, passes) = (Some(rows.scaled(objective.intercept, Spread::Own)?), passes + 1);
        } else if let Some(deviations) = harmful_distance(rows, problem, &objective, settings)
            && let Some(features) = rows.off_centre_features(deviations)?
        {
            (view, passes) = (rows.centred(features)?.or(view), passes + 1);
        }
        if let Some(mut terms) = terms {
            let rows = view.as_ref().unwrap_or(store);
            terms.rescale(&rows.lens);
            if let Some(effects) = &objective.effects {
                effects.held().for_each(|level| terms.hold_at(level, 0.0));
            }
            passes += u64::from(free::settle(rows, &objective, &mut terms, held_out.is_none())?);
            objective.regularizer.set_terms(terms);
        }
        Ok(Self { store: view, objective, passes })
    }
}

/// Counts and names what is left out.
fn tell_of_effects(effects: &Effects, store: &Store) -> Result<()> {
    const NAMED: usize = 3;
    let causes = [
        "as singletons, the only rows of their levels",
        "because all labels of their level are alike, so that its weight would run off",
    ];
    let counts = effects.left_out.iter().zip(causes).filter(|own| *own.0 > 0);
    let counts: Vec<_> = counts.map(|(count, cause)| format!("{count} row(s) {cause}")).collect();
    if !counts.is_empty() {
        let levels = || (0..store.features()).filter(|&feature| effects.is_left_out(feature));
        let names = store.names_of_features(&Vec::from_iter(levels().take(NAMED)))?;
        store.workspace.warn_once(&format!(
            "{}: left out {}; {} level(s) have no rows left, among them {names}",
            store.name(),
            counts.join(", and "),
            levels().count()
        ));
    }
    Ok(())
}

fn may_polish(settings: &Settings) -> bool {
    settings.solver == Solver::DaBcd && settings.polish == Polish::Auto
}

/// A few passes are all for the solver.
fn is_brief(settings: &Settings) -> bool {
    settings.max_passes.is_some_and(|most| most <= 3) && settings.checkpoint.is_none()
}

fn has_free_features(problem: &Problem) -> bool {
    problem.lambda == 0.0 || problem.has_effects || !problem.unpenalized.is_empty()
}

fn wants_pattern(store: &Store, problem: &Problem, objective: &Objective, settings: &Settings) -> bool {
    let has_hessian = may_polish(settings) && objective.regularizer.is_separable() && !is_brief(settings);
    let room = store.workspace.peers.least(store.workspace.budget.available() as f64) as usize;
    (has_hessian || has_free_features(problem))
        && !objective.is_joint()
        && !objective.named_loss.ties_rows()
        && GramForm::wants_pattern(store.features(), room)
}

/// How far from 0 a column must lie for a pass that centres it to repay itself, if any would. It changes no optimum.
fn harmful_distance(
    store: &Store,
    problem: &Problem,
    objective: &Objective,
    settings: &Settings,
) -> Option<f64> {
    // Under l1 genotypes are solved by columns, which are centred as they go.
    let is_by_columns = store.calls.is_some()
        && objective.is_scalar()
        && objective.regularizer.is_sparse()
        && may_polish(settings);
    let may_gain =
        settings.solver == Solver::DaBcd || (settings.solver.is_constrained() && settings.rho.is_none());
    if !may_gain || !objective.intercept || is_brief(settings) || is_by_columns {
        return None;
    }
    let room = store.workspace.peers.least(store.workspace.budget.available() as f64) as usize;
    let has_newton =
        objective.is_scalar() && may_polish(settings) && !GramForm::wants_pattern(store.features(), room);
    // Spans and standard errors need all the digits that a Gram matrix can have.
    Some(if has_newton && objective.samples.is_none() && !has_free_features(problem) {
        SPOILS_HESSIAN
    } else {
        SLOWS_DESCENT
    })
}
