//! The flags that say how to solve, and when to stop.

use std::time::Duration;

use clap::Args;

use crate::cli::flags::parse_duration;
use crate::error::Result;
use crate::solver::{Polish, Settings, Solver};

#[derive(Args)]
#[command(next_help_heading = "Solving")]
pub(in crate::cli) struct SolverFlags {
    /// Stop when the model is certainly within this share of the optimum
    #[arg(long, value_name = "X", default_value_t = 1e-3, allow_negative_numbers = true)]
    tol: f64,

    /// Stop after this many reads of the data
    #[arg(long, value_name = "N")]
    max_passes: Option<u64>,

    /// Stop after the pass that uses up this time: seconds, or such as 15m or 2h
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    max_time: Option<Duration>,

    /// The method
    #[arg(long, value_name = "NAME", default_value = "da-bcd", hide_possible_values = true)]
    solver: Solver,

    /// Whether to finish with an exact method once what is left fits in memory
    #[arg(long, value_name = "auto|off", default_value = "auto", hide_possible_values = true)]
    polish: Polish,

    /// One fixed proximal step [default: a step for each feature, adapted to the data]
    #[arg(long, value_name = "X", allow_negative_numbers = true)]
    eta: Option<f64>,

    /// Use at least this many blocks
    #[arg(long, value_name = "K", default_value_t = 1, hide_default_value = true)]
    blocks: usize,
}

impl SolverFlags {
    pub fn settings(&self, seed: u64) -> Result<Settings> {
        let Self { tol, max_passes, max_time, solver, polish, eta, blocks } = *self;
        let settings = Settings { tol, max_passes, max_time, solver, polish, eta, blocks, seed };
        settings.validate().map(|()| settings)
    }
}
