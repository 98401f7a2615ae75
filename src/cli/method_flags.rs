//! The flags of a single fit: its problem, and how that is solved.

use clap::Args;

use super::noise_flags::NoiseFlags;
use super::problem_flags::{LambdaFlags, ProblemFlags};
use super::solver_flags::SolverFlags;
use super::tuning_flags::{TUNING, TuningFlags, warn_of_idle_flags};
use super::values::{choice, solver_names};
use crate::error::Result;
use crate::problem::{Problem, StandardErrors};
use crate::run::{Settings, Solver};
use crate::runtime::Observer;

#[derive(Args)]
pub(super) struct MethodFlags {
    /// With --lambda 0, estimate each weight's standard error: as the loss's own variance has it, by the sandwich, or by that over the clusters of --cluster
    #[arg(long, help_heading = super::problem_flags::HEADING, value_name = "model|robust|cluster", hide_possible_values = true, value_parser = choice([("model", StandardErrors::Model), ("robust", StandardErrors::Robust), ("cluster", StandardErrors::Cluster)]))]
    standard_errors: Option<StandardErrors>,
    /// The method, by a name from docs/solvers.md [default: da-bcd, the one to use; with noise, constrained-admm]
    #[arg(long, value_name = "NAME", help_heading = TUNING, hide_short_help = true, hide_possible_values = true, value_parser = solver_names())]
    solver: Option<Solver>,

    #[command(flatten)]
    pub problem: ProblemFlags,
    #[command(flatten)]
    lambda: LambdaFlags,
    #[command(flatten)]
    solving: SolverFlags,
    #[command(flatten)]
    pub noise: NoiseFlags,
    #[command(flatten)]
    tuning: TuningFlags,
}

impl MethodFlags {
    /// As far as they can be known without the data.
    pub fn problem_and_settings(&self, seed: u64, observer: &dyn Observer) -> Result<(Problem, Settings)> {
        let mut problem = self.problem.problem(self.lambda.lambda()?)?;
        self.noise.apply(&mut problem);
        problem.standard_errors = self.standard_errors;
        problem.validate()?;
        let solver = [self.solver.unwrap_or(if problem.noise.is_some() {
            Solver::ConstrainedAdmm
        } else {
            Solver::DaBcd
        })];
        let settings =
            self.solving.settings(&solver, &problem, problem.usual_tol(Settings::default().tol), seed)?;
        let settings = self.tuning.apply(settings, &solver)?;
        warn_of_idle_flags(&problem, &settings, &solver, observer);
        Ok((problem, settings))
    }
}
