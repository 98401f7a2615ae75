//! The flags that fix what a solver would otherwise choose.

use clap::Args;

use crate::error::{Error, Result};
use crate::problem::{Penalty, Problem};
use crate::run::{Polish, Settings, Solver};
use crate::runtime::Observer;

pub(super) const TUNING: &str = "The papers' solvers (see docs/solvers.md)";

#[derive(Args)]
#[command(next_help_heading = TUNING)]
pub(super) struct TuningFlags {
    /// One fixed proximal step [default: da-bcd adapts one for each feature; da-bcd-published takes 1]
    #[arg(long, value_name = "X", allow_negative_numbers = true, hide_short_help = true)]
    eta: Option<f64>,

    /// A fixed step for an ADMM or primal-dual method [default: from the data]
    #[arg(long, value_name = "X", allow_negative_numbers = true, hide_short_help = true)]
    rho: Option<f64>,

    /// The multipliers' step in consensus ADMM, in units of rho [default: 1]
    #[arg(long, value_name = "X", allow_negative_numbers = true, hide_short_help = true)]
    multiplier_step: Option<f64>,

    /// The first step of online-md [default: the best from 1e-2 to 1e2 on a sample]
    #[arg(long, value_name = "X", allow_negative_numbers = true, hide_short_help = true)]
    step: Option<f64>,

    /// The rows that a block steps at once in sdca-admm and dist-sdca [default: 25, or more for wide data]
    #[arg(long, value_name = "N", hide_short_help = true)]
    batch: Option<usize>,

    /// The share of each block that sampled-admm reads first [default: 0.5]
    #[arg(long, value_name = "X", allow_negative_numbers = true, hide_short_help = true)]
    sample: Option<f64>,

    /// The factor by which that grows in each round [default: 1.1]
    #[arg(long, value_name = "X", allow_negative_numbers = true, hide_short_help = true)]
    sample_growth: Option<f64>,

    /// The most sweeps over a block in one visit [default: 1 for da-bcd, 20 for d-bcd, else 5]
    #[arg(long, value_name = "N", hide_short_help = true)]
    sweeps: Option<usize>,
}

impl TuningFlags {
    /// Refuses a flag that none of `solvers` reads.
    pub fn apply(&self, settings: Settings, solvers: &[Solver]) -> Result<Settings> {
        let Self { eta, rho, multiplier_step, step, batch, sample, sample_growth, sweeps } = *self;
        let steps = [
            ("eta", eta),
            ("rho", rho),
            ("multiplier-step", multiplier_step),
            ("step", step),
            ("sample", sample),
            ("sample-growth", sample_growth),
        ];
        let mut given =
            steps.into_iter().filter_map(|(flag, step)| step.and(Some(flag))).chain(batch.and(Some("batch")));
        if let Some(flag) = given.find(|flag| !solvers.iter().any(|solver| solver.takes_flag(flag))) {
            let owners: Vec<_> = Solver::ALL
                .iter()
                .filter(|solver| solver.takes_flag(flag))
                .map(|owner| owner.name())
                .collect();
            return Err(Error::usage(format!("--{flag} is only for --solver {}", owners.join(", "))));
        }
        let settings =
            Settings { eta, rho, multiplier_step, step, batch, sample, sample_growth, sweeps, ..settings };
        settings.validate()?;
        Ok(settings)
    }
}

/// For the flags that were released without a refusal.
pub(super) fn warn_of_idle_flags(
    problem: &Problem,
    settings: &Settings,
    solvers: &[Solver],
    observer: &dyn Observer,
) {
    let names = solvers.iter().map(|solver| solver.name()).collect::<Vec<_>>().join(", ");
    let given = [("sweeps", settings.sweeps.is_some()), ("polish", settings.polish == Polish::Off)];
    let unread = given
        .into_iter()
        .filter(|&(flag, is_given)| is_given && !solvers.iter().any(|solver| solver.takes_flag(flag)));
    let has_idle_penalty = solvers == [Solver::SdcaAdmm] && problem.penalty != Penalty::default();
    for flag in unread.map(|own| own.0).chain(has_idle_penalty.then_some("penalty")) {
        observer.warning(&format!("--{flag} does nothing under {names}"));
    }
}
