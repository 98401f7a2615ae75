//! The flags that say what to minimise.

use std::path::PathBuf;

use clap::{Args, ValueEnum};

use super::term_flags::{TermFlags, parse_pairs};
use crate::encode::read_groups;
use crate::error::{Error, Result};
use crate::memory::Reservation;
use crate::problem::{ClassWeights, Loss, Penalty, Problem, Targets, announce};
use crate::store::Store;

const HEADING: &str = "Problem: minimise the sum of the losses + lambda * penalty";

#[derive(Clone, Copy, ValueEnum)]
enum LossName {
    Squared,
    Huber,
    Quantile,
    EpsilonInsensitive,
    SquaredEpsilonInsensitive,
    Logistic,
    Hinge,
    SquaredHinge,
    SmoothedHinge,
    Multinomial,
    CrammerSinger,
    Poisson,
    Gamma,
    Tweedie,
}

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
    /// The loss on each row [default: squared-hinge for classes, squared for amounts, poisson with --exposure]
    #[arg(long)]
    loss: Option<LossName>,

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

    /// The residual at which huber turns linear [default: 1]
    #[arg(long, value_name = "X", allow_negative_numbers = true)]
    huber_delta: Option<f64>,

    /// The quantile that the quantile loss fits [default: 0.5]
    #[arg(long, value_name = "X", allow_negative_numbers = true)]
    quantile: Option<f64>,

    /// The residual that the epsilon-insensitive losses ignore [default: 0.1]
    #[arg(long, value_name = "X", allow_negative_numbers = true)]
    epsilon: Option<f64>,
    /// For tweedie, the power of the mean that the variance goes with [default: 1.5]
    #[arg(long, value_name = "P", allow_negative_numbers = true)]
    tweedie_power: Option<f64>,
    #[command(flatten)]
    terms: TermFlags,
}

impl ProblemFlags {
    pub fn problem(&self, lambda: f64) -> Result<Problem> {
        let epsilon = self.epsilon.unwrap_or(0.1);
        let loss = self.loss.map(|name| match name {
            LossName::Squared => Loss::Squared,
            LossName::Huber => Loss::Huber(self.huber_delta.unwrap_or(1.0)),
            LossName::Quantile => Loss::Quantile(self.quantile.unwrap_or(0.5)),
            LossName::EpsilonInsensitive => Loss::EpsilonInsensitive(epsilon),
            LossName::SquaredEpsilonInsensitive => Loss::SquaredEpsilonInsensitive(epsilon),
            LossName::Logistic => Loss::Logistic,
            LossName::Hinge => Loss::Hinge,
            LossName::SquaredHinge => Loss::SquaredHinge,
            LossName::SmoothedHinge => Loss::SmoothedHinge,
            LossName::Multinomial => Loss::Multinomial,
            LossName::CrammerSinger => Loss::CrammerSinger,
            LossName::Poisson => Loss::Poisson,
            LossName::Gamma => Loss::Gamma,
            LossName::Tweedie => Loss::Tweedie(self.tweedie_power.unwrap_or(1.5)),
        });
        let penalty = match self.penalty {
            PenaltyName::L1 => Penalty::L1,
            PenaltyName::L2 => Penalty::L2,
            PenaltyName::ElasticNet => Penalty::ElasticNet(self.l1_ratio.unwrap_or(0.5)),
            PenaltyName::GroupLasso => Penalty::GroupLasso,
            PenaltyName::Nuclear => Penalty::Nuclear,
        };
        self.refuse_unused_parameters(loss, penalty)?;
        let class_weights = self.class_weight.clone().unwrap_or_default();
        let (intercept, standardize) = (!self.no_intercept, self.standardize);
        let mut problem =
            Problem { loss, penalty, lambda, intercept, class_weights, standardize, ..Problem::default() };
        self.terms.apply(&mut problem);
        problem.validate().map(|()| problem)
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
        self.terms.read_files(problem, store, &mut held).map(|()| (loss, held))
    }

    /// Ignoring one would train another model than the user has in mind.
    fn refuse_unused_parameters(&self, loss: Option<Loss>, penalty: Penalty) -> Result<()> {
        let used = |flag: &str| match flag {
            "l1-ratio" => matches!(penalty, Penalty::ElasticNet(_)),
            "groups" => penalty == Penalty::GroupLasso,
            _ => loss.and_then(Loss::parameter).is_some_and(|(own, _)| own == flag),
        };
        let parameters = [
            ("l1-ratio", self.l1_ratio, "--penalty elastic-net"),
            ("groups", self.groups.as_ref().and(Some(0.0)), "--penalty group-lasso"),
            ("huber-delta", self.huber_delta, "--loss huber"),
            ("tweedie-power", self.tweedie_power, "--loss tweedie"),
            ("quantile", self.quantile, "--loss quantile"),
            ("epsilon", self.epsilon, "--loss epsilon-insensitive or squared-epsilon-insensitive"),
        ];
        let unused = parameters.into_iter().find(|(flag, value, _)| value.is_some() && !used(flag));
        unused.map_or(Ok(()), |(flag, _, owner)| Err(Error::usage(format!("--{flag} needs {owner}"))))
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
