//! The flags that say what to minimise.

use std::path::PathBuf;

use clap::{Args, ValueEnum};

use super::loss_flags::LossFlags;
use super::term_flags::{TermFlags, parse_pairs};
use crate::encode::read_groups;
use crate::error::{Error, Result};
use crate::memory::Reservation;
use crate::problem::{ClassWeights, Loss, Penalty, Problem, Targets, announce};
use crate::store::Store;

pub(super) const HEADING: &str = "Problem: minimise the sum of the losses + lambda * penalty";

#[derive(Clone, Copy, ValueEnum)]
enum PenaltyName {
    L1,
    L2,
    ElasticNet,
    GroupLasso,
    Nuclear,
}

#[derive(Args)]
#[command(next_help_heading = HEADING)]
pub(super) struct LambdaFlags {
    /// The weight of the penalty; 0 for none [default: 1]
    #[arg(long, value_name = "X", allow_negative_numbers = true)]
    lambda: Option<f64>,

    /// LIBLINEAR's cost: the same as --lambda 1/C
    #[arg(short = 'C', value_name = "C", conflicts_with = "lambda", allow_negative_numbers = true)]
    cost: Option<f64>,
}

impl LambdaFlags {
    pub fn lambda(&self) -> Result<f64> {
        if let Some(cost) = self.cost.filter(|cost| !(cost.is_normal() && *cost > 0.0)) {
            return Err(Error::usage(format!("-C must be above 0, not {cost}")));
        }
        Ok(self.lambda.or(self.cost.map(f64::recip)).unwrap_or(1.0))
    }
}

#[derive(Args)]
#[command(next_help_heading = HEADING)]
pub(super) struct ProblemFlags {
    #[command(flatten)]
    loss: LossFlags,

    /// The penalty on the weights
    #[arg(long, default_value = "l1")]
    penalty: PenaltyName,

    /// Fit no intercept
    #[arg(long)]
    no_intercept: bool,

    /// Penalise the weights as if each feature had a standard deviation of 1
    #[arg(long)]
    standardize: bool,

    /// A factor on each class's loss: balanced, or such as spam=5,ham=1
    #[arg(long, value_name = "WEIGHTS", value_parser = parse_class_weights, allow_hyphen_values = true)]
    class_weight: Option<ClassWeights>,

    /// For group-lasso, a line for each group that lists its features [default: each feature alone]
    #[arg(long, value_name = "FILE")]
    groups: Option<PathBuf>,

    /// The share of l1 in elastic-net [default: 0.5]
    #[arg(long, value_name = "X", allow_negative_numbers = true)]
    l1_ratio: Option<f64>,

    #[command(flatten)]
    terms: TermFlags,
}

impl ProblemFlags {
    pub fn problem(&self, lambda: f64) -> Result<Problem> {
        let loss = self.loss.loss()?;
        let penalty = match self.penalty {
            PenaltyName::L1 => Penalty::L1,
            PenaltyName::L2 => Penalty::L2,
            PenaltyName::ElasticNet => Penalty::ElasticNet(self.l1_ratio.unwrap_or(0.5)),
            PenaltyName::GroupLasso => Penalty::GroupLasso,
            PenaltyName::Nuclear => Penalty::Nuclear,
        };
        // Ignoring one would train another model than the user has in mind.
        if self.l1_ratio.is_some() && !matches!(penalty, Penalty::ElasticNet(_)) {
            return Err(Error::usage("--l1-ratio needs --penalty elastic-net"));
        } else if self.groups.is_some() && penalty != Penalty::GroupLasso {
            return Err(Error::usage("--groups needs --penalty group-lasso"));
        }
        let class_weights = self.class_weight.clone().unwrap_or_default();
        let (intercept, standardize) = (!self.no_intercept, self.standardize);
        let mut problem =
            Problem { loss, penalty, lambda, intercept, class_weights, standardize, ..Problem::default() };
        self.terms.apply(&mut problem);
        problem.validate()?;
        Ok(problem)
    }

    /// The files that it reads.
    pub fn input(&self) -> Vec<PathBuf> {
        self.groups.iter().cloned().chain(self.terms.files()).collect()
    }

    /// Fills in what takes the data to know, and says what will be trained. Returns the loss, and
    /// the memory that what it read takes.
    pub fn complete(&self, problem: &mut Problem, store: &Store) -> Result<(Loss, Reservation)> {
        let loss = *problem.loss.insert(problem.loss_for(store)?);
        announce(Targets::new(loss, store)?.0.kind(), loss, store);
        let mut held = store.workspace.budget.reserve(0, "the groups")?;
        if let Some(path) = &self.groups {
            let indices = store.feature_indices()?;
            (problem.groups, held) = read_groups(path, &store.feature_names(&indices)?.0, &store.workspace)?;
        }
        self.terms.read_files(problem, store, &mut held)?;
        Ok((loss, held))
    }
}

fn parse_class_weights(text: &str) -> Result<ClassWeights, String> {
    if text == "balanced" {
        return Ok(ClassWeights::Balanced);
    }
    parse_pairs(text)
        .map(ClassWeights::ByLabel)
        .ok_or_else(|| "expected balanced, or LABEL=WEIGHT with commas between".into())
}
