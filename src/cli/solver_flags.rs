//! The flags that say how to solve, and when to stop.

use std::time::Duration;

use clap::Args;

use super::flags::parse_duration;
use crate::error::{Error, Result};
use crate::objective::Problem;
use crate::solver::{Polish, Settings, Solver};

const TUNING: &str = "Tuning a solver";

#[derive(Args)]
#[command(next_help_heading = "Solving")]
pub(super) struct SolverFlags {
    /// Stop when the model is certainly within this share of the optimum [default: 1e-3; compare: 1e-5]
    #[arg(long, value_name = "X", allow_negative_numbers = true)]
    tol: Option<f64>,

    /// Stop after this many reads of the data
    #[arg(long, value_name = "N")]
    max_passes: Option<u64>,

    /// Stop after the pass that uses up this time: seconds, or such as 15m or 2h
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    max_time: Option<Duration>,

    /// Whether da-bcd finishes with an exact method once what is left fits in memory
    #[arg(long, value_name = "auto|off", default_value = "auto", hide_possible_values = true)]
    polish: Polish,

    /// Use at least this many blocks
    #[arg(long, value_name = "K", default_value_t = 1, hide_default_value = true)]
    blocks: usize,

    /// One fixed proximal step [default: da-bcd adapts one for each feature; da-bcd-published takes 1]
    #[arg(long, value_name = "X", allow_negative_numbers = true, help_heading = TUNING, hide_short_help = true)]
    eta: Option<f64>,

    /// A fixed penalty for admm and bc-admm [default: balances the residuals]
    #[arg(long, value_name = "X", allow_negative_numbers = true, help_heading = TUNING, hide_short_help = true)]
    rho: Option<f64>,

    /// Their multipliers' step, in units of rho [default: 1]
    #[arg(long, value_name = "X", allow_negative_numbers = true, help_heading = TUNING, hide_short_help = true)]
    multiplier_step: Option<f64>,

    /// The first step of online-md [default: the best from 1e-2 to 1e2 on a sample]
    #[arg(long, value_name = "X", allow_negative_numbers = true, help_heading = TUNING, hide_short_help = true)]
    step: Option<f64>,

    /// The most sweeps over a block in one visit [default: 1 for da-bcd, 20 for d-bcd, else 5]
    #[arg(long, value_name = "N", help_heading = TUNING, hide_short_help = true)]
    sweeps: Option<usize>,
}

impl SolverFlags {
    /// The settings for the first of `solvers`, checked against all of them.
    pub fn settings(
        &self,
        solvers: &[Solver],
        problem: &Problem,
        default_tol: f64,
        seed: u64,
    ) -> Result<Settings> {
        let Self { tol, max_passes, max_time, polish, blocks, eta, rho, multiplier_step, step, sweeps } =
            *self;
        solvers.iter().try_for_each(|solver| solver.accept(problem.penalty))?;
        let owners: [(_, _, &[Solver]); 4] = [
            ("eta", eta, &[Solver::DaBcd, Solver::DaBcdPublished]),
            ("rho", rho, &[Solver::Admm, Solver::BcAdmm]),
            ("multiplier-step", multiplier_step, &[Solver::Admm, Solver::BcAdmm]),
            ("step", step, &[Solver::OnlineMd]),
        ];
        for (flag, value, owners) in owners {
            if value.is_some() && !solvers.iter().any(|solver| owners.contains(solver)) {
                let names: Vec<_> = owners.iter().map(|owner| owner.name()).collect();
                return Err(Error::usage(format!("--{flag} is for the solver {}", names.join(" or "))));
            }
        }
        let (tol, solver) = (tol.unwrap_or(default_tol), solvers[0]);
        let settings = Settings {
            tol,
            max_passes,
            max_time,
            solver,
            polish,
            eta,
            rho,
            multiplier_step,
            step,
            sweeps,
            blocks,
            seed,
            ..Settings::default()
        };
        settings.validate().map(|()| settings)
    }
}
