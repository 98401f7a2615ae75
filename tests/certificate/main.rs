//! No bound is above the objective of any model, however awkward the problem.
//!
//! `BMTRAIN_CASES=0..100000` runs other seeds than the usual few, and `BMTRAIN_SHOW=1` prints each problem.

mod awkward;
mod exact;

use awkward::{Case, draw_settings};
use bmtrain::{ErrorKind, Fit, Settings, Solver, Status};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

/// What the last steps of the independent objective may round.
const ROUNDING: f64 = 1e-12;

/// Returns the bounds that were checked, and whether the default method converged; or what was false.
fn try_case(seed: u64, is_robust: bool, folder: &std::path::Path) -> Result<(usize, bool), String> {
    let random = &mut Pcg64Mcg::seed_from_u64(seed);
    let case = Case::draw(random);
    let case = if is_robust { case.with_noise(random, folder) } else { case };
    let (data, mut defaults) = (case.open(folder).map_err(|error| error.to_string())?, Settings::default());
    defaults.max_passes = Some(200);
    let mut fits: Vec<Fit> = Vec::new();
    for (turn, mut settings) in
        [defaults, draw_settings(random), draw_settings(random)].into_iter().enumerate()
    {
        if is_robust {
            settings.solver = if turn < 2 { Solver::ConstrainedAdmm } else { Solver::NestedAdmm };
        }
        if std::env::var("BMTRAIN_SHOW").is_ok() {
            println!("{case:?}\n{settings:?}");
        }
        let takes_start = matches!(settings.solver, Solver::DaBcd | Solver::DaBcdPublished | Solver::DBcd);
        let fit = match fits.last().filter(|_| random.random_bool(0.5) && takes_start) {
            Some(start) => bmtrain::fit_from(&start.model, &data, &case.problem, &settings),
            None => bmtrain::fit(&data, &case.problem, &settings),
        };
        match fit {
            Err(error)
                if is_robust
                    && (error.to_string().contains("names no feature")
                        || (turn > 0 && error.to_string().contains("scale the data down"))) => {}
            Err(error)
                if error.kind() == ErrorKind::Usage || error.to_string().contains("there is no optimum") => {}
            // Bounds that keep a weight from 0 can put every model beyond what a number holds.
            Err(error)
                if error.to_string().contains("too large for a number")
                    && case.keeps_a_weight_from_zero() => {}
            fit => fits.push(fit.map_err(|error| format!("{error}, under {settings:?}"))?),
        }
    }
    let objectives = fits.iter().map(|fit| exact::objective(&fit.model, &case));
    let least = objectives.clone().fold(f64::INFINITY, f64::min);
    for (Fit { report, .. }, objective) in fits.iter().zip(objectives) {
        let (solver, bound) = (report.solver, report.dual.unwrap());
        if bound.is_nan() || bound > least * (1.0 + ROUNDING) {
            return Err(format!("{solver:?} gave the bound {bound:e}, and a model costs {least:e}"));
        } else if (report.primal - objective).abs() > 1e-6 * objective + 1e-290 {
            return Err(format!(
                "{solver:?} gave the objective {:e} for a model that costs {objective:e}",
                report.primal
            ));
        }
    }
    Ok((fits.len(), fits.first().is_none_or(|fit| fit.report.status == Status::Converged)))
}

#[test]
fn no_bound_is_above_any_model_and_every_objective_is_true() {
    try_cases(false);
}

#[test]
fn the_same_holds_for_the_robust_svm() {
    try_cases(true);
}

fn try_cases(is_robust: bool) {
    let seeds = std::env::var("BMTRAIN_CASES").unwrap_or("0..400".into());
    let (first, end) = seeds.split_once("..").unwrap();
    let (seeds, folder) = (
        first.parse().unwrap()..end.parse().unwrap(),
        tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap(),
    );
    let (mut bounds, mut converged, mut faults) = (0, 0, Vec::new());
    for seed in seeds.clone() {
        match std::panic::catch_unwind(|| try_case(seed, is_robust, folder.path()))
            .unwrap_or(Err("a panic".into()))
        {
            Ok(found) => (bounds, converged) = (bounds + found.0, converged + usize::from(found.1)),
            Err(fault) => faults.push(format!("seed {seed}: {fault}")),
        }
    }
    println!(
        "{bounds} bounds held; the default method converged on {converged} of {} cases",
        seeds.clone().count()
    );
    assert!(faults.is_empty(), "{} faults:\n{}", faults.len(), faults.join("\n"));
    // A bound of 0 would pass all the rest.
    assert!(converged * 10 >= seeds.count() * if is_robust { 6 } else { 8 });
}
