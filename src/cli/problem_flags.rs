//! The flags that say what to minimise.

use clap::{Args, ValueEnum};

use crate::error::{Error, Result};
use crate::objective::{Loss, Penalty, Problem};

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
}

#[derive(Clone, Copy, ValueEnum)]
enum PenaltyName {
    L1,
    L2,
    ElasticNet,
}

#[derive(Args)]
#[command(next_help_heading = "Problem: minimise the sum of the losses + lambda * penalty")]
pub(super) struct ProblemFlags {
    /// The loss on each row [default: squared-hinge for classes, squared for amounts]
    #[arg(long)]
    loss: Option<LossName>,

    /// The penalty on the weights
    #[arg(long, default_value = "l1")]
    penalty: PenaltyName,

    /// The weight of the penalty [default: 1]
    #[arg(long, value_name = "X", allow_negative_numbers = true)]
    lambda: Option<f64>,

    /// LIBLINEAR's cost: the same as --lambda 1/C
    #[arg(short = 'C', value_name = "C", conflicts_with = "lambda", allow_negative_numbers = true)]
    cost: Option<f64>,

    /// Fit no intercept
    #[arg(long)]
    no_intercept: bool,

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
}

impl ProblemFlags {
    pub fn problem(&self) -> Result<Problem> {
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
        });
        let penalty = match self.penalty {
            PenaltyName::L1 => Penalty::L1,
            PenaltyName::L2 => Penalty::L2,
            PenaltyName::ElasticNet => Penalty::ElasticNet(self.l1_ratio.unwrap_or(0.5)),
        };
        self.refuse_unused_parameters(loss, penalty)?;
        if let Some(cost) = self.cost.filter(|cost| !(cost.is_normal() && *cost > 0.0)) {
            return Err(Error::usage(format!("-C must be above 0, not {cost}")));
        }
        let lambda = self.lambda.or(self.cost.map(f64::recip)).unwrap_or(1.0);
        let problem = Problem { loss, penalty, lambda, intercept: !self.no_intercept };
        problem.validate().map(|()| problem)
    }

    /// Ignoring one would train another model than the user has in mind.
    fn refuse_unused_parameters(&self, loss: Option<Loss>, penalty: Penalty) -> Result<()> {
        let used = |flag: &str| match flag {
            "l1-ratio" => matches!(penalty, Penalty::ElasticNet(_)),
            _ => loss.and_then(Loss::parameter).is_some_and(|(own, _)| own == flag),
        };
        let parameters = [
            ("l1-ratio", self.l1_ratio, "--penalty elastic-net"),
            ("huber-delta", self.huber_delta, "--loss huber"),
            ("quantile", self.quantile, "--loss quantile"),
            ("epsilon", self.epsilon, "--loss epsilon-insensitive or squared-epsilon-insensitive"),
        ];
        let unused = parameters.into_iter().find(|(flag, value, _)| value.is_some() && !used(flag));
        unused.map_or(Ok(()), |(flag, _, owner)| Err(Error::usage(format!("--{flag} needs {owner}"))))
    }
}
