//! The last words of a fit, for a person.

use super::output::table;
use super::wording::{counted, significant};
use super::{Console, Exit};
use crate::memory::format_size;
use crate::model::Metrics;
use crate::problem::{Loss, Problem};
use crate::run::{ROUNDED_GAP, Settings, Solver, Status};
use crate::train::Report;

pub(super) fn plot_title(data: &str, loss: Loss, problem: &Problem) -> String {
    format!("{}: {loss}, {}", data.rsplit('/').next().unwrap_or(data), problem.penalty)
}

fn why_stalled(report: &Report, settings: &Settings, standardized: bool) -> String {
    let (tol, onward) = (
        settings.tol,
        if settings.max_passes.is_none() { ", and --max-passes would let the run go on" } else { "" },
    );
    let measure =
        if report.dual.is_some() { "the gap stopped narrowing" } else { "the residuals stopped falling" };
    let advice = match report.gap {
        Some(..ROUNDED_GAP) => "; rounding can keep a gap that is already so small from closing",
        _ if standardized => "",
        _ => "; badly scaled columns can cause that, and --standardize mends them",
    };
    match report.solver {
        _ if report.obstacle.is_some() => format!("no bound within --tol {tol:e} can be had: {}", report.obstacle.as_deref().unwrap_or_default()),
        Solver::OnlineMd => "the objective stopped falling, and online-md has no certificate; da-bcd has".into(),
        Solver::DBcd => "without a proximal term, block descent can stop short under l1 or with an intercept; da-bcd does not".into(),
        _ => format!("{measure} above --tol {tol:e}{onward}{advice}"),
    }
}

/// Says how a fit ended, and returns the exit status for that.
pub(super) fn tell(console: &Console, report: &Report, settings: &Settings, standardized: bool) -> Exit {
    let (exit, headline) = (Exit::from(report.status), headline(report, settings, standardized));
    if matches!(exit, Exit::Done) && (report.dual.is_some() || report.solver != Solver::DaBcd) {
        console.say(&headline)
    } else {
        console.warn(&headline)
    }
    exit
}

fn headline(report: &Report, settings: &Settings, standardized: bool) -> String {
    let (passes, tol) = (counted(report.passes, "pass", "passes"), settings.tol);
    let obstacle = report.obstacle.as_ref().map_or_else(String::new, |obstacle| format!("; {obstacle}"));
    match report.status {
        Status::Converged if report.relaxed_objective.is_some() => format!(
            "converged after {passes} on the relaxed problem, which ties the blocks' models together and has no other penalty; their mean is not the optimum of yours"
        ),
        Status::Converged if report.dual.is_none() => {
            format!(
                "converged after {passes}, by its residuals; there is no bound, so the fit is not certified"
            )
        }
        Status::Converged if settings.has_usual_tol() && !report.settled => {
            format!(
                "converged after {passes}, to the default gap; a smaller --tol would pin the weights of rare features down"
            )
        }
        Status::Converged if settings.has_usual_tol() => {
            format!("converged after {passes}, and the predictions have settled")
        }
        Status::Converged => format!("converged after {passes}"),
        Status::MaxPasses | Status::MaxTime => {
            let flag = if report.status == Status::MaxPasses { "--max-passes" } else { "--max-time" };
            let step = if report.gap.is_some_and(|gap| gap <= tol) {
                "was confirmed to be within"
            } else {
                "reached"
            };
            format!("stopped by {flag} after {passes}, before the gap {step} --tol {tol:e}{obstacle}")
        }
        Status::Stalled => {
            format!(
                "stalled after {passes}, and kept the best model: {}",
                why_stalled(report, settings, standardized)
            )
        }
        Status::Interrupted => format!("interrupted after {passes}; the best model so far was kept"),
    }
}

/// The measures of `--test` are a result, so they alone are told under `--quiet`.
pub(super) fn tell_details(
    console: &Console,
    report: &Report,
    mem_limit: usize,
    test: Option<&Metrics>,
    model_name: &str,
) {
    let seconds = report.seconds;
    let phases = report.phases.iter().map(|total| {
        let gap = total.gap.map_or_else(String::new, |gap| format!(", to gap {gap:.1e}"));
        format!("{} {} ({:.2}s{gap})", total.passes, <&str>::from(total.phase), total.seconds)
    });
    let peak = report.peak_rss_bytes.map_or_else(|| "not known".into(), format_size);
    let mut rows = vec![
        ("objective", significant(report.primal, 9)),
        (
            "gap",
            report.gap.zip(report.dual).map_or_else(
                || "none".into(),
                |(gap, dual)| format!("{gap:.1e} (the optimum is at least {})", significant(dual, 9)),
            ),
        ),
        ("weights", format!("{} non-zero of {}", report.nonzero_weights, report.features * report.outputs)),
        ("passes", phases.collect::<Vec<_>>().join(", ")),
        ("peak memory", format!("{peak} of {}", format_size(mem_limit as u64))),
        (
            "time",
            format!(
                "{:.2}s: convert {:.2}s, compute {:.2}s, I/O {:.2}s of which {:.2}s waited for",
                seconds.total, seconds.convert, seconds.compute, seconds.io, seconds.io_wait
            ),
        ),
    ];
    let extras =
        [("relaxed objective", report.relaxed_objective, 9), ("largest violation", report.max_violation, 2)];
    rows.splice(
        2..2,
        extras.into_iter().filter_map(|(name, value, digits)| Some((name, significant(value?, digits)))),
    );
    if report.ranks > 1 {
        let exchanged = format_size(report.exchanged_bytes);
        rows.push((
            "ranks",
            format!(
                "{}, each exchanging {exchanged}; that and waiting took {:.2}s",
                report.ranks, seconds.communication
            ),
        ));
    }
    if let Some(metrics) = test {
        let measures: Vec<_> = metrics
            .measures()
            .into_iter()
            .map(|(measure, value)| format!("{} {}", measure.name(), significant(value, 4)))
            .collect();
        rows.push(("test", format!("{} on {}", measures.join(", "), counted(metrics.rows, "row", "rows"))));
    }
    rows.push(("model", model_name.to_owned()));
    rows.retain(|row| row.0 == "test" || !console.is_quiet());
    for line in table(&rows).lines() {
        console.warn(&format!("  {line}"));
    }
}
